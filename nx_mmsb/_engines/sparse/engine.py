"""One run of the sparse engine: start, search, take the user's order, finish, repair."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from nx_mmsb._compute.sides import Side, sides_of
from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines import costs
from nx_mmsb._engines.sparse import search, shortlists
from nx_mmsb._engines.sparse.finish import Draft, continued, converge, draft
from nx_mmsb._engines.sparse.repair import repair
from nx_mmsb._engines.sparse.shortlists import Shortlists
from nx_mmsb._engines.sparse.state import State
from nx_mmsb._model import modes
from nx_mmsb._model.estimate import NOTABLE, Estimate
from nx_mmsb._model.network import Network
from nx_mmsb._model.propensities import poisson_p_value, propensity_variance
from nx_mmsb._model.settings import BlockRule, Settings
from nx_mmsb._starts.anchoring import anchored_starts
from nx_mmsb._starts.louvain import louvain_start, partition_into
from nx_mmsb._starts.spectral import (
    KINDS,
    MOST_DIMENSIONS,
    SOFTENING,
    clustered,
    covariate_start,
    soften,
    spectral_start,
)
from nx_mmsb._types import Array

#: The level at which degrees are found to vary more than Poisson counts. All sides share it.
SIGNIFICANCE = 0.01
#: Degrees alone can tell this many blocks apart, such as a core, a semi-periphery and a periphery.
MOST_LAYERS = 3
#: The α₀ with which short lists begin.
FIRST_TOTAL = 0.2
#: With ties on this share of the pairs, blocks may show in the ties' values alone.
CROWDED = 0.25


def fit_sparse(
    network: Network, settings: Settings, restart: int, threads: Threads, rng: np.random.Generator
) -> Estimate:
    """A draft of the fit, with its evidence. A run that has no rivals may go on to the end."""
    run = _Run(network, sides_of(network, settings.k), restart, threads, rng)
    uneven = has_uneven_degrees(run.sides)
    correct = uneven if settings.degree_correction is None else settings.degree_correction
    if costs.list_width(network, settings) < settings.k:
        return run.by_shortlists(replace(settings, degree_correction=correct))
    drafts = run.drafts([run.searched(replace(settings, degree_correction=correct))])
    if network.gaps is not None:  # Over time, the pooled periods were searched already.
        return drafts[0].converged()
    drafts += run.drafts(run.from_covariates(drafts[0].state.settings))
    first = max(drafts, key=lambda d: d.evidence)

    # Uneven degrees may also come from blocks of unequal density, such as a core and its
    # periphery. The search is poor at finding those, so the plain model gets starts of its own.
    hubs = correct and (settings.degree_correction or has_heavy_tail(run.sides))
    if uneven and not hubs and settings.k > 1:
        plain = run.drafts(run.plain_starts(first, replace(settings, degree_correction=False)))
        if not correct:
            drafts += plain
        elif max(d.evidence for d in plain) > first.evidence + NOTABLE:
            drafts = plain

    best = max(_repaired(drafts, rng), key=lambda d: d.evidence)
    estimate = best.converged() if settings.effort.is_sole_run else best.estimate
    support = estimate.evidence - run.evidence_of_one_block(best.state.settings)
    return replace(estimate, support=support)


def _repaired(drafts: list[Draft], rng: np.random.Generator) -> Iterator[Draft]:
    """Each draft that differs from the better ones, repaired unless its blocks have an order."""
    better = np.inf
    for one in sorted(drafts, key=lambda d: -d.evidence):
        if -np.inf < one.evidence < better - NOTABLE:
            better = one.evidence
            yield one if one.state.settings.orders_blocks else repair(one, rng)


def converge_sparse(
    network: Network, settings: Settings, earlier: Estimate, threads: Threads
) -> Estimate:
    """Take the best of the drafts that `fit_sparse` made to its fixed point."""
    settings = replace(settings, degree_correction=earlier.propensities is not None)
    sides = sides_of(network, settings.k)
    if (width := costs.list_width(network, settings)) < settings.k:
        start = shortlists.listed(earlier.memberships, width)
        return continued(
            earlier,
            Shortlists(network, sides, settings, threads, start).run(earlier.alpha, earlier),
        )
    return converge(State(network, sides, settings, threads, earlier.memberships), earlier)


def has_uneven_degrees(sides: list[Side]) -> bool:
    """Whether any in- or out-degrees vary significantly more than Poisson counts would."""
    least = min(poisson_p_value(side.degrees, side.even_degrees) for side in sides)
    return least < SIGNIFICANCE / len(sides)


def has_heavy_tail(sides: list[Side]) -> bool:
    """Whether any propensities would vary more than exponential ones do: hubs, for sure."""
    return any(propensity_variance(side.degrees, side.even_degrees) > 1 for side in sides)


@dataclass
class _Run:
    network: Network
    sides: list[Side]
    restart: int
    threads: Threads
    rng: np.random.Generator
    leader: Draft | None = None

    @cached_property
    def discounted(self) -> list[Side]:
        return [side.discounted() for side in self.sides]

    def state(
        self, settings: Settings, memberships: Array, shape: modes.Shape | None = None
    ) -> State:
        return State(self.network, self.sides, settings, self.threads, memberships, shape)

    def modes_in(self, settings: Settings) -> list[modes.Mode]:
        return modes.modes_of(self.network.second, settings.shape)

    def drafts(self, starts: Iterable[State]) -> list[Draft]:
        """A draft from each start, in a race against the best of this run so far."""
        found = []
        for start in starts:
            alpha = np.full(start.k, search.search_alpha(self.network, start.k))
            leader = self.leader
            found.append(draft(start, alpha, to_beat=leader.evidence if leader else -np.inf))
            if leader is None:
                self.leader = found[-1]
            else:
                loser, self.leader = sorted([found[-1], leader], key=lambda d: d.evidence)
                loser.finish = None
        return found

    def by_shortlists(self, settings: Settings) -> Estimate:
        """With more blocks than a spectrum can show, the start is a partition, without a search."""
        k, width = settings.k, costs.list_width(self.network, settings)
        if k > MOST_DIMENSIONS and settings.start.memberships is None:
            parts = partition_into(_symmetrised(self.sides), k, self.threads)
            start, pooled = shortlists.listed_parts(parts, k, width), shortlists.POOLED_SWEEPS
        else:
            start, pooled = shortlists.listed(self.searched(settings).m, width), 0
        without_blocks = self.evidence_of_one_block(settings)
        finish = Shortlists(self.network, self.sides, settings, self.threads, start)
        estimate = finish.run(np.full(k, FIRST_TOTAL / k), pooled_sweeps=pooled)
        return replace(estimate, support=estimate.evidence - without_blocks)

    def searched(self, settings: Settings) -> State:
        alpha = search.search_alpha(self.network, settings.k)
        if settings.start.memberships is not None:
            start = soften(settings.start.memberships, SOFTENING)
            if settings.start.frozen is not None:
                start[settings.start.frozen] = settings.start.memberships[settings.start.frozen]
            state = self.state(settings, start)
            state.unblur_rates()
        else:
            free = _unordered(settings)
            state = search.best_start(self._starts(free, alpha), alpha)
            state = search.improve(state, alpha, settings.effort.search, self.rng)
            if settings.orders_blocks:
                state = search.best_start(self._ordered(state, settings), alpha)
            state.settings = settings
        return state

    def from_covariates(self, settings: Settings) -> Iterator[State]:
        """From nodes whose neighbourhoods have like covariates. The search cannot see those."""
        design, own = self.network.covariates, self.modes_in(settings)
        if design is not None and settings.k > 1 and settings.start.memberships is None:
            m = covariate_start(self.discounted, design, own, self.threads, self.rng)
            yield from self._ordered(self.state(_unordered(settings), m), settings)

    def plain_starts(self, first: Draft, plain: Settings) -> Iterator[State]:
        """From the blocks of a degree-corrected draft, and from partitions that see the degrees."""
        if first.state.settings.degree_correction:
            yield self.state(plain, first.state.m)
        for partition in (
            self._partitions_by_degree(plain) if plain.start.memberships is None else []
        ):
            m = soften(np.eye(plain.k, dtype="f")[partition.argmax(axis=1)], SOFTENING)
            yield from self._ordered(self.state(_unordered(plain), m), plain)

    def _partitions_by_degree(self, settings: Settings) -> Iterator[Array]:
        own = self.modes_in(settings)
        yield spectral_start(self.discounted, own, "levels", self.threads, self.rng)
        if settings.k <= MOST_LAYERS:  # The square root gives every Poisson degree the same noise.
            degrees = np.sqrt([side.degrees for side in self.sides]).T
            yield clustered(degrees, own, self.threads, self.rng)

    def evidence_of_one_block(self, settings: Settings) -> float:
        rules = tuple(BlockRule() for _ in settings.rules)
        one = Settings(
            1 if self.network.second is None else (1, 1),
            rules,
            degree_correction=settings.degree_correction,
        )
        return draft(self.state(one, np.ones((self.network.n, 1))), np.ones(1), 1).evidence

    def _starts(self, settings: Settings, alpha: float) -> Iterator[State]:
        k, first = settings.k, self.restart == 0 and len(set(modes.sizes(settings.shape))) == 1
        if settings.start.hint is not None:
            shape = modes.shape_of(settings.start.hint, self.network.second)
            hint = self.state(settings, soften(settings.start.hint, SOFTENING), shape)
            yield search.resize(hint, settings.shape, alpha, self.rng)
        parts = (
            louvain_start(_symmetrised(self.discounted), k, self.threads)
            if first and k > 1
            else None
        )
        if parts is not None:
            yield self.state(settings, soften(np.eye(k, dtype="f")[parts]))
        start = partial(spectral_start, self.discounted, self.modes_in(settings))
        for kind in self._kinds(settings):
            yield self.state(settings, start(kind, self.threads, self.rng))

    def _kinds(self, settings: Settings) -> tuple[str, ...]:
        """The first run compares the kinds of start. Later runs take one each, in turn."""
        if self.restart > 0 or settings.start.hint is not None or settings.k == 1:
            return (KINDS[-self.restart % len(KINDS)],)
        if settings.k > MOST_DIMENSIONS:  # Each start is costly, and sees only some blocks.
            return KINDS[1:2]
        dense = any(len(r.values) > CROWDED * r.observed_pairs for r in self.network.relations)
        return KINDS if dense else KINDS[:2]

    def _ordered(self, state: State, settings: Settings) -> Iterator[State]:
        """The state's blocks in each order that the user's options suggest, or as they are."""
        starts = iter([state.m])
        if settings.orders_blocks:
            starts = anchored_starts(state.m, state.rates, settings, state.modes, self.rng)
        return (self.state(settings, m) for m in starts)


def _unordered(settings: Settings) -> Settings:
    """Splits and merges relabel blocks, so the search ignores whatever tells blocks apart."""
    rules = tuple(BlockRule("full" if r.form == "fixed" else r.form) for r in settings.rules)
    return replace(settings, rules=rules, prior=None)


def _symmetrised(sides: list[Side]) -> sparse.csr_array:
    """All ties in one matrix, without their directions."""
    first, *others = (side.ties.matrix() for side in sides)
    return sum(others, first)

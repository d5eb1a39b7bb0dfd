"""Where a run's finish begins. Each kind of start sees a structure that the others can miss."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from nx_mmsb._compute.costs import MOST_SEARCHED
from nx_mmsb._compute.sides import Side
from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.sparse.finish.links import Prepared
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._engines.sparse.search import map_em, moves
from nx_mmsb._engines.sparse.search.map_em import State
from nx_mmsb._model import BlockRule, Settings, modes
from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.parameters.families import Poisson
from nx_mmsb._starts import partitions, spectral
from nx_mmsb._starts.anchoring import anchored_starts
from nx_mmsb._starts.spectral import SOFTENING, soften
from nx_mmsb._types import Array

#: Memberships, and the parameters that go with them. Those may have no rates yet.
Beginning: TypeAlias = tuple[Parameters, Array]

#: The search sees only ties, and is poor at a core and its periphery. So these starts skip it.
UNSEARCHED = ("covariates", "strength", "degrees")
#: Degrees alone can tell this many blocks apart, such as a core, a semi-periphery and a periphery.
MOST_LAYERS = 3
#: With ties on this share of the pairs, blocks may show in the ties' values alone.
CROWDED = 0.25


def kinds_of_start(network: Network, settings: Settings) -> list[str]:
    """Those that suit a model whose degree correction is settled."""
    is_square = len(set(modes.sizes(settings.shape))) == 1
    has_spectrum = settings.k <= MOST_SEARCHED
    is_dense = any(len(r.values) > CROWDED * r.observed_pairs for r in network.relations)
    by_degree = has_spectrum and not settings.degree_correction and network.has_uneven_degrees
    suits = {
        "modules": is_square,
        "twins": not has_spectrum,
        "roles": has_spectrum,
        "communities": has_spectrum,
        "levels": has_spectrum and is_dense,
        "covariates": network.covariates is not None,
        "strength": by_degree,
        "degrees": by_degree and settings.k <= MOST_LAYERS,
    }
    return [kind for kind, is_suited in suits.items() if is_suited]


class Starter:
    def __init__(self, network: Network, threads: Threads, rng: np.random.Generator) -> None:
        self.network, self.threads, self.rng = network, threads, rng
        self.prepared = Prepared.of(network)
        self.sides = self.prepared.sides

    def fine_cut(self, settings: Settings) -> Beginning:
        """A partition into more blocks than the ties show, and at most k."""
        parts = partitions.fine_partition(self._all_ties(), settings.k, self.threads, self.rng)
        k = int(parts.max()) + 1
        model = settings.with_k(k if self.network.second is None else (k, k))
        return self.as_found(model, _leaning(parts, k, SOFTENING))

    def beginnings(self, settings: Settings) -> Iterator[Beginning]:
        """From what the settings give, or else their kinds of start, or else every kind."""
        start = settings.start
        if start.guess is not None:
            yield self.as_found(settings, start.guess)
        elif start.memberships is not None:
            m = soften(start.memberships, SOFTENING)
            if start.frozen is not None:
                m[start.frozen] = start.memberships[start.frozen]
            yield self.deconvolved(settings, m)
        elif settings.k == 1:
            yield self.as_found(settings, np.ones((self.network.n, 1)))
        else:
            kinds = list(start.kinds) or kinds_of_start(self.network, settings)
            if searched := [kind for kind in kinds if kind not in UNSEARCHED]:
                yield self._searched(settings, searched)
            yield from self.unsearched(settings, kinds)

    def as_found(self, settings: Settings, m: Array) -> Beginning:
        return self.parameters(settings), m.astype(np.float32, copy=False)

    def deconvolved(self, settings: Settings, m: Array) -> Beginning:
        if self.network.has_values:
            return self.as_found(settings, m)
        state = self._state(settings, m)
        state.deconvolve_rates()
        return state, state.m

    def unsearched(self, settings: Settings, kinds: list[str]) -> Iterator[Beginning]:
        for kind in (kind for kind in kinds if kind in UNSEARCHED):
            m = self._guess(settings, kind)
            m = m if kind == "covariates" else _leaning(m.argmax(axis=1), settings.k, SOFTENING)
            state = self._state(unordered(settings), m)
            yield from ((x, x.m) for x in self._ordered(state, settings))

    def parameters(self, settings: Settings) -> Parameters:
        return Parameters(self.network, self.prepared, settings, self.threads)

    def _searched(self, settings: Settings, kinds: list[str]) -> Beginning:
        alpha, free = moves.search_alpha(self.network, settings.k), unordered(settings)
        if settings.k <= MOST_SEARCHED:
            state, is_clear = moves.best_start(self._states(free, kinds, alpha), alpha)
            if not is_clear or settings.effort.search > 1:
                state = moves.improve(state, alpha, settings.effort.search, self.rng)
        else:  # A sweep of the search would cost k² a node, so the best partition has to do.
            found = (self._partition(settings, kind) for kind in kinds)
            parts = max(found, key=lambda parts: partitions.score(self._discounted, parts))
            m = _leaning(parts, settings.k, SOFTENING)
            if not settings.orders_blocks:
                return self.as_found(settings, m)
            state = self._state(free, m)
        if settings.orders_blocks:
            orders = self._ordered(state, settings)
            states = (moves.sweep_with(x, alpha * moves.COOLING) for x in orders)
            state = max(states, key=lambda x: map_em.objective(x, np.full(x.k, alpha)))
        state.adopt_settings(settings)
        return state.without_memberships(), state.m

    def _states(self, settings: Settings, kinds: list[str], alpha: float) -> Iterator[State]:
        if (hint := settings.start.hint) is not None:
            shape = modes.shape_of(hint, self.network.second)
            state = self._state(settings, soften(hint, SOFTENING), shape)
            yield moves.resize(state, settings.shape, alpha, self.rng)
        for kind in kinds:
            yield self._state(settings, self._guess(settings, kind))

    def _guess(self, settings: Settings, kind: str) -> Array:
        given = modes.modes_of(self.network.second, settings.shape), self.threads, self.rng
        if kind == "modules":
            return _leaning(self._partition(settings, kind), settings.k, spectral.GUESS_SOFTENING)
        if kind == "covariates":
            assert self.network.covariates is not None
            return spectral.covariate_start(self._discounted, self.network.covariates, *given)
        if kind == "degrees":  # The square root gives every Poisson degree the same noise.
            return spectral.clustered(np.sqrt([side.degrees for side in self.sides]).T, *given)
        kind = "levels" if kind == "strength" else kind
        return spectral.spectral_start(self._discounted, kind, *given)

    def _partition(self, settings: Settings, kind: str) -> Array:
        if kind == "modules":
            return partitions.partition_into(self._all_ties(), settings.k, self.threads, self.rng)
        own = modes.modes_of(self.network.second, settings.shape)
        return partitions.twins(self._discounted, own, self.threads, self.rng)

    @cached_property
    def _discounted(self) -> list[Side]:
        return [side.discounted() for side in self.sides]

    def _all_ties(self) -> sparse.csr_array:
        first, *others = (side.ties.matrix() for side in self._discounted)
        return sum(others, first)

    def _state(self, settings: Settings, m: Array, shape: modes.Shape | None = None) -> State:
        return State(self.parameters(settings), m, shape)

    def _ordered(self, state: State, settings: Settings) -> Iterator[State]:
        """The state's blocks in each order that the user's options suggest, or as they are."""
        starts = iter([state.m])
        if settings.orders_blocks:
            starts = anchored_starts(state.m, state.rates, settings, state.modes, self.rng)
        return (self._state(settings, m) for m in starts)


def _leaning(parts: Array, k: int, share: float) -> Array:
    return soften(np.eye(k, dtype=np.float32), share)[parts]


def unordered(settings: Settings) -> Settings:
    """Splits and merges relabel blocks, so the search ignores whatever tells blocks apart."""
    rules = tuple(BlockRule("full" if r.form == "fixed" else r.form) for r in settings.rules)
    return replace(settings, rules=rules, prior=None)


def starts_for_values(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> Iterator[Array]:
    relations = tuple(part for relation in network.relations for part in _as_counts(relation))
    counts = replace(network, relations=relations)
    free = replace(unordered(settings), rules=(BlockRule(),) * len(relations))
    for _, m in Starter(counts, threads, rng).beginnings(free):
        if not settings.orders_blocks:
            yield m
            continue
        means = [np.divide(*relation.block_totals(m)) for relation in network.relations]
        own = modes.modes_of(network.second, free.shape)
        yield from anchored_starts(m, means, settings, own, rng)


def _as_counts(relation: Relation) -> Iterator[Relation]:
    """How far each pair is above the median, and how far below it."""
    if not relation.is_valued:
        yield relation
        return
    pairs, scores = relation.every_pair()[0], relation.rounded.scores()[relation.rounded.codes]
    sides = [side for side in (scores > 0, scores < 0) if side.any()]
    for side in sides or [scores == 0]:  # Unless all are equal.
        values = np.abs(scores[side]) + (not sides)
        yield replace(relation, family=Poisson(), ties=pairs[:, side], values=values)

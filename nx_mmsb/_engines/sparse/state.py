"""The sparse engine's parameters, and their update from expected role counts.

Pairs without a tie are not visited. To first order their log-likelihood is minus the expected
number of ties, which is linear in each node's membership (a Poisson quasi-likelihood, or for
counts the Poisson likelihood itself).
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, Self

import numpy as np

from nx_mmsb._compute.machine import TIE_OVERHEAD
from nx_mmsb._compute.sides import Side, chunk_size, pass_chunks
from nx_mmsb._compute.threads import Threads, even_chunks
from nx_mmsb._engines.sparse.kernels import nodes as kernels
from nx_mmsb._model import blocks, modes, propensities
from nx_mmsb._model.families import FLOOR
from nx_mmsb._model.modes import Mode, Shape
from nx_mmsb._model.network import Network
from nx_mmsb._model.pair_sums import PairWeights
from nx_mmsb._model.settings import Settings
from nx_mmsb._types import Array

#: Products of two pseudo-counts must not underflow in float32.
LEAST_PRIOR = 1e-8
#: Directions in which the memberships vary less than this, relatively, say nothing about B.
LEAST_SINGULAR = 1e-3
#: With fewer memberships than this, a side's sums are too quick to be worth a thread.
WORTH_A_THREAD = 100_000
#: Finding a node's membership from its exposures takes as long as this many ties.
PLACING_WORK = 8


class State:
    """Memberships, propensities and rates, with the statistics behind them.

    Updates replace arrays and never write into them, so a shallow copy is a snapshot.
    """

    shape: Shape
    modes: list[Mode]
    m: Array  # (n, k) memberships.
    counts: Array  # (n, k): in how many of its ties each node is expected to play each role.
    theta: Array  # (sides, n): the propensities, or 1, times the sides' factors.
    pair_effects: Array | None  # (relations, terms): γ.
    weights: Sequence[PairWeights]  # By relation, w_pq = exp(γ · d_pq). Empty without γ.
    partners: Sequence[Array]  # By side, (n, k): Σ w_pq θ_q m_q over each node's observed pairs.
    ties: list[Array]  # By relation, (k, k): the expected ties between roles.
    pairs: list[Array]  # Likewise the expected pairs, each weighted by its two θ.
    exact_rates: list[Array]  # Likewise (1 − ρ) B.
    rates: list[Array]  # The same in float32, and never 0.
    phase: Literal["search", "draft", "converge"]
    listed: frozenset[int]  # The relations whose absent ties are visited after all.

    def __init__(
        self,
        network: Network,
        sides: Sequence[Side],
        settings: Settings,
        threads: Threads,
        memberships: Array,
        shape: Shape | None = None,
    ) -> None:
        """The `shape` of the memberships is by default that of the settings."""
        self.network, self.sides, self.settings, self.threads = network, sides, settings, threads
        self.isolated = np.flatnonzero(network.isolated)
        self.chunks = pass_chunks([side.ties.indptr for side in sides], settings.k)
        self.phase, self.listed = "search", frozenset()
        self._set_memberships(np.array(memberships, np.float32), shape or settings.shape)
        effects = settings.start.pair_effects
        if effects is None and network.has_pair_terms:
            effects = np.array([r.regression.without_blocks for r in network.relations])
        self._set_pair_effects(effects)
        self.theta = self._with_factors(np.ones((len(sides), network.n), np.float32))
        if settings.degree_correction:
            self.theta = self._propensities([side.even_degrees for side in sides])
        sent = (side.ties.times(self.m, threads) for side in sides if not side.incoming)
        self.update_rates([(self.m.T @ reached).astype(float) for reached in sent])

    @property
    def k(self) -> int:
        return self.m.shape[1]

    def regrouped(self, mode: Mode, memberships: Array, heirs: Array) -> Self:
        """A state in which a mode has other blocks, perhaps more or fewer.

        heirs[g, h] is the share of the old block g's ties that goes to the new block h.
        """
        parts = [
            memberships if other.index == mode.index else other.of(self.m) for other in self.modes
        ]
        state, widths = copy.copy(self), [part.shape[1] for part in parts]
        shape = widths[0] if mode.index is None else (widths[0], widths[1])
        state._set_memberships(modes.joined(self.modes, parts), shape)
        ties = modes.cropped(np.array(self.ties), self.shape)
        ties = heirs.T @ ties if mode.acts_on(incoming=False) else ties
        ties = ties @ heirs if mode.acts_on(incoming=True) else ties
        state.update_rates([np.pad(x, [(0, state.k - size) for size in x.shape]) for x in ties])
        return state

    def _set_memberships(self, m: Array, shape: Shape) -> None:
        self.shape = m.shape[1] if self.network.second is None else shape
        self.modes = modes.modes_of(self.network.second, self.shape)
        if len(self.modes) > 1:
            m = modes.joined(self.modes, [mode.of(m) for mode in self.modes]) + modes.SPARE
            m /= m.sum(axis=1, keepdims=True)
        self.m = np.ascontiguousarray(m, np.float32)
        self.counts = self.m * self.network.degrees[:, None].astype(np.float32)

    def block_totals(self, j: int) -> tuple[Array, Array]:
        """A relation's expected ties and pairs, without spare blocks."""
        return modes.cropped(self.ties[j], self.shape), modes.cropped(self.pairs[j], self.shape)

    def unblur_rates(self) -> None:
        """Re-estimate the first rates by least squares.

        Counting the ties between mixed nodes gives (M′M) B (M′M), which is far flatter than B.
        From there the finish could lose a faint block before B had recovered.
        """
        ties = []
        for s, side in ((s, side) for s, side in enumerate(self.sides) if not side.incoming):
            grams = (self.m.T @ (self.m * self.theta[end, :, None]) for end in (s, side.opposite))
            left, right = (np.linalg.pinv(gram.astype(float), LEAST_SINGULAR) for gram in grams)
            counts = np.maximum(left @ self.ties[side.j] @ right, 0) * self.pairs[side.j]
            ties.append(counts * self.ties[side.j].sum() / max(counts.sum(), FLOOR))
        self.update_rates(ties)

    def rates_of(self, side: Side) -> Array:
        """The rates with this side's own block as the row."""
        rates = self.rates[side.j]
        return np.ascontiguousarray(rates.T) if side.incoming else rates

    def prior(self, alpha: Array) -> Array:
        """Each node's Dirichlet prior; a single row if all have the same."""
        known = 0 if self.settings.prior is None else self.settings.prior
        prior = np.maximum(np.atleast_2d(alpha) + known, LEAST_PRIOR).astype(np.float32, order="C")
        if len(self.modes) == 1:
            return prior
        parts = [mode.of(np.broadcast_to(prior, self.m.shape)) for mode in self.modes]
        return modes.joined(self.modes, parts, modes.SPARE)

    def update(self, counts: Array, ties: Sequence[Array], alpha: Array) -> None:
        """Smoothed EM's M step, from the expected roles by node and by pair of blocks."""
        m = counts + self.prior(alpha)
        at_prior = m[self.isolated] / m[self.isolated].sum(axis=1, keepdims=True)
        self.expose(lambda rows, exposure: kernels.place(exposure, m[rows]))
        m[self.isolated] = at_prior  # Or else the nodes without ties would claim a block.
        self.counts, self.m = counts, m
        self.update_rates(ties)
        self.threads.swept()

    def expose(self, use: Callable[[slice, Array], object]) -> None:
        """Update θ, and hand `use` the exposures of one run of nodes after another.

        exposure[p, g] is the number of ties that p could expect, were it wholly in block g.
        """
        self._adapt_propensities()
        sides = [
            (self.partners[s], self.rates_of(side), self.theta[s])
            for s, side in enumerate(self.sides)
            if side.j not in self.listed
        ]

        def expose_rows(rows: slice) -> None:
            exposure = np.zeros_like(self.m[rows])
            for partners, rates, theta in sides:
                kernels.expose(partners[rows], rates, theta[rows], exposure)
            use(rows, exposure)

        # A side's product with B is like one tie for every `TIE_OVERHEAD` blocks, and one more.
        as_ties = PLACING_WORK + len(self.sides) * (1 + self.k / TIE_OVERHEAD)
        n, work = len(self.m), as_ties * (self.k + TIE_OVERHEAD)
        self.threads.each(expose_rows, even_chunks(n, chunk_size(n * work) / work))

    def expected_ties(self) -> float:
        """Minus the log-likelihood of the pairs that are not visited."""
        return sum(
            float((self.rates[j] * self.pairs[j]).sum()) / relation.ends
            for j, relation in enumerate(self.network.relations)
            if j not in self.listed
        )

    def multiplier_terms(self) -> float:
        """What γ adds to the ties' log-likelihood, and θ once it is integrated out."""
        total = 0.0
        for j, effects in enumerate([] if self.pair_effects is None else self.pair_effects):
            total += self.network.relations[j].regression.tie_terms(effects)
        if not self.settings.degree_correction:
            return total
        for side, theta in zip(self.sides, self.theta, strict=True):
            acting = theta > 0
            total += propensities.log_evidence(
                side.degrees[acting], self.own_part(side, theta)[acting], side.shape
            )
        return total

    @staticmethod
    def own_part(side: Side, theta: Array) -> Array:
        """The propensities themselves, without the side's factors. They are 1 where those are 0."""
        if side.factors is None:
            return theta
        return np.divide(theta, side.factors, out=np.ones_like(theta), where=side.factors > 0)

    def _with_factors(self, theta: Array) -> Array:
        for side, row in zip(self.sides, theta, strict=True):
            row *= 1 if side.factors is None else side.factors
        return theta

    @property
    def learns_pair_effects(self) -> bool:
        return self.pair_effects is not None and self.settings.start.pair_effects is None

    def update_pair_effects(self) -> None:
        """A Newton step for γ. `update_rates` must follow."""
        if self.pair_effects is None or not self.learns_pair_effects:
            return
        effects = self.pair_effects.copy()
        for s, side in ((s, side) for s, side in enumerate(self.sides) if not side.incoming):
            left, right = self.m * self.theta[[s, side.opposite], :, None].astype(float)
            free_level = self.settings.rules[side.j].has_free_level
            effects[side.j] = side.relation.regression.newton_step(
                effects[side.j], left @ self.rates[side.j], right, free_level
            )
        self._set_pair_effects(effects)

    def adopt_pair_effects(self, effects: Array | None) -> None:
        """Take another γ, and keep the rates."""
        if self.learns_pair_effects:
            self._set_pair_effects(effects)
            self.partners = [self._partners(side)[0] for side in self.sides]

    def _set_pair_effects(self, effects: Array | None) -> None:
        relations = self.network.relations
        self.pair_effects = effects
        self.weights = (
            [] if effects is None else [r.sums.at(effects[j]) for j, r in enumerate(relations)]
        )

    def update_rates(self, ties: Sequence[Array], listed: Mapping[int, Array] = {}) -> None:
        """Rates are expected ties over expected pairs, lightly shrunk.

        `listed` has the expected pairs of the relations whose pairs were all visited.
        """
        spread = self.threads.map if self.m.size > WORTH_A_THREAD else map
        self.partners = ()  # To make room for the new ones.
        self.partners, all_pairs = zip(*spread(self._partners, self.sides), strict=True)
        sent = (pairs for pairs in all_pairs if pairs is not None)
        self.pairs = [listed.get(j, pairs) for j, pairs in enumerate(sent)]
        self.ties, rates = list(ties), []
        for j, relation in enumerate(self.network.relations):
            if not relation.directed:
                self.ties[j] = (self.ties[j] + self.ties[j].T) / 2
                self.pairs[j] = (self.pairs[j] + self.pairs[j].T) / 2
            rule, seen, pairs = self.settings.rules[j], self.ties[j], self.pairs[j]
            if rule.form == "full":
                shrunk = blocks.shrink(
                    *self.block_totals(j), relation.symmetry, self.phase != "search"
                )
                seen, pairs = map(modes.squared, shrunk)
            rates.append(blocks.estimate_rates(seen, pairs, rule, self.cap(j)))
        self.set_rates(rates)

    def cap(self, j: int) -> float:
        """The largest entry of B.

        A cap of 1 would reward splitting a block that is denser than its mixed members suggest,
        so it waits until the blocks are chosen, unless the exact likelihood or a fixed ρ needs it.
        With degree correction it never applies, because θ can absorb any scale.
        """
        waits = self.phase != "converge" or self.settings.degree_correction
        if waits and j not in self.listed and self.settings.rules[j].rho is None:
            return np.inf
        return blocks.rate_cap(self.network.relations[j], self.settings.rules[j])

    def set_rates(self, rates: Sequence[Array]) -> None:
        self.exact_rates = list(rates)
        self.rates = [
            np.maximum(B, FLOOR * max(relation.density, FLOOR)).astype(np.float32)
            for B, relation in zip(rates, self.network.relations, strict=True)
        ]

    def _partners(self, side: Side) -> tuple[Array, Array | None]:
        """Σ θ_q m_q over each node's observed pairs on one side, and the expected pairs.

        No pair is visited: the sum over everyone loses the node itself and its missing pairs.
        """
        relation, theta = side.relation, self.theta[side.opposite]
        if self.weights:
            others = self.m * (relation.coverage * theta.astype(float))[:, None]
            partners = self.weights[side.j].times(others, side.incoming).astype(np.float32)
        else:
            partners = np.zeros_like(self.m)
            for groups in relation.groups:
                kernels.sum_over_others(self.m, theta, groups, relation.coverage, partners)
            if side.missing is not None:
                unseen = side.missing.times(self.m * theta[:, None], Threads())
                partners = np.maximum(partners - relation.coverage * unseen, 0)
        if side.incoming:
            return partners, None
        own = self.theta[self.sides[side.opposite].opposite]
        uneven = self.settings.degree_correction or side.factors is not None
        active = self.m * own[:, None] if uneven else self.m
        return partners, (active.T @ partners).astype(float)

    def _propensities(self, baselines: Sequence[Array]) -> Array:
        """Each θ's posterior mean, unless the settings hold it."""
        theta = np.array(
            [
                propensities.posterior_mean(side.degrees, baseline, side.shape)
                for side, baseline in zip(self.sides, baselines, strict=True)
            ]
        )
        if (given := self.settings.start.propensities) is None:
            return self._with_factors(theta)
        held = np.array([given[side.j, int(side.incoming)] for side in self.sides], np.float32)
        return self._with_factors(np.where(np.isnan(held), theta, held))

    def _adapt_propensities(self) -> None:
        """Measure θ against what the blocks predict, in the relations whose B is given.

        A learned B adapts to θ instead, and θ stays the node's degree over what it could expect
        without blocks, shrunk. Every block is then about equally active, so none can stand in for
        a low degree.
        """
        rules = self.settings.rules
        fixed = not self.weights and all(rule.is_learned for rule in rules)
        if fixed or not self.settings.degree_correction:
            return
        baselines = []
        for s, (side, partners) in enumerate(zip(self.sides, self.partners, strict=True)):
            if not rules[side.j].is_learned:
                expected = np.einsum("pg,pg->p", self.m @ self.rates_of(side), partners)
                baselines.append(expected if side.factors is None else expected * side.factors)
            elif self.weights:
                chances = partners @ np.ones(self.k)
                baselines.append(propensities.baseline(side.degrees, self.theta[s], chances))
            else:
                baselines.append(side.even_degrees)
        theta = self._propensities(baselines)
        # Where pairs are weighted, a group's members would overshoot together, so go halfway.
        self.theta = np.sqrt(theta * self.theta) if self.weights else theta

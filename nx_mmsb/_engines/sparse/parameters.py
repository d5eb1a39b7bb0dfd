"""The sparse engine's parameters, other than the memberships and their prior, and their M step.

Pairs without a tie are not visited. To first order their log-likelihood is minus the expected
number of ties, which is linear in each node's membership (a Poisson quasi-likelihood, or for
counts the Poisson likelihood itself).
"""

from collections.abc import Sequence

import numpy as np

from nx_mmsb._compute.sides import Side
from nx_mmsb._compute.workers import Threads
from nx_mmsb._engines.layouts import Pairs, Prepared
from nx_mmsb._model import Network, Settings, modes
from nx_mmsb._model.covariates.pairs import PairWeights
from nx_mmsb._model.parameters import blocks, propensities
from nx_mmsb._model.treatment import treatments
from nx_mmsb._types import Array

#: Products of two pseudo-counts must not underflow in float32.
LEAST_PRIOR = 1e-8
PSEUDO_COUNT = 1e-6


class Parameters:
    """The rates, the propensities and the pair effects, with the statistics behind them."""

    theta: Array  # (sides, n): the propensities, or 1, times the sides' factors.
    pair_effects: Array | None  # (relations, terms): η.
    weights: Sequence[PairWeights]  # By relation, w_pq = exp(η · d_pq).
    ties: list[Array]  # By relation, (k, k): the expected ties between roles.
    pairs: list[Array]  # Likewise the expected pairs, each weighted by its two θ.
    exact_rates: list[Array]  # Likewise (1 − ρ) B.
    rates: list[Array]  # The same, for ties in float32 and never 0.
    is_draft = True
    _theta_terms: float | None = None
    _pairs: Pairs | None = None

    def __init__(self, network: Network, settings: Settings, threads: Threads) -> None:
        self.network, self.settings, self.threads = network, settings, threads
        self.prepared = Prepared.of(network)
        self.sides = sides = self.prepared.sides
        self.shape, self.k = settings.shape, settings.k
        self.modes = modes.modes_of(network.second, settings.shape)
        self.treatments = treatments(network, settings.rules, bool(settings.degree_correction))
        #: The relations in which every pair is visited.
        self.visited = {j for j, x in enumerate(self.treatments) if x.visits_every_pair}
        self.families = [r.family for r in network.relations]
        effects = settings.start.pair_effects
        if effects is None and network.has_pair_terms:
            effects = np.array([r.regression.without_blocks for r in network.relations])
        self._set_pair_effects(effects)
        self.theta = self._with_factors(np.ones((len(sides), network.n), np.float32))
        if settings.degree_correction:
            self.theta = self._propensities([side.prior.even for side in sides])

    def pairs_between(self, j: int, m: Array) -> Array:
        s = next(s for s, side in enumerate(self.sides) if side.j == j)
        return ((m * self.theta[s, :, None]).T @ self.partners_of(self.sides[s], m)).astype(float)

    def block_totals(self, j: int) -> tuple[Array, Array]:
        """A relation's expected ties and pairs, without spare blocks."""
        return modes.cropped(self.ties[j], self.shape), modes.cropped(self.pairs[j], self.shape)

    def prior(self, alpha: Array) -> Array:
        """Each node's Dirichlet prior; a single row if all have the same."""
        known = 0 if self.settings.prior is None else self.settings.prior
        prior = np.maximum(np.atleast_2d(alpha) + known, LEAST_PRIOR).astype(np.float32, order="C")
        if len(self.modes) == 1:
            return prior
        parts = [mode.of(np.broadcast_to(prior, (self.network.n, self.k))) for mode in self.modes]
        return modes.joined(self.modes, parts)

    def estimate_rates(self, ties: Sequence[Array], pairs: Sequence[Array]) -> None:
        """Rates are expected ties over expected pairs, lightly shrunk."""
        self.ties, self.pairs, rates = list(ties), list(pairs), []
        for j, relation in enumerate(self.network.relations):
            if not relation.directed:
                self.ties[j] = (self.ties[j] + self.ties[j].T) / 2
                self.pairs[j] = (self.pairs[j] + self.pairs[j].T) / 2
            rule, seen, exposed = self.settings.rules[j], self.ties[j], self.pairs[j]
            if relation.is_valued:  # A trace of the mean gives two empty blocks a valid one.
                seen, exposed = seen + PSEUDO_COUNT * relation.density, exposed + PSEUDO_COUNT
            if rule.form == "full":
                parts = modes.cropped(seen, self.shape), modes.cropped(exposed, self.shape)
                if not relation.is_valued:
                    parts = blocks.shrink(*parts, relation.symmetry)
                seen, exposed = map(modes.squared, parts)
            rates.append(blocks.estimate_rates(seen, exposed, rule, self.cap(j)))
            if self.settings.start.frozen is None:
                totals = self.ties[j], self.pairs[j], rates[j]
                self.families[j] = self.families[j].refitted(relation, *totals)
        self.set_rates(rates)

    def cap(self, j: int) -> float:
        """The largest rate.

        A cap of 1 would reward splitting a block that is denser than its mixed members suggest,
        so it waits until the blocks are chosen, unless the exact likelihood or a fixed ρ needs it.
        """
        waits = self.is_draft and j not in self.visited
        return np.inf if waits and self.settings.rules[j].rho is None else self.treatments[j].cap

    def set_rates(self, rates: Sequence[Array]) -> None:
        self.exact_rates = list(rates)
        self.rates = [x.floored(B) for x, B in zip(self.treatments, rates, strict=True)]

    def expected_ties(self) -> float:
        """Minus the log-likelihood of the pairs that are not visited."""
        return sum(
            float((self.rates[j] * self.pairs[j]).sum()) / relation.ends
            for j, relation in enumerate(self.network.relations)
            if j not in self.visited
        )

    def multiplier_terms(self) -> float:
        """What η adds to the ties' log-likelihood, and θ once it is integrated out."""
        total = 0.0
        for j, effects in enumerate([] if self.pair_effects is None else self.pair_effects):
            total += self.network.relations[j].regression.tie_terms(effects)
        if self.settings.degree_correction and self._theta_terms is None:
            by_side = zip(self.sides, self.theta, self._prior_means, strict=True)
            self._theta_terms = sum(x.prior.log_evidence(own_part(x, y), z) for x, y, z in by_side)
        return total + (self._theta_terms or 0)

    @property
    def learns_pair_effects(self) -> bool:
        return self.pair_effects is not None and self.settings.start.pair_effects is None

    def update_pair_effects(self, m: Array) -> None:
        """A Newton step for η, given the memberships. `estimate_rates` must follow."""
        assert self.pair_effects is not None
        effects = self.pair_effects.copy()
        for s, side in ((s, side) for s, side in enumerate(self.sides) if not side.incoming):
            left, right = m * self.theta[[s, side.opposite], :, None].astype(float)
            free_level = self.settings.rules[side.j].has_free_level
            effects[side.j] = side.relation.regression.newton_step(
                effects[side.j], left @ self.rates[side.j], right, free_level
            )
        self._set_pair_effects(effects)

    def adopt_pair_effects(self, effects: Array | None) -> None:
        """Take another η, and keep the rates."""
        if self.learns_pair_effects:
            self._set_pair_effects(effects)

    def _set_pair_effects(self, effects: Array | None) -> None:
        self.pair_effects, self._pairs = effects, None
        self.weights = [
            relation.evenly if effects is None else relation.sums.at(effects[j])
            for j, relation in enumerate(self.network.relations)
        ]

    def observed_pairs(self) -> Pairs:
        """The pairs, under the present θ and η."""
        if self._pairs is None:
            self._pairs = self.prepared.layout.at(self.weights, self.theta)
        return self._pairs

    def partners_of(self, side: Side, m: Array) -> Array:
        """Σ w_pq θ_q m_q over each node's observed pairs on one side."""
        others = m * (side.relation.retention * self.theta[side.opposite].astype(float))[:, None]
        return self.weights[side.j].times(others, side.incoming).astype(np.float32)

    @property
    def adapts_propensities(self) -> bool:
        learned = all(rule.is_learned for rule in self.settings.rules)
        is_fixed = learned and not self.network.has_pair_terms
        return bool(self.settings.degree_correction) and not is_fixed

    def adapt_propensities(self, m: Array) -> None:
        """Measure θ against what the blocks predict, in the relations whose B is given.

        A learned B adapts to θ instead, and θ stays the node's degree over what it could expect
        without blocks, shrunk. Every block is then about equally active, so none can stand in for
        a low degree.
        """
        baselines = []
        for side, theta in zip(self.sides, self.theta, strict=True):
            if not self.settings.rules[side.j].is_learned:
                B = self.rates[side.j].T if side.incoming else self.rates[side.j]
                expected = np.einsum("pg,pg->p", m @ B, self.partners_of(side, m))
                baselines.append(expected * side.factors)
            elif self.network.has_pair_terms:
                chances = self.partners_of(side, np.ones((len(m), 1)))[:, 0]
                baselines.append(propensities.baseline(side.degrees, theta, chances) * side.factors)
            else:
                baselines.append(side.prior.even)
        theta = self._propensities(baselines)
        # Where pairs are weighted, a group's members would overshoot together, so go halfway.
        self.theta = np.sqrt(theta * self.theta) if self.network.has_pair_terms else theta
        self._theta_terms = self._pairs = None

    def _propensities(self, baselines: Sequence[Array]) -> Array:
        """Each θ's posterior mean, unless the settings hold it."""
        both = [(side.prior, x) for side, x in zip(self.sides, baselines, strict=True)]
        self._prior_means = [prior.prior_mean(x) for prior, x in both]
        theta = np.array([prior.posterior_mean(x) for prior, x in both], np.float32)
        if (given := self.settings.start.propensities) is not None:
            held = np.array([given[side.j, int(side.incoming)] for side in self.sides], np.float32)
            theta = np.where(np.isnan(held), theta, held)
        return self._with_factors(theta)

    def _with_factors(self, theta: Array) -> Array:
        for side, row in zip(self.sides, theta, strict=True):
            row *= side.factors
        return theta

    def propensities(self) -> Array | None:
        """θ as `Estimate` has it."""
        if not self.settings.degree_correction:
            return None
        theta = np.empty((len(self.rates), 2, self.network.n))
        for side, values in zip(self.sides, self.theta, strict=True):
            theta[side.j, int(side.incoming) :] = own_part(side, values)
        if self.network.second is not None:  # A node acts on one side only, and is 1 on the other.
            theta[:] = theta.prod(axis=1, keepdims=True)
        return theta


def own_part(side: Side, theta: Array) -> Array:
    """The propensities themselves, without the side's factors. They are 1 where those are 0."""
    return np.divide(theta, side.factors, out=np.ones_like(theta), where=side.factors > 0)

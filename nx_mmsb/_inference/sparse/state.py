"""The sparse engine's parameters, and their update from expected role counts.

Pairs without a tie are never visited. To first order their log-likelihood is minus the
expected number of ties, which is linear in each node's membership (a Poisson
quasi-likelihood, or for counts the Poisson likelihood itself).
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from nx_mmsb._inference import blocks
from nx_mmsb._inference.families import FLOOR
from nx_mmsb._inference.network import Network
from nx_mmsb._inference.runtime import Runtime, even_chunks
from nx_mmsb._inference.settings import Settings
from nx_mmsb._inference.sparse.kernels import nodes as kernels
from nx_mmsb._inference.sparse.sides import Side, chunk_size, pass_chunks
from nx_mmsb._types import Array

#: Products of two pseudo-counts must not underflow in float32.
LEAST_PRIOR = 1e-8
#: With degree correction, a block that makes almost no ties could soak up membership and
#: stand in for a low θ. So no block counts as less active than this share of the node's mean.
ACTIVITY_FLOOR = 2 / 3


class State:
    """Memberships m, propensities θ and rates, with the statistics behind them.

    Updates replace arrays and never write into them, so a shallow copy is a snapshot.
    """

    def __init__(
        self,
        network: Network,
        sides: Sequence[Side],
        settings: Settings,
        threads: Runtime,
        memberships: Array,
    ) -> None:
        self.network, self.sides, self.settings, self.threads = network, sides, settings, threads
        self.isolated = np.flatnonzero(network.isolated)
        self.chunks = pass_chunks([side.ties.indptr for side in sides], settings.k)
        self.searching = True
        self.theta, self._learn_theta = _first_propensities(sides, settings)
        self.m = memberships.astype(np.float32)
        self.counts = self.m * network.degrees[:, None].astype(np.float32)
        sent = (side.ties.times(self.m, threads) for side in sides if not side.incoming)
        self.update_rates([(self.m.T @ reached).astype(float) for reached in sent])

    @property
    def k(self) -> int:
        return self.m.shape[1]

    def regrouped(self, memberships: Array, ties: Sequence[Array]) -> Self:
        """A state with other blocks, perhaps more or fewer, and the same propensities."""
        state = copy.copy(self)
        state.m = np.ascontiguousarray(memberships, np.float32)
        state.update_rates(ties)
        return state

    def rates_of(self, side: Side) -> Array:
        """The rates with this side's own block as the row."""
        rates = self.rates[side.j]
        return np.ascontiguousarray(rates.T) if side.incoming else rates

    def prior(self, alpha: Array) -> Array:
        """Each node's Dirichlet prior; a single row if all have the same."""
        known = 0 if self.settings.prior is None else self.settings.prior
        return np.maximum(alpha[None] + known, LEAST_PRIOR).astype(np.float32)

    def update(self, counts: Array, ties: Sequence[Array], alpha: Array) -> None:
        """Update θ, m and the rates, in turn.

        `counts[p, g]` is the expected number of p's ties in which it plays role g, and
        `ties[j][g, h]` the expected number of ties from role g to role h in relation j.
        """
        m = counts + self.prior(alpha)
        at_prior = 1 / m[self.isolated].sum(axis=1, keepdims=True)
        theta, tilt = self.theta.copy(), np.empty_like(m)
        rates = [self.rates_of(side) for side in self.sides]
        floor = np.float32(ACTIVITY_FLOOR if self.settings.degree_correction else 0)

        def update_nodes(rows: slice) -> None:
            previous, exposure = self.m[rows], np.zeros_like(m[rows])
            for s, side in enumerate(self.sides):
                propensity = side.degrees[rows], self._learn_theta[s, rows], theta[s, rows]
                kernels.expose(self.reach[s][rows], rates[s], previous, *propensity, exposure)
            kernels.place(exposure, floor, previous, m[rows], tilt[rows])

        work = (self.k + 16) * (8 + len(self.sides) * (1 + self.k / 16))
        self.threads.each(update_nodes, even_chunks(len(m), chunk_size(len(m) * work) / work))
        # A node without ties stays at its prior, or else such nodes would claim a block.
        m[self.isolated] *= at_prior / tilt[self.isolated]
        self.counts, self.tilt, self.theta, self.m = counts, tilt, theta, m
        self.update_rates(ties)
        self.threads.swept()

    def remaining_terms(self) -> float:
        """The objective's terms other than Σ R log(m′ B m): pairs without ties, and θ."""
        total = 0.0
        for relation, rates, pairs in zip(
            self.network.relations, self.rates, self.pairs, strict=True
        ):
            total -= (rates * pairs).sum() / relation.ends
        if self.settings.degree_correction:
            for side, theta in zip(self.sides, self.theta, strict=True):
                log_prior = kernels.THETA_SHAPE * (np.log(theta) - theta + 1)
                total += (side.degrees * np.log(theta) + log_prior).sum(dtype=float)
        return float(total)

    def _reach(self, side: Side) -> tuple[Array, Array | None]:
        """Σ θ_q m_q over each node's observed pairs on one side, and the expected pairs.

        No pair is visited: the sum over everyone loses the node itself and its missing pairs.
        """
        relation, theta = side.relation, self.theta[side.opposite]
        reach = np.zeros_like(self.m)
        for present in relation.present:
            kernels.sum_over_others(self.m, theta, present, relation.coverage, reach)
        if side.missing is not None:
            reach -= relation.coverage * side.missing.times(self.m * theta[:, None], Runtime())
            np.maximum(reach, 0, out=reach)
        if side.incoming:
            return reach, None
        own = self.theta[self.sides[side.opposite].opposite]
        active = self.m * own[:, None] if self.settings.degree_correction else self.m
        return reach, (active.T @ reach).astype(float)

    def update_rates(self, ties: Sequence[Array]) -> None:
        """Rates are expected ties over expected pairs, lightly shrunk."""
        spread = self.threads.map if self.m.size > 100_000 else map
        self.reach, all_pairs = zip(*spread(self._reach, self.sides), strict=True)
        self.pairs = [pairs for pairs in all_pairs if pairs is not None]
        self.ties, self.rates, self.exact_rates = list(ties), [], []
        for j, relation in enumerate(self.network.relations):
            if not relation.directed:
                self.ties[j] = (self.ties[j] + self.ties[j].T) / 2
                self.pairs[j] = (self.pairs[j] + self.pairs[j].T) / 2
            rule, seen, pairs = self.settings.rules[j], self.ties[j], self.pairs[j]
            if rule.form == "full":
                seen, pairs = blocks.shrink(seen, pairs, adapt=not self.searching)
            # A cap of 1 would push the search to split dense blocks, and θ can absorb any scale.
            free = rule.rho is None and (self.searching or self.settings.degree_correction)
            cap = np.inf if free else blocks.rate_cap(relation.family)
            rates = blocks.estimate_rates(seen, pairs, rule, cap)
            self.exact_rates.append(rates)
            least = FLOOR * max(relation.density, FLOOR)
            self.rates.append(np.maximum(rates, least).astype(np.float32))


def _first_propensities(sides: Sequence[Side], settings: Settings) -> tuple[Array, Array]:
    """θ for each side and node, and where it is learned. The plain model holds it at 1."""
    degrees = np.array([side.degrees for side in sides])
    if not settings.degree_correction:
        return np.ones_like(degrees), np.zeros(degrees.shape, bool)
    theta = degrees + kernels.THETA_SHAPE
    theta /= theta.mean(axis=1, keepdims=True)
    if settings.propensities is None:
        return theta, np.ones(degrees.shape, bool)
    held = np.array([settings.propensities[side.j, int(side.incoming)] for side in sides])
    return np.where(np.isnan(held), theta, held).astype(np.float32), np.isnan(held)

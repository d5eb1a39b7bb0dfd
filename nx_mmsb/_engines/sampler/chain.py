"""One chain: its state, its sweep, and what it keeps of the draws."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from nx_mmsb._compute.sides import Rows, Side, sides_of
from nx_mmsb._compute.threads import Threads, even_chunks
from nx_mmsb._engines import costs
from nx_mmsb._engines.sampler.memberships import LEAST_SHARE, Layout, draw_alpha, draw_memberships
from nx_mmsb._engines.sampler.rates import Parameters, count_roles, draw_rates
from nx_mmsb._model.blocks import rate_cap
from nx_mmsb._model.estimate import MOST_ALPHA, Estimate
from nx_mmsb._model.families import FLOOR
from nx_mmsb._model.network import Network
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._types import Array

#: Ties times blocks between two checks for an interrupt.
WORK_BETWEEN_CHECKS = 1e8
#: The paper's methods can end at an α so small that a chain would take long to leave it.
LEAST_FIRST_ALPHA = 1e-3


@dataclass(frozen=True, eq=False)
class Target:
    """The model whose posterior is wanted, and the fit at which to start."""

    estimate: Estimate
    rules: tuple[BlockRule, ...]
    prior: Array | None


class Chain:
    """The current π, rates and α. The propensities θ stay as fitted.

    Were they free, a block that makes almost no ties could take over their job.
    """

    def __init__(self, network: Network, target: Target, rng: np.random.Generator) -> None:
        estimate, k = target.estimate, len(target.estimate.alpha)
        self.network, self.target, self.rng = network, target, rng
        self.sides = sides_of(network, k)
        corrected = estimate.propensities is not None
        listed = [not corrected and costs.lists_absences(r) for r in network.relations]
        self.data = _layout(network, self.sides, estimate, listed)
        self.absent = [
            _absences(network, j) if visited else np.empty((0, 0), np.float32)
            for j, visited in enumerate(listed)
        ]
        self.chunks = even_chunks(network.n, network.n * WORK_BETWEEN_CHECKS / (network.n_ties * k))

        self.pi = np.array(np.maximum(estimate.memberships, LEAST_SHARE), order="C")
        self.alpha = estimate.alpha.astype(float)
        if estimate.alpha_learned:
            self.alpha = np.clip(self.alpha, LEAST_FIRST_ALPHA, 0.99 * MOST_ALPHA)
        self.rates, self.free = np.array(estimate.rates, float, order="C"), {}
        for j, (relation, rule) in enumerate(zip(network.relations, target.rules, strict=True)):
            if rule.free_parameters(k, relation.directed):
                cap = rate_cap(relation.family, rule) * (1 - (rule.rho or 0))
                cap = np.inf if corrected and not rule.rho else cap
                start = self.rates[j], rule, relation.directed, cap, relation.density
                self.free[j] = Parameters.of(*start)
                self.rates[j] = self.free[j].rates()
        # As in the fit, a node with a prior of its own says nothing about the others' α.
        known = False if target.prior is None else target.prior.any(axis=1)
        self.typical = np.flatnonzero(network.observed & ~np.asarray(known))

    def sweep(self, threads: Threads) -> None:
        target, k = self.target, len(self.alpha)
        tables = np.array(
            [self.rates[s.j].T if s.incoming else self.rates[s.j] for s in self.sides]
        )
        np.maximum(tables, FLOOR * tables.max(axis=(1, 2), keepdims=True), out=tables)
        heard = self.pi @ tables.swapaxes(1, 2)
        prior = (
            self.alpha[None]
            if target.prior is None
            else np.ascontiguousarray(self.alpha + target.prior)
        )
        for rows in self.chunks if k > 1 else []:
            threads.check()
            draw_memberships(
                rows.start, rows.stop, self.data, tables, prior, self.pi, heard, self.rng
            )
        if target.estimate.alpha_learned and k > 1:
            draw_alpha(self.pi, self.typical, self.alpha, k * MOST_ALPHA, self.rng)
        for s, side in enumerate(self.sides):
            if side.j in self.free and not side.incoming:
                threads.check()
                relation, free = side.relation, self.free[side.j]
                ties = count_roles(
                    relation.ties, relation.values, self.pi, heard[s], tables[s], self.rng
                )
                draw_rates(free, ties, self._pairs(s), self.pi, self.absent[side.j], self.rng)
                self.rates[side.j] = free.rates()
        threads.swept()

    def snapshot(self) -> dict[str, Array]:
        """The current draw, with its blocks in the fit's order."""
        overlap = self.target.estimate.memberships.T @ self.pi
        order = linear_sum_assignment(overlap, maximize=True)[1]
        if (order[1:] < order[:-1]).any() and self._is_symmetry(order):
            rates = self.rates[:, order][:, :, order]
            return {"memberships": self.pi[:, order], "rates": rates, "alpha": self.alpha[order]}
        return {"memberships": self.pi, "rates": self.rates, "alpha": self.alpha}

    def _is_symmetry(self, order: Array) -> bool:
        """Whether the blocks can be renamed so without changing anything that the user fixed."""
        target = self.target
        fixed = [
            (rule.B, rule.B[np.ix_(order, order)]) for rule in target.rules if rule.B is not None
        ]
        if target.prior is not None:
            fixed.append((target.prior, target.prior[:, order]))
        if not target.estimate.alpha_learned:
            fixed.append((self.alpha, self.alpha[order]))
        return all(np.array_equal(*both) for both in fixed)

    def _pairs(self, s: int) -> Array:
        """Σ θ_p θ_q π_p π_q′ over a relation's observed pairs, without visiting them."""
        relation = self.sides[s].relation
        senders, receivers = self.pi * self.data.theta[:, s, :, None]
        pairs = -(senders.T * relation.present.sum(axis=0)) @ receivers
        pairs += (relation.present @ senders).T @ (relation.present @ receivers)
        pairs /= relation.ends
        if relation.missing.size:
            pairs -= senders[relation.missing[0]].T @ receivers[relation.missing[1]]
        return pairs


def _layout(network: Network, sides: list[Side], estimate: Estimate, listed: list[bool]) -> Layout:
    n = network.n
    theta = np.ones((len(sides), n))
    if estimate.propensities is not None:
        theta = np.array([estimate.propensities[side.j, int(side.incoming)] for side in sides])
    layers = [(s, present) for s, side in enumerate(sides) for present in side.relation.present]
    visited = [s for s, side in enumerate(sides) if listed[side.j]]
    absent = np.empty((len(visited), n if visited else 0, n if visited else 0), np.float32)
    for matrix, side in zip(absent, (sides[s] for s in visited), strict=True):
        once = _absences(network, side.j)
        matrix[:] = once.T if side.incoming else once if side.relation.directed else once + once.T
    return Layout(
        ties=_side_by_side([side.ties for side in sides], n),
        gaps=_side_by_side([side.missing for side in sides], n),
        theta=np.array([theta, theta[[side.opposite for side in sides]]]),
        layer_sides=np.array([s for s, _ in layers], np.int64),
        present=np.array([present for _, present in layers]),
        listed_sides=np.array(visited, np.int64),
        absent=absent,
    )


def _side_by_side(parts: list[Rows | None], n: int) -> tuple[Array, Array, Array]:
    matrices = [
        sparse.csr_array((n, n) if x is None else (x.data, x.indices, x.indptr), shape=(n, n))
        for x in parts
    ]
    whole = sparse.hstack(matrices, format="csr")
    return whole.indptr.astype(np.int64), whole.indices.astype(np.int64), whole.data.astype(float)


def _absences(network: Network, j: int) -> Array:
    """How often each pair was seen without a tie. An undirected pair is there once."""
    pairs, weights = network.relations[j].absences()
    return sparse.coo_array((weights, tuple(pairs)), (network.n, network.n)).toarray().astype("f")

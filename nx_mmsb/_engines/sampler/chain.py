"""One chain: its state, its sweep, and what it keeps of the draws."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from nx_mmsb._compute.sides import sides_of
from nx_mmsb._compute.threads import Threads, even_chunks
from nx_mmsb._engines import costs
from nx_mmsb._engines.sampler.effects import NodeEffects, PairEffects
from nx_mmsb._engines.sampler.layout import Arranger, absences
from nx_mmsb._engines.sampler.memberships import LEAST_SHARE, draw_alpha, draw_memberships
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
    """The current π, rates, α and effects. The propensities θ are not drawn.

    Were they free, a block that makes almost no ties could take over their job.
    """

    def __init__(self, network: Network, target: Target, rng: np.random.Generator) -> None:
        estimate, k = target.estimate, len(target.estimate.alpha)
        self.network, self.target, self.rng = network, target, rng
        self.sides = sides_of(network, k)
        corrected = estimate.propensities is not None
        listed = [not corrected and costs.lists_absences(r) for r in network.relations]
        self.theta = np.ones((len(self.sides), network.n))
        if estimate.propensities is not None:
            self.theta = np.array([estimate.propensities[s.j, int(s.incoming)] for s in self.sides])
        self.pair_effects = []
        for j, effects in enumerate([] if estimate.pair_effects is None else estimate.pair_effects):
            own = [s for s, side in enumerate(self.sides) if side.j == j]
            theta = self.theta[own] if corrected else None
            self.pair_effects.append(PairEffects([self.sides[s] for s in own], effects, theta))
        self.weights = [effects.weights for effects in self.pair_effects] or [
            relation.sums.at(np.empty(0)) for relation in network.relations
        ]
        self.arranger = Arranger(self.sides, listed)
        self.data = self.arranger.layout(self.weights, self.theta)
        self.absent = [
            absences(relation) if visited else np.empty((0, 0), np.float32)
            for relation, visited in zip(network.relations, listed, strict=True)
        ]
        self.chunks = even_chunks(network.n, network.n * WORK_BETWEEN_CHECKS / (network.n_ties * k))

        self.pi = np.array(np.maximum(estimate.memberships, LEAST_SHARE), order="C")
        self.alpha = estimate.alpha.astype(float)
        if estimate.alpha_learned:
            self.alpha = np.clip(self.alpha, LEAST_FIRST_ALPHA, 0.99 * MOST_ALPHA)
        self.rates, self.free = np.array(estimate.rates, float, order="C"), {}
        for j, (relation, rule) in enumerate(zip(network.relations, target.rules, strict=True)):
            if rule.free_parameters(k, relation.directed):
                cap = rate_cap(relation, rule) * (1 - (rule.rho or 0))
                cap = np.inf if corrected and not rule.rho else cap
                start = self.rates[j], rule, relation.directed, cap, relation.density
                self.free[j] = Parameters.of(*start)
                self.rates[j] = self.free[j].rates()
        # As in the fit, a node with a prior of its own says nothing about the others' α.
        known = False if target.prior is None else target.prior.any(axis=1)
        self.typical = np.flatnonzero(network.observed & ~np.asarray(known))
        self.node_effects = None
        if network.covariates is not None and estimate.effects is not None:
            self.node_effects = NodeEffects(
                network.covariates, estimate, self.alpha, network.observed
            )

    def sweep(self, threads: Threads, warming: bool = False) -> None:
        """While `warming` up, the steps for the effects tune themselves."""
        target, k = self.target, len(self.alpha)
        tables = np.array(
            [self.rates[s.j].T if s.incoming else self.rates[s.j] for s in self.sides]
        )
        np.maximum(tables, FLOOR * tables.max(axis=(1, 2), keepdims=True), out=tables)
        heard = self.pi @ tables.swapaxes(1, 2)
        prior = self.alpha[None] if self.node_effects is None else self.node_effects.by_node()
        prior = np.ascontiguousarray(prior if target.prior is None else prior + target.prior)
        for rows in self.chunks if k > 1 else []:
            threads.check()
            draw_memberships(
                rows.start, rows.stop, self.data, tables, prior, self.pi, heard, self.rng
            )
        if self.node_effects is not None:
            self.node_effects.draw(self.pi, self.typical, warming, self.rng)
            self.alpha = self.node_effects.alpha
        elif target.estimate.alpha_learned and k > 1:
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
        if self.pair_effects:
            self._draw_pair_effects(warming)
        threads.swept()

    def snapshot(self) -> dict[str, Array]:
        """The current draw, with its blocks in the fit's order."""
        overlap = self.target.estimate.memberships.T @ self.pi
        order = linear_sum_assignment(overlap, maximize=True)[1]
        draw = {"memberships": self.pi, "rates": self.rates, "alpha": self.alpha}
        if self.node_effects is not None:
            draw["beta"] = self.node_effects.beta
        if (order[1:] < order[:-1]).any() and self._is_symmetry(order):
            draw = {name: values[..., order] for name, values in draw.items()}
            draw["rates"] = draw["rates"][:, order]
        if self.pair_effects:
            draw["pair_effects"] = np.array([effects.effects for effects in self.pair_effects])
        return draw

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

    def _draw_pair_effects(self, warming: bool) -> None:
        for j, effects in enumerate(self.pair_effects):
            effects.draw(self.pi, self.rates[j], self.free.get(j), warming, self.rng)
            self.weights[j] = effects.weights
            self.theta[[side.j == j for side in self.sides]] = effects.theta(effects.effects)
            if j in self.free:
                self.rates[j] = self.free[j].rates()
        self.data = self.arranger.layout(self.weights, self.theta)

    def _pairs(self, s: int) -> Array:
        """Σ w_pq θ_p θ_q π_p π_q′ over a relation's observed pairs, without visiting them."""
        relation = self.sides[s].relation
        senders, receivers = self.pi * self.data.theta[:, s, :, None]
        if relation.terms:
            return senders.T @ self.weights[self.sides[s].j].times(receivers) / relation.ends
        pairs = -(senders.T * relation.present.sum(axis=0)) @ receivers
        pairs += (relation.present @ senders).T @ (relation.present @ receivers)
        pairs /= relation.ends
        if relation.missing.size:
            pairs -= senders[relation.missing[0]].T @ receivers[relation.missing[1]]
        return pairs

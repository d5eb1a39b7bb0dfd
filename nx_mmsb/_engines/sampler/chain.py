"""One chain: its state, its sweep, and what it keeps of the draws."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from nx_mmsb._compute.products import widened
from nx_mmsb._compute.sides import sides_of
from nx_mmsb._compute.threads import Threads, even_chunks
from nx_mmsb._engines import costs
from nx_mmsb._engines.pairs import PairLayout
from nx_mmsb._engines.sampler.bursts import Bursts
from nx_mmsb._engines.sampler.layout import TieLayout, absences
from nx_mmsb._engines.sampler.memberships import LEAST_SHARE, Sums, draw_memberships
from nx_mmsb._engines.sampler.pair_effects import PairEffects
from nx_mmsb._engines.sampler.priors import Concentration, NodeEffects
from nx_mmsb._engines.sampler.rates import Parameters, count_roles, draw_rates
from nx_mmsb._engines.sampler.steps import FEW_UNITS
from nx_mmsb._model.batches import pair_products
from nx_mmsb._model.data import bursts, modes
from nx_mmsb._model.data.modes import Mode
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.parameters.blocks import rate_cap
from nx_mmsb._model.parameters.families import FLOOR
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._types import Array

#: Ties times blocks between two checks for an interrupt.
WORK_BETWEEN_CHECKS = 1e8


@dataclass(frozen=True, eq=False)
class Target:
    """The model whose posterior is wanted, and the solution at which a chain starts."""

    estimate: Estimate
    rules: tuple[BlockRule, ...]
    prior: Array | None
    reference: Array  # The memberships whose order of the blocks the draws should have.


class Chain:
    """The current π, rates, α and effects. The propensities θ are not drawn.

    Were they free, a block that makes almost no ties could take over their job.
    """

    def __init__(self, network: Network, target: Target, rng: np.random.Generator) -> None:
        network, estimate = bursts.as_fitted(network, target.estimate)
        self.network, self.target, self.rng = network, replace(target, estimate=estimate), rng
        self.sides, self.modes, k = sides_of(network, estimate.k), estimate.modes, estimate.k
        corrected, relations = estimate.propensities is not None, network.relations
        self.chunks = even_chunks(network.n, network.n * WORK_BETWEEN_CHECKS / (network.n_ties * k))

        self.pi = np.array(np.maximum(estimate.memberships, LEAST_SHARE), order="C")
        self.priors = [self._prior_of(i, mode) for i, mode in enumerate(self.modes)]
        self.rates, self.free = np.array(estimate.rates, float, order="C"), {}
        for j, (relation, rule) in enumerate(zip(relations, target.rules, strict=True)):
            if rule.free_parameters(k, relation.directed) and len(relation.values):
                cap = rate_cap(relation, rule) * (1 - (rule.rho or 0))
                cap = np.inf if corrected and not rule.rho else cap
                start = modes.cropped(self.rates[j], estimate.shape)
                self.free[j] = Parameters.of(start, rule, relation.symmetry, cap, relation.density)
                self.rates[j] = self.free[j].rates()
        self.values = [relation.values for relation in relations]
        self.bursts = {j: Bursts(r.weights, r.values) for j, r in enumerate(relations) if r.weights}

        self.theta = np.ones((len(self.sides), network.n))
        if estimate.propensities is not None:
            self.theta = np.array([estimate.propensities[s.j, int(s.incoming)] for s in self.sides])
        self.pair_effects = []
        for j, effects in enumerate([] if estimate.pair_effects is None else estimate.pair_effects):
            own = [s for s, side in enumerate(self.sides) if side.j == j]
            theta = self.theta[own] if corrected else None
            self.pair_effects.append(PairEffects([self.sides[s] for s in own], effects, theta))
        self.weights = [effects.weights for effects in self.pair_effects] or [
            relation.evenly for relation in relations
        ]

        listed = [not corrected and costs.lists_absences(relation) for relation in relations]
        self.absent = [
            absences(relation) if visited else np.empty((0, 0), np.float32)
            for relation, visited in zip(relations, listed, strict=True)
        ]
        self.layouts = TieLayout(self.sides, self.absent), PairLayout(self.sides)
        self.many = (
            bool(self.bursts) or max(x.max(initial=0) for x in self.values) > FEW_UNITS or None
        )
        self._arrange()
        orders = [self._order_of(mode, target.reference) for mode in self.modes]
        self.anchor = modes.reordered(self.pi, self.modes, orders)

    def sweep(self, threads: Threads, warming: bool = False) -> None:
        """While `warming` up, the steps for the effects tune themselves."""
        tables = np.array(
            [self.rates[s.j].T if s.incoming else self.rates[s.j] for s in self.sides]
        )
        np.maximum(tables, FLOOR * tables.max(axis=(1, 2), keepdims=True), out=tables)
        heard, prior, k = self.pi @ tables.swapaxes(1, 2), self._dirichlets(), self.pi.shape[1]
        shares = widened(self.pi.T if len(self.ties.absent) else np.empty((0, 0)))
        sums = Sums(heard.reshape(-1, k), self.writes @ heard.reshape(-1, k), shares)
        given = self.ties, self.pairs, tables, prior, self.pi, sums, np.empty((len(tables) + 5, k))
        for rows in self.chunks if k > 1 else []:
            threads.check()
            draw_memberships(rows.start, rows.stop, *given, self.rng, self.many)
        for mode, own in zip(self.modes, self.priors, strict=True):
            own.draw(mode.of(self.pi), warming, self.rng)
        for s, side in ((s, side) for s, side in enumerate(self.sides) if not side.incoming):
            threads.check()
            j, pairs = side.j, side.relation.ties
            if j in self.bursts:
                self._draw_bursts(s, heard[s])
            if j in self.free:
                roles, room = np.zeros((k + 2, k)), np.zeros((7, k * k))
                values, pi, rng = self.values[j], self.pi, self.rng
                count_roles(pairs, values, pi, heard[s], tables[s], roles, rng, self.many)
                draw_rates(
                    self.free[j], roles[:k], self._pairs(s), pi, shares, self.absent[j], room, rng
                )
                self.rates[j] = self.free[j].rates()
        for j, effects in enumerate(self.pair_effects):
            effects.draw(self.pi, self.rates[j], self.free.get(j), warming, self.rng)
            self.weights[j] = effects.weights
            self.theta[[side.j == j for side in self.sides]] = effects.theta(effects.effects)
            self.rates[j] = self.free[j].rates() if j in self.free else self.rates[j]
        if self.pair_effects or self.bursts:
            self._arrange()
        threads.swept()

    def snapshot(self) -> dict[str, Array]:
        """The current draw, in the fit's order of blocks and in the weights' unit."""
        orders, design = (
            [self._order_of(mode, self.anchor) for mode in self.modes],
            self.network.covariates,
        )
        by_mode = list(zip(self.modes, self.priors, orders, strict=True))
        draw = {
            "memberships": modes.reordered(self.pi, self.modes, orders),
            "rates": self.rates[:, orders[0]][:, :, orders[-1]],
            "alpha": modes.stacked([prior.alpha[order] for _, prior, order in by_mode]),
        }
        if design is not None and self.target.estimate.effects is not None:
            draw["beta"] = np.zeros((design.columns, self.pi.shape[1]))
            for mode, prior, order in by_mode:
                if isinstance(prior, NodeEffects):
                    draw["beta"][design.columns_of(mode), : mode.k] = prior.beta[:, order]
        if self.pair_effects:
            draw["pair_effects"] = np.array([effects.effects for effects in self.pair_effects])
        if self.bursts:
            sizes = [
                self.bursts[j].family.burst if j in self.bursts else 1
                for j in range(len(self.rates))
            ]
            draw["burst_sizes"] = np.array(sizes)
            draw["rates"] = draw["rates"] * draw["burst_sizes"][:, None, None]
        return draw

    def _prior_of(self, i: int, mode: Mode) -> Concentration:
        network, estimate, known = self.network, self.target.estimate, self.target.prior
        observed, design = network.observed[mode.rows], network.covariates
        # As in the fit, a node with a prior of its own says nothing about the others' α.
        typical = observed if known is None else observed & ~known[mode.rows].any(axis=1)
        is_learned = estimate.alpha_learned and estimate.persistence is None
        plain = Concentration(mode.entries(estimate.alpha), is_learned, np.flatnonzero(typical))
        if design is None or estimate.effects is None or not estimate.effects.ridges[i]:
            return plain
        beta = estimate.effects.beta[design.columns_of(mode), : mode.k]
        return NodeEffects(plain, design.part(mode), beta, estimate.effects.ridges[i], observed)

    def _dirichlets(self) -> Array:
        """Each node's prior, or one for all. In one period of several, it stays as fitted."""
        estimate, known = self.target.estimate, self.target.prior
        if estimate.persistence is not None:
            return np.array(estimate.priors(known), order="C")
        prior = modes.joined(self.modes, [own.by_node() for own in self.priors], modes.SPARE)
        return np.ascontiguousarray(prior if known is None else prior + known)

    def _arrange(self) -> None:
        theta = self.theta * [side.factors for side in self.sides]
        self.ties, self.pairs = (
            self.layouts[0].at(self.values),
            self.layouts[1].at(self.weights, theta),
        )
        self.writes = self.layouts[1].writer(self.pairs)

    def _draw_bursts(self, s: int, heard: Array) -> None:
        j, (p, q, _), theta = self.sides[s].j, self.sides[s].relation.ties, self.pairs.theta[:, s]
        means = pair_products(self.pi, heard, p, q) * theta[0, p] * theta[1, q]
        effects = self.pair_effects[j] if self.pair_effects else None
        means *= 1 if effects is None else np.exp(effects.d @ effects.effects)
        self.values[j] = self.bursts[j].draw(means, self.rng)
        if effects is not None:
            effects.observe(self.values[j])

    def _order_of(self, mode: Mode, like: Array) -> Array:
        """The order of a mode's blocks that is most `like` that, if they can be renamed so."""
        overlap = mode.of(like).T @ mode.of(self.pi)
        order = linear_sum_assignment(overlap, maximize=True)[1]
        renamed = (order[1:] < order[:-1]).any()
        return order if renamed and self._is_symmetry(mode, order) else np.arange(mode.k)

    def _is_symmetry(self, mode: Mode, order: Array) -> bool:
        """Whether a new order changes nothing that is fixed."""
        target, estimate = self.target, self.target.estimate
        fixed = [(r.B, r.B[np.ix_(order, order)]) for r in target.rules if r.B is not None]
        if target.prior is not None:
            fixed.append((mode.of(target.prior), mode.of(target.prior)[:, order]))
        if not estimate.alpha_learned:
            fixed.append((mode.entries(estimate.alpha), mode.entries(estimate.alpha)[order]))
        return estimate.persistence is None and all(np.array_equal(*both) for both in fixed)

    def _pairs(self, s: int) -> Array:
        """Σ w_pq θ_p θ_q π_p π_q′ over a relation's observed pairs, without visiting them."""
        relation = self.sides[s].relation
        senders, receivers = self.pi * self.pairs.theta[:, s, :, None]
        return senders.T @ self.weights[self.sides[s].j].times(receivers) / relation.ends

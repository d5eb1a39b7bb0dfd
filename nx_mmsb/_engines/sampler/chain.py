"""One chain: its state, its sweep, and what it keeps of the draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from nx_mmsb import _kernels as kernels
from nx_mmsb._compute.costs import passes
from nx_mmsb._compute.sides import MOST_WORK, Side, sides_of
from nx_mmsb._compute.workers import Threads
from nx_mmsb._engines.layouts import ByRow, PairLayout
from nx_mmsb._engines.sampler.priors import Concentration, NodeEffects, Spells
from nx_mmsb._engines.sampler.relations import Bursts, PairEffects, Rates, Values
from nx_mmsb._kernels import LEAST_SHARE, Record, widened
from nx_mmsb._model import BlockRule, Estimate, Mode, Settings, modes
from nx_mmsb._model.batches import pair_products
from nx_mmsb._model.data.encoding import Encoding
from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.parameters.families import FLOOR
from nx_mmsb._model.treatment import ValuedTreatment, treatments
from nx_mmsb._types import Array


class Ties(Record):
    """The ties as each node sees them."""


class Memberships(Record):
    """π, what it is drawn from, and the sums that are kept in step with it."""


class TieLayout:
    """Makes the `Ties`, and makes them again when their values have changed."""

    def __init__(self, sides: Sequence[Side], absent: Sequence[Array | None]) -> None:
        """`absent` has each relation's `absences`, or None if they are not visited."""
        self.sides, n, ends, matrices = sides, sides[0].relation.n, [], []
        for s, side in enumerate(sides):
            p, q = side.relation.ties[:2][:: -1 if side.incoming else 1]
            ends += [[p, s * np.int64(n) + q], [q, s * np.int64(n) + p]][: side.relation.ends]
            if (wide := absent[side.j]) is not None:
                once, directed = wide[:, :n], side.relation.directed
                matrices.append(once.T if side.incoming else once if directed else once + once.T)
        p, q = np.hstack(ends)
        self._by_row = ByRow(p, q, n)
        self._blank = Ties(
            sides=len(sides),
            indptr=self._by_row.indptr,
            partners=self._by_row.indices,
            values=np.zeros(len(p)),
            listed=np.flatnonzero([absent[side.j] is not None for side in sides]),
            absent=widened(np.reshape(matrices, (-1, n, n))),
        )

    def at(self, values: Sequence[Array]) -> Ties:
        """The ties' `values` are by relation."""
        by_side = [values[side.j] for side in self.sides for _ in range(side.relation.ends)]
        return self._blank.replace(values=self._by_row.sorted(by_side))


def absences(relation: Relation) -> Array:
    """How often each pair was seen without a tie, wide. An undirected pair is there once."""
    pairs, weights = relation.absences()
    return widened(sparse.coo_array((weights, tuple(pairs[:2])), (relation.n,) * 2).toarray())


@dataclass(frozen=True, eq=False)
class Target:
    """The model whose posterior is wanted, and the solution at which a chain starts."""

    estimate: Estimate
    rules: tuple[BlockRule, ...]
    prior: Array | None
    reference: Array  # The memberships whose order of the blocks the draws should have.
    learns_persistence: bool = False


class Chain:
    """The current π, rates, α and effects. The propensities θ are not drawn.

    Were they free, a block that makes almost no ties could take over their job.
    """

    def __init__(self, network: Network, target: Target, rng: np.random.Generator) -> None:
        encoding = Encoding(network, target.rules, target.estimate.activity)
        network, estimate = encoding.encode(target.estimate)
        target = replace(target, estimate=estimate, rules=encoding.rules)
        self.network, self.target, self.rng, self.modes = network, target, rng, estimate.modes
        #: One period of several has the others in its priors, which stay as they were fitted.
        self.is_one_period = estimate.persistence is not None and network.gaps is None
        persistence = estimate.persistence or 0.0
        self.spells = Spells(network.n, network.gaps, persistence, target.learns_persistence)
        self.pi = self.spells.begin(np.maximum(estimate.memberships, LEAST_SHARE), rng)
        self.priors = [self._prior_of(i, mode) for i, mode in enumerate(self.modes)]
        self.rates = np.array(estimate.rates, float, order="C")
        self._work = (network.n_ties + 1) * estimate.k
        self._passes = passes(network, Settings(estimate.k, target.rules))
        self._set_up_relations()
        self._set_up_pairs()
        orders = [self._order_of(mode, target.reference) for mode in self.modes]
        self.anchor = modes.reordered(self.pi, self.modes, orders)

    def _set_up_relations(self) -> None:
        estimate, self.free, self.valued, self.absent = self.target.estimate, {}, {}, []
        relations, corrected = list(self.network.relations), estimate.propensities is not None
        for j, x in enumerate(treatments(self.network, self.target.rules, corrected)):
            r, is_exact = x.relation, x.visits_every_pair and x.has_exact_form
            self.absent.append(absences(r) if is_exact else None)
            if isinstance(x, ValuedTreatment):  # The other steps see it as never observed.
                self.valued[j] = Values(x, estimate.families[j], estimate.shape)
                relations[j] = replace(r, ties=r.ties[:, :0], values=r.values[:0], retention=0.0)
            elif x.rule.free_parameters(estimate.k, r.directed) and len(r.values):
                start = modes.cropped(self.rates[j], estimate.shape)
                self.free[j] = Rates.of(start, x.rule, r.symmetry, x.cap, r.density)
                self.rates[j] = self.free[j].rates()
        self.sides = sides_of(replace(self.network, relations=tuple(relations)))
        self.values = [np.array(relation.values) for relation in relations]
        self.bursts = {j: Bursts(r.weights, r.values) for j, r in enumerate(relations) if r.weights}

    def _set_up_pairs(self) -> None:
        estimate, sides = self.target.estimate, self.sides
        corrected = estimate.propensities is not None
        self.theta = np.ones((len(sides), self.network.n))
        if estimate.propensities is not None:
            self.theta = np.array([estimate.propensities[s.j, int(s.incoming)] for s in sides])
        self.pair_effects = []
        for j, effects in enumerate([] if estimate.pair_effects is None else estimate.pair_effects):
            own = [s for s, side in enumerate(sides) if side.j == j]
            theta = self.theta[own] if corrected else None
            self.pair_effects.append(PairEffects([sides[s] for s in own], effects, theta))
        self.weights = [x.weights for x in self.pair_effects]
        self.weights = self.weights or [relation.evenly for relation in self.network.relations]
        self.layouts = TieLayout(sides, self.absent), PairLayout(sides)
        self._arrange()

    def sweep(self, threads: Threads, warming: bool = False) -> None:
        """While `warming` up, the steps for the effects tune themselves."""
        (n, k), rng = self.pi.shape, self.rng
        roles = np.zeros((n if self.valued else 1, k))
        for j, values in self.valued.items():
            values.draw(self.pi, self.rates[j], roles, rng)
        by_side = (self.rates[s.j].T if s.incoming else self.rates[s.j] for s in self.sides)
        tables = np.array(list(by_side))
        np.maximum(tables, FLOOR * tables.max(axis=(1, 2), keepdims=True), out=tables)
        likelihoods = self.pi @ tables.swapaxes(1, 2)
        state = Memberships(
            pairs=self.pairs,
            ties=self.ties,
            tables=tables,
            prior=np.add(self._dirichlets(), roles, order="C"),
            pi=self.pi,
            likelihoods=likelihoods,
            totals=self.writes @ likelihoods.reshape(-1, k),
            shares=widened(self.pi.T[:, : n * bool(self.ties.n_listed)]),
            work=np.empty((len(tables) + 5, k)),
        )
        if self.spells.gaps is not None:
            kernels.draw_changes(state, self.spells.keeps, self.spells.fresh, rng)
            self.spells.draw(rng)
        heads, size = self.spells.heads, max(int(MOST_WORK * n / self._work), 1)
        for _ in range(self._passes if k > 1 else 0):
            for first in range(0, len(heads), size):
                threads.check()
                kernels.draw_memberships(state, heads[first : first + size + 1], rng)
            for mode, own in zip(self.modes, self.priors, strict=True):
                own.draw(mode.of(self.pi), self.spells.fresh[mode.rows], warming, rng)
            state.prior[:] = self._dirichlets() + roles
        for s, side in enumerate(self.sides):
            threads.check()
            if side.j in self.bursts and not side.incoming:
                self._draw_bursts(s, likelihoods[s])
            if side.j in self.free and not side.incoming:
                self._draw_rates(s, state)
        for j, effects in enumerate(self.pair_effects):
            effects.draw(self.pi, self.rates[j], self.free.get(j), warming, rng)
            self.weights[j] = effects.weights
            self.theta[[side.j == j for side in self.sides]] = effects.theta(effects.effects)
            self.rates[j] = self.free[j].rates() if j in self.free else self.rates[j]
        if self.pair_effects or self.bursts:
            self._arrange()
        threads.swept()

    def _draw_rates(self, s: int, state: Memberships) -> None:
        j, relation, pi, k = self.sides[s].j, self.sides[s].relation, self.pi, state.k
        roles, given = np.zeros((k + 2, k)), (pi, state.likelihoods[s], state.tables[s])
        kernels.count_roles(relation.ties[:2], self.values[j], *given, roles, self.rng)
        senders = pi * self.pairs.theta[s, :, None]
        receivers = pi * self.pairs.partner_theta[s, :, None]
        pairs = senders.T @ self.weights[j].times(receivers) / relation.ends
        absent = (None, None) if self.absent[j] is None else (self.absent[j], state.shares)
        work = np.empty(3 * self.free[j].n_values + 2 * k * k + 2 * k)
        kernels.draw_rates(self.free[j], roles[:k], pairs, pi, *absent, work, self.rng)
        self.rates[j] = self.free[j].rates()

    def snapshot(self) -> dict[str, Array]:
        """The current draw, in the fit's order of blocks and in the weights' unit."""
        orders = [self._order_of(mode, self.anchor) for mode in self.modes]
        design = self.network.covariates
        by_mode = list(zip(self.modes, self.priors, orders, strict=True))
        draw = {
            "memberships": modes.reordered(self.pi, self.modes, orders),
            "rates": self.rates[:, orders[0]][:, :, orders[-1]],
            "alpha": modes.stacked([prior.alpha[order] for _, prior, order in by_mode]),
        }
        if design is not None and self.target.estimate.effects and not self.is_one_period:
            draw["beta"] = np.zeros((design.columns, self.pi.shape[1]))
            for mode, prior, order in by_mode:
                if isinstance(prior, NodeEffects):
                    draw["beta"][design.columns_of(mode), : mode.k] = prior.beta[:, order]
        if self.spells.gaps is not None:
            draw["persistence"] = np.array([self.spells.persistence])
        if self.pair_effects:
            draw["pair_effects"] = np.array([effects.effects for effects in self.pair_effects])
        if self.bursts:
            draw["burst_sizes"] = np.ones(len(self.rates))
            draw["burst_sizes"][list(self.bursts)] = [x.family.burst for x in self.bursts.values()]
            draw["rates"] = draw["rates"] * draw["burst_sizes"][:, None, None]
        return draw

    def _prior_of(self, i: int, mode: Mode) -> Concentration:
        network, estimate, known = self.network, self.target.estimate, self.target.prior
        observed, design = network.observed[mode.rows], network.covariates
        # As in the fit, a node with a prior of its own says nothing about the others' α.
        typical = observed if known is None else observed & ~known[mode.rows].any(axis=1)
        is_learned = estimate.alpha_learned and not self.is_one_period
        plain = Concentration(mode.entries(estimate.alpha), is_learned, typical)
        effects = None if self.is_one_period else estimate.effects
        if design is None or effects is None or not effects.ridges[i]:
            return plain
        beta = effects.beta[design.columns_of(mode), : mode.k]
        return NodeEffects(plain, design.part(mode), beta, effects.ridges[i], observed)

    def _dirichlets(self) -> Array:
        """Each node's prior, or one for all."""
        estimate, known = self.target.estimate, self.target.prior
        if self.is_one_period:
            return estimate.priors(known)
        prior = modes.joined(self.modes, [own.by_node() for own in self.priors], modes.SPARE)
        return prior if known is None else prior + known

    def _arrange(self) -> None:
        theta = self.theta * [side.factors for side in self.sides]
        self.ties = self.layouts[0].at(self.values)
        self.pairs = self.layouts[1].at(self.weights, theta)
        self.writes = self.layouts[1].writer(self.pairs)

    def _draw_bursts(self, s: int, likelihoods: Array) -> None:
        j, (p, q, _), pairs = self.sides[s].j, self.sides[s].relation.ties, self.pairs
        means = pair_products(self.pi, likelihoods, p, q) * pairs.theta[s, p]
        means *= pairs.partner_theta[s, q]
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
        return not self.is_one_period and all(np.array_equal(*both) for both in fixed)

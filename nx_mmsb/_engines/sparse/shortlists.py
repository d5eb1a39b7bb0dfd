"""The finish for many blocks or very many ties, at a cost that follows the blocks that a node uses.

Each node has a short list of blocks, on which its partners vote, and one more share for all the
others together. Merging blocks keeps a Dirichlet a Dirichlet, so `update_nodes` serves unchanged.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from nx_mmsb._compute.machine import TIE_OVERHEAD
from nx_mmsb._compute.sides import Side
from nx_mmsb._compute.threads import Threads, row_chunks
from nx_mmsb._engines import costs
from nx_mmsb._engines.convergence import Damping, Momentum, Progress
from nx_mmsb._engines.sparse import evidence
from nx_mmsb._engines.sparse.concentration import PSEUDO_NODES, estimate_total
from nx_mmsb._engines.sparse.kernels import shares, shortlists
from nx_mmsb._engines.sparse.kernels.shortlists import Beliefs, Ends, Model
from nx_mmsb._engines.sparse.messages import bernoulli_gain
from nx_mmsb._model import blocks, propensities
from nx_mmsb._model.batches import batches
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.families import FLOOR
from nx_mmsb._model.methods import SPARSE
from nx_mmsb._model.network import Network
from nx_mmsb._model.settings import Settings
from nx_mmsb._types import Array

#: A sweep has this many rounds, each of which hears the ones before it. A round has at least so
#: many chunks, for threads to share.
ROUNDS, CHUNKS = 4, 2
#: On a large graph, a round has this many chunks, each small enough to stay in the cache.
MOST_CHUNKS, CHUNK_WORK = 8, 1e6
#: The first sweeps from Louvain's communities take B to be the same for all pairs of different
#: blocks. The few ties between two would otherwise explain themselves, and hold misplaced nodes.
POOLED_SWEEPS = 4
#: The lists are too short if, of the nodes with more ties than slots, the rest has this share.
CROWDED = 0.05


def listed(m: Array, width: int) -> tuple[Array, Array]:
    """The lists and shares that are nearest to some n×k memberships."""
    lists = np.full((len(m), width), m.shape[1], np.int32)
    kept = np.empty((len(m), width), np.float32)
    for rows in batches(len(m), m.shape[1]):
        lists[rows, :-1] = np.argpartition(-m[rows], width - 2, axis=1)[:, : width - 1]
        kept[rows, :-1] = np.take_along_axis(m[rows], lists[rows, :-1], axis=1)
    kept[:, -1] = 1 - kept[:, :-1].sum(axis=1)
    return lists, np.maximum(kept, shortlists.FIRST_SHARE)


def listed_parts(parts: Array, k: int, width: int) -> tuple[Array, Array]:
    """The same for a partition. The other slots hold any blocks, until they are voted on."""
    lists = np.column_stack([(parts[:, None] + np.arange(width - 1)) % k, np.full(len(parts), k)])
    row = np.array([0.9, *[shortlists.FIRST_SHARE] * (width - 2), 0.1], np.float32)
    return lists.astype(np.int32), np.tile(row, (len(parts), 1))


class Shortlists:
    def __init__(
        self,
        network: Network,
        sides: list[Side],
        settings: Settings,
        threads: Threads,
        start: tuple[Array, Array],
    ) -> None:
        self.network, self.sides, self.settings, self.threads = network, sides, settings, threads
        self.ends, (lists, m), n = _ends_of(network, sides), start, network.n
        self.beliefs = Beliefs(lists, m, np.repeat(m, np.diff(self.ends.indptr), axis=0))
        self.centres, self.mixing = np.zeros_like(m), np.zeros_like(m)
        self.theta = np.ones((len(sides), n), np.float32)
        if settings.degree_correction:
            self.theta = np.array(
                [propensities.posterior_mean(s.degrees, s.even_degrees, s.shape) for s in sides]
            )
        acting = self.theta * [side.relation.present[0] for side in sides]
        coverage = np.array([[side.relation.coverage] for side in sides], np.float32)
        self.weights = np.array(
            [acting, coverage * acting[[side.opposite for side in sides]]], np.float32
        )

        work = (self.ends.indptr + np.arange(n + 1)) * float(m.shape[1] + TIE_OVERHEAD)
        chunks = row_chunks(work, min(work[-1] / ROUNDS / CHUNKS, CHUNK_WORK))
        size = min(-(-len(chunks) // ROUNDS), MOST_CHUNKS)
        self.rounds = [chunks[start : start + size] for start in range(0, len(chunks), size)]
        self.roles = np.zeros((size, len(network.relations), settings.k + 1, settings.k + 1), "f")
        self.orders = {
            rows.start: np.argsort(
                -np.diff(self.ends.indptr[rows.start : rows.stop + 1]), kind="stable"
            )
            for rows in chunks
        }

    def run(
        self, alpha: Array, earlier: Estimate | None = None, pooled_sweeps: int = 0
    ) -> Estimate:
        """Sweep until nothing moves: from the start's own rates, or from an `earlier` fit's."""
        settings, k = self.settings, self.settings.k
        self.alpha = alpha if settings.alpha is None else settings.alpha
        self.totals = self._totals(self.beliefs, slice(None))
        self.rates = (
            np.ones((len(self.network.relations), k, k)) if earlier is None else earlier.rates
        )
        if earlier is None:
            self._update_rates(self._sweep(step=0)[0], pooled=pooled_sweeps > 0)
        progress, momentum, damping = Progress(settings.effort.tol), Momentum(), Damping(first=1)
        trace: list[float] = []
        done = 0 if earlier is None else len(earlier.trace)
        while True:
            tried, pooled = self._parameters(), len(trace) < pooled_sweeps
            roles, logs, _ = self._sweep(damping.next_step(self.beliefs.m.copy()))
            trace.append(logs - self._update_rates(roles, pooled))
            self._update_alpha()
            self.threads.swept()
            converged = progress.has_converged(self._matrix, self.rates, self.alpha)
            if converged or done + len(trace) >= settings.effort.max_iter:
                break
            if not pooled:
                result = self._parameters()
                self._shift(momentum.next_point(tried, result, np.ones(len(result))) - result)
        return replace(self._estimate(np.array(trace), converged), movements=progress.movements)

    def _sweep(self, step: float) -> tuple[Array, float, float]:
        """The E step. Returns Σ φ_gh, the ties' part of the trace, and the nodes' of the evidence.

        That last is found only by a `step` of 0.
        """
        k, sides, mean = self.settings.k, self.sides, (self.alpha / self.alpha.sum()).astype("f")
        whole = np.empty((len(self.rates), k + 1, k + 1), np.float32)
        for table, rates, relation in zip(whole, self.rates, self.network.relations, strict=True):
            np.maximum(rates, FLOOR * relation.density, out=table[:k, :k])
            table[k, :k] = mean @ table[:k, :k]
            table[:, k] = table[:, :k] @ mean
        is_turned = [side.relation.directed and not side.incoming for side in sides]
        tables = np.array(
            [
                whole[s.j].T if turned else whole[s.j]
                for s, turned in zip(sides, is_turned, strict=True)
            ]
        )
        offers = (tables[:, :k, :k] * tables[:, k:, :k] ** -0.5).argmax(axis=2).astype(np.uint32)
        peak = np.take_along_axis(tables[:, :k], offers[..., None], 2)[..., 0]
        average = tables[:, :k, k]
        others = np.maximum(average - mean[offers] * peak, 0) / np.maximum(1 - mean[offers], FLOOR)
        peaks = np.dstack([peak, average, others])
        columns = tuple(range(self.mixing.shape[1]))
        counted = np.array([-1 if side.incoming else side.j for side in sides])
        self.roles[:], logs, terms = 0, 0.0, 0.0
        for chunks in self.rounds:
            partners = self.totals[len(sides) : -1, None].astype(np.float32)
            model = Model(
                tables,
                offers,
                peaks,
                (partners @ tables)[:, 0],
                self.weights,
                self.alpha,
                columns,
                counted,
            )
            update = partial(self._update, model, step)
            found = list(self.threads.map(update, list(zip(chunks, self.roles, strict=False))))
            for rows, (own, change, more_logs, more_terms) in zip(chunks, found, strict=True):
                logs, terms = logs + more_logs / 2, terms + more_terms
                if step:
                    self.totals += change
                    for now, new in zip(self._part(rows), own, strict=True):
                        now[:] = new
        # The rest's roles go to the blocks that it stands for.
        roles = self.roles.sum(axis=0)
        roles[:, :k] += roles[:, k:] * (mean[:, None] * whole[:, :k] / whole[:, k:])
        between = roles[:, :k, :k] + roles[:, :k, k:] / whole[:, :k, k:] * mean * whole[:, :k, :k]
        return between.astype(float), logs, terms

    def _update(
        self, model: Model, step: float, chunk: tuple[slice, Array]
    ) -> tuple[Beliefs, Array, float, float]:
        """A chunk's new beliefs, their change to the totals, and its part of `_sweep`'s sums."""
        rows, roles = chunk
        now = self._part(rows)
        own = Beliefs(now.blocks.copy(), now.m.copy(), now.sent.copy())
        told = Beliefs(np.empty(own.sent.shape, np.int32), own.m[:0], np.empty_like(own.sent))
        heard, prior, exposure = np.empty_like(own.sent), np.empty_like(own.m), np.empty_like(own.m)
        shortlists.revise(rows.start, self.ends, self.beliefs, model, own, told)
        shortlists.expose(rows.start, model, own, prior, exposure)
        logs = shortlists.listen(rows.start, self.ends, model, own, told, prior, heard, roles)

        indptr = self.ends.indptr[rows.start : rows.stop + 1]
        weights = self.ends.weights[indptr[0] : indptr[-1]]
        links = indptr - indptr[0], np.arange(len(heard), dtype=np.uint32), weights
        integrals, terms = np.zeros_like(own.m[:0] if step else own.m), 0.0
        posterior = own.m, self.centres[rows], self.mixing[rows], integrals
        shares.update_nodes(
            self.orders[rows.start], links, heard, own.sent, prior, exposure, float(step), posterior
        )
        if not step:
            chances = np.einsum("eg,eg->e", np.repeat(own.m, np.diff(indptr), axis=0), heard)
            arrays = own.m / own.m.sum(axis=1, keepdims=True), self.mixing[rows], integrals, prior
            terms = evidence.node_factors(*(x.astype(float) for x in arrays)).sum()
            terms += (weights * np.log(chances)).sum(dtype=float)
            terms += self._bernoulli_gain(rows, chances)
        return own, self._totals(own, rows) - self._totals(now, rows), logs, terms

    def _bernoulli_gain(self, rows: slice, chances: Array) -> float:
        """Put the evidence on the scale of the fits that visit a small relation's absent ties."""
        visited = np.array([costs.lists_absences(side.relation) for side in self.sides])
        if not visited.any():
            return 0.0
        indptr = self.ends.indptr[rows.start : rows.stop + 1]
        partners, _, sides, weights = (x[indptr[0] : indptr[-1]] for x in self.ends[1:])
        nodes = np.repeat(np.arange(rows.start, rows.stop), np.diff(indptr))
        opposite = np.array([side.opposite for side in self.sides])[sides]
        means = self.theta[sides, nodes] * self.theta[opposite, partners] * chances
        return float((visited[sides] * weights * bernoulli_gain(means)).sum(dtype=float)) / 2

    def _part(self, rows: slice) -> Beliefs:
        ends = slice(self.ends.indptr[rows.start], self.ends.indptr[rows.stop])
        return Beliefs(self.beliefs.blocks[rows], self.beliefs.m[rows], self.beliefs.sent[ends])

    def _totals(self, part: Beliefs, rows: slice) -> Array:
        """Some nodes' Σ θ m on each side, the same as partners there, and Σ m."""
        weights = np.vstack([*self.weights[:, :, rows], np.ones(len(part.m), np.float32)])
        totals = np.zeros((len(weights), self.settings.k + 1))
        shortlists.add_up(part.blocks, part.m, weights, totals)
        return totals

    def _spread(self, totals: Array) -> Array:
        """Give the last entry, which is the rest's, to the blocks that it stands for."""
        return totals[..., :-1] + totals[..., -1:] * self.alpha / self.alpha.sum()

    def _update_rates(self, roles: Array, pooled: bool) -> float:
        """The M step for B. Returns the expected ties."""
        k, totals, expected = self.settings.k, self._spread(self.totals), 0.0
        self.statistics, rates = [], []
        for s, side in ((s, side) for s, side in enumerate(self.sides) if not side.incoming):
            relation = side.relation
            rule = self.settings.rules[side.j]
            itself = np.zeros((k + 1, k + 1))
            shortlists.add_up_squares(
                self.beliefs.blocks, self.beliefs.m, self.weights[:, s].prod(axis=0), itself
            )
            ties = roles[side.j]
            pairs = np.maximum(np.outer(totals[s], totals[len(self.sides) + s]) - itself[:k, :k], 0)
            if not relation.directed:
                ties, pairs = (ties + ties.T) / 2, (pairs + pairs.T) / 2
            seen, exposed = ties, pairs
            if rule.form == "full" and not pooled:
                seen, exposed = blocks.shrink(ties, pairs, relation.symmetry, adapt=True)
            elif rule.form == "full":
                rule = replace(rule, form="assortative")
            cap = (
                np.inf
                if self.settings.degree_correction and not rule.rho
                else blocks.rate_cap(relation, rule)
            )
            rates.append(blocks.estimate_rates(seen, exposed, rule, cap))
            self.statistics.append((ties, pairs))
            expected += np.vdot(rates[-1], pairs) / relation.ends
        self.rates = np.array(rates)
        return float(expected)

    def _update_alpha(self) -> None:
        if self.settings.alpha is not None:
            return
        sizes, total = self._spread(self.totals[-1]) + PSEUDO_NODES, self.alpha.sum()
        mean = sizes / sizes.sum()
        self.alpha = mean * estimate_total(self._mixing(total, mean @ mean), 1 - mean @ mean)

    def _mixing(self, total: float, sameness: float) -> Array:
        """Σ_g E π_g (1 − π_g), as (n, 1). Two roles within the rest differ as under the prior."""
        differ = total * (1 - sameness) / (total + 1)
        rest = self.beliefs.m[:, -1:] - self.mixing[:, -1:]
        return self.mixing @ np.ones((self.mixing.shape[1], 1), np.float32) + np.float32(
            differ
        ) * np.maximum(rest, 0)

    def _parameters(self) -> Array:
        """For the momentum: the logs of α₀, and of the mean rates within and between blocks."""
        mean, within = self.alpha / self.alpha.sum(), np.diagonal(self.rates, axis1=1, axis2=2)
        between = mean @ self.rates @ mean - within @ mean**2
        return np.log(np.maximum([self.alpha.sum(), *within @ mean**2, *between], 1e-300))

    def _shift(self, change: Array) -> None:
        factors = np.exp(change)
        self.alpha = self.alpha * (factors[0] if self.settings.alpha is None else 1)
        for j, (within, between) in enumerate(factors[1:].reshape(2, -1).T):
            if self.settings.rules[j].is_learned:
                diagonal = np.diag(self.rates[j]) * within
                self.rates[j] *= between
                np.fill_diagonal(self.rates[j], diagonal)

    def _matrix(self) -> sparse.csr_array:
        """The memberships, with the rest as column k."""
        (lists, m, _), n = self.beliefs, self.network.n
        indptr = np.arange(0, m.size + 1, m.shape[1])
        return sparse.csr_array((m.flatten(), lists.flatten(), indptr), (n, self.settings.k + 1))

    def _estimate(self, trace: Array, converged: bool) -> Estimate:
        network, settings, (lists, m, _) = self.network, self.settings, self.beliefs
        mean, (_, logs, terms) = self.alpha / self.alpha.sum(), self._sweep(step=0)
        total, free, theta = terms - logs, [], None
        for relation, rule, rates, (ties, pairs) in zip(
            network.relations, settings.rules, self.rates, self.statistics, strict=True
        ):
            total += (
                evidence.rate_factor(relation, rule, ties, pairs, settings.k)
                - np.vdot(rates, pairs) / relation.ends
            )
            free.append(evidence.free_in(relation, rule, ties, pairs, settings.k))
        if settings.alpha is None:
            total += evidence.alpha_factor(self._spread(self.totals[-1]))
        if settings.degree_correction:
            theta = np.empty((len(self.rates), 2, network.n))
            for side, values in zip(self.sides, self.theta, strict=True):
                theta[side.j, int(side.incoming) :] = values
                total += propensities.log_evidence(side.degrees, values, side.shape)

        busy = np.diff(self.ends.indptr) >= m.shape[1]
        crowded = bool(m[busy, -1].sum() > CROWDED * network.n)
        mixing = self._mixing(self.alpha.sum(), mean @ mean)
        del self.ends, self.beliefs  # To make room.
        gamma = np.empty((network.n, settings.k))
        for rows in batches(network.n, settings.k):
            own, kept = lists[rows, :-1], m[rows] / m[rows].sum(axis=1, keepdims=True, dtype=float)
            gamma[rows] = np.outer(kept[:, -1] / np.maximum(1 - mean[own].sum(axis=1), 1e-12), mean)
            np.put_along_axis(gamma[rows], own, kept[:, :-1], axis=1)
            gamma[rows] *= evidence.dirichlet_weight(kept, mixing[rows])[:, None]
        families = tuple(relation.family for relation in network.relations)
        estimate = Estimate(
            SPARSE, gamma, self.alpha, self.rates, families, theta, trace, converged
        )
        return replace(estimate, coarse=crowded, evidence=float(total), free_rates=tuple(free))


def _ends_of(network: Network, sides: list[Side]) -> Ends:
    """A node's partners on one side have it on the opposite one, and both lists are in order."""
    counts = np.array([np.diff(side.ties.indptr) for side in sides])
    indptr = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
    starts, size = indptr[:-1] + counts.cumsum(axis=0) - counts, indptr[-1]
    ends = Ends(
        indptr,
        np.empty(size, np.uint32),
        np.empty(size, np.uint32),
        np.empty(size, np.uint16),
        np.empty(size, np.float32),
    )
    for s, side in enumerate(sides):
        ties = side.ties
        shortlists.place_ends(
            s, ties.indptr, ties.indices, ties.data, starts[s], starts[side.opposite].copy(), ends
        )
    return ends

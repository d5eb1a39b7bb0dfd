"""Belief propagation over a whole network: the sweeps, and the sums that the M step needs."""

from functools import partial
from typing import Self

import numpy as np

from nx_mmsb import _kernels as kernels
from nx_mmsb._compute.threads import row_chunks
from nx_mmsb._engines.sparse.finish.lists import Lists
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._kernels import LANES, Record, padded
from nx_mmsb._types import Array

#: A chunk has at least so many ends. A node is like an end for each place in a row.
CHUNK = 16_000
#: A sweep has at least this many rounds before any has several chunks, and a round at most so many.
ROUNDS, MOST_CHUNKS = 8, 16


class Model(Record):
    """The links' likelihoods, and the ties that a node would expect."""


class History(Record):
    """What joins a node's periods."""

    @classmethod
    def blank(cls, keeps: Array, m: Array) -> Self:
        found = ("bayes_factors", "if_fresh", "means", "mixing")
        return cls(keeps=keeps, **{name: np.ones_like(m) for name in found})


class Messages:
    """The nodes take turns, and each reads the newest of the others' messages.

    On a large network a sweep is cut into *rounds* of several chunks, which can run at once. Those
    see each other's messages only in the next round, however many threads there are.
    """

    def __init__(self, parameters: Parameters, m: Array) -> None:
        self.parameters, network, self.k = parameters, parameters.network, parameters.k
        self.kinds, self.links = parameters.prepared.links(parameters.treatments)
        self._incoming = np.array([kind.side.incoming for kind in self.kinds])
        #: By relation and kind, a link's part in the expected ties, and in the expected pairs.
        self._parts = np.zeros((2, len(network.relations), len(self.kinds)))
        for i, (side, level, _, _) in enumerate(self.kinds):
            value = parameters.treatments[side.j].level_values[level]
            self._parts[:, side.j, i] = side.relation.ends * np.array([value, 1])
        self.layout = parameters.prepared.layout
        n, indptr = network.n, self.links.indptr[:: len(self.kinds)]
        self.heads = np.arange(n + 1)
        if network.gaps is not None:
            self.heads = np.append(np.flatnonzero(network.gaps == 0), n)
        self.lists = Lists(m, self.links, self.heads, parameters.modes)
        frozen = parameters.settings.start.frozen
        self.moving = np.ones(n, np.float32) if frozen is None else np.float32(1) - frozen

        # Each chunk of a round has a copy of the fields, which must not outweigh its work.
        work = indptr[self.heads] + LANES * self.heads
        size = max(CHUNK, len(self.layout.transposed) * self.k, work[-1] / ROUNDS**2 / MOST_CHUNKS)
        chunks = row_chunks(work, size)
        at_once = int(np.clip(len(chunks) // ROUNDS, 1, MOST_CHUNKS))
        self.rounds = [chunks[i : i + at_once] for i in range(0, len(chunks), at_once)]
        self.set_pairs()

    def set_pairs(self) -> None:
        """Take the parameters' θ and η."""
        parameters = self.parameters
        self.observed = self.pairs = parameters.observed_pairs()
        if parameters.visited:  # Pairs that are visited add nothing to the exposure.
            counted = [[side.j not in parameters.visited] for side in parameters.sides]
            self.pairs = self.pairs.replace(theta=self.pairs.theta * counted)

    def tally(self) -> list[Array]:
        """By relation, the expected pairs Σ w_pq θ_p θ_q m_p m_q′, without visiting them."""
        k, sides, layout = self.k, self.parameters.sides, self.layout
        is_sending = ~self._incoming[: len(sides)]
        totals = np.zeros((len(layout.transposed), k + 1))
        wrong = np.zeros((len(sides), k + 1, k + 1))
        kernels.tally(self.lists.beliefs, self.observed, is_sending, totals, wrong)
        senders, receivers = self.lists.means[[0, -1]]
        self.totals = [
            _spread(totals[own], senders if side.incoming else receivers)
            for side, own in zip(sides, layout.totals, strict=True)
        ]
        pairs = []
        for s in np.flatnonzero(is_sending).tolist():
            facing = layout.transposed[layout.totals[s]] - layout.totals[s].start
            whole = self.totals[sides[s].opposite].T @ self.totals[s][facing]
            whole /= sides[s].relation.retention  # Both factors have it.
            whole += _spread(_spread(wrong[s].T, receivers).T, senders).T
            pairs.append(np.maximum(whole, 0))
        return pairs

    def sweep(
        self,
        step: Array | float,
        history: History | None = None,
        integrals: Array | None = None,
        chances: Array | None = None,
    ) -> tuple[Array, float, float]:
        """The E step, after `tally`. Returns Σ φ_gh by kind of link, and the kernel's `logs`."""
        b, model, k = self.lists.beliefs, self._model(), self.k
        steps = (self.moving * step).astype(np.float32)
        roles = np.zeros((len(self.rounds[0]), len(self.kinds), k + 1, k + 1))

        def own_rows(nodes: slice) -> list[Array]:
            first, stop = self.heads[nodes.start], self.heads[nodes.stop]
            rows, ends = (slice(x[first], x[stop]) for x in (b.rows, b.offsets))
            return [b.m[rows], b.messages[ends]]

        def update(chunks: list[slice], slot: int) -> tuple[list[Array], Array, Array]:
            nodes, is_alone = chunks[slot], len(chunks) == 1
            new = own_rows(nodes) if is_alone else [np.empty_like(x) for x in own_rows(nodes)]
            own = model if is_alone else model.replace(fields=model.fields.copy())
            sums = roles[slot].reshape(-1, k + 1), np.empty(2), integrals, chances
            kernels.sweep(b, self.pairs, own, history, nodes.start, nodes.stop, steps, *new, *sums)
            return new, own.fields, sums[1]

        logs = np.zeros(2)
        for chunks in self.rounds:
            found = list(self.parameters.threads.map(partial(update, chunks), range(len(chunks))))
            logs += sum(sums for _, _, sums in found)
            if len(chunks) > 1:
                model.fields[:] += sum(fields - model.fields for _, fields, _ in found)
                for nodes, (new, _, _) in zip(chunks, found, strict=True):
                    m, messages = own_rows(nodes)
                    m[:], messages[:] = new
        tables = model.tables.reshape(len(self.kinds), k + 1, -1)[:, :k, :k]
        own, other = self._means()
        counts = np.maximum(_spread(_spread(roles.sum(axis=0), own).swapaxes(1, 2), other), 0)
        counts *= tables.swapaxes(1, 2)
        counts[self._incoming] = counts[self._incoming].swapaxes(1, 2)
        return counts, logs[0] + self._offset, logs[1] + 2 * self._offset

    def by_relation(self, roles: Array, pairs: list[Array]) -> tuple[list[Array], list[Array]]:
        """The expected ties and pairs. Where every pair is a link, the links' roles give both."""
        ties, visited = np.tensordot(self._parts, roles, 1)
        listed = self.parameters.visited
        return list(ties), [visited[j] if j in listed else among for j, among in enumerate(pairs)]

    def _means(self) -> tuple[Array, Array]:
        """By kind, the prior's mean at a link's own end and at the other: (kinds, 1, k)."""
        ends = self.lists.means[[0, -1], None]
        return ends[1 * self._incoming], ends[1 - self._incoming]

    def revise(self, prior: Array, alpha: Array) -> None:
        """Let each node list the blocks that it has most use for."""
        self.lists.adopt(self._revised(prior), prior, alpha)

    def _revised(self, prior: Array) -> Array:
        b, model = self.lists.beliefs, self._model()
        revised = np.empty((b.n_rows + b.nodes, LANES), np.uint32)
        self.parameters.threads.each(
            lambda x: kernels.revise(b, self.pairs, model, x.start, x.stop, prior, revised),
            [nodes for chunks in self.rounds for nodes in chunks],
        )
        return revised

    def _model(self) -> Model:
        k, parameters = self.k, self.parameters
        tables = np.zeros((len(self.kinds), k + 1, padded(k + 1)), np.float32)
        given = zip(parameters.treatments, parameters.rates, parameters.families, strict=True)
        by_level, offsets = zip(*(x.tables(B, family) for x, B, family in given), strict=True)
        self._offset = sum(offsets)
        for (side, level, _, _), table in zip(self.kinds, tables, strict=True):
            table[:k, :k] = by_level[side.j][level] if side.incoming else by_level[side.j][level].T
        own, other = (means.astype("f") for means in self._means())
        tables[:, k:, :k] = other @ tables[:, :k, :k]
        tables[:, :, k : k + 1] = tables[:, :, :k] @ own.swapaxes(1, 2)
        fields = [totals.astype("f") @ tables[s, :k] for s, totals in enumerate(self.totals)]
        return Model(tables=tables.reshape(-1, tables.shape[2]), fields=np.vstack(fields))


def _spread(loadings: Array, mean: Array) -> Array:
    """Give the last column, which is block k's, to the blocks that it is the average of."""
    return loadings[..., :-1] + loadings[..., -1:] * mean

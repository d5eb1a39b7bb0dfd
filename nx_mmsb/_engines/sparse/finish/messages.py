"""Belief propagation over a whole network: the sweeps, and the sums that the M step needs."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nx_mmsb._compute.lanes import LANES
from nx_mmsb._compute.sides import NONE
from nx_mmsb._compute.threads import row_chunks
from nx_mmsb._engines.sparse.finish.links import kinds_of, links_of
from nx_mmsb._engines.sparse.finish.lists import Lists
from nx_mmsb._engines.sparse.kernels import histories, lists, sweep
from nx_mmsb._engines.sparse.kernels.arrays import Inbox, Model, Outbox
from nx_mmsb._engines.sparse.kernels.histories import History
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._types import Array

Value = TypeVar("Value")

#: A chunk has at least so many ends. A node is like an end for each place in a row.
CHUNK = 16_000
#: A sweep has at least this many rounds before any has several chunks, and a round at most so many.
ROUNDS, MOST_CHUNKS = 8, 16
NO_ROWS = np.empty((0, LANES), np.float32)


class Messages:
    """The nodes take turns, and each hears the newest of what the others have said.

    On a large network a sweep is cut into *rounds* of several chunks, which can run at once. Those
    hear each other only in the next round, however many threads there are.
    """

    def __init__(self, parameters: Parameters, m: Array) -> None:
        self.parameters, network, self.k = parameters, parameters.network, parameters.k
        self.kinds = kinds_of(parameters.sides, parameters.treatments)
        self._incoming = np.array([kind.side.incoming for kind in self.kinds])
        #: By relation and kind, a link's part in the expected ties, and in the expected pairs.
        self._parts = np.zeros((2, len(network.relations), len(self.kinds)))
        for i, (side, level, _, _) in enumerate(self.kinds):
            value = parameters.treatments[side.j].level_values[level]
            self._parts[:, side.j, i] = side.relation.ends * np.array([value, 1])
        self.links, self.layout = links_of(self.kinds), parameters.layout
        n, indptr = network.n, self.links.indptr[:: len(self.kinds)]
        self.heads = np.arange(n + 1)
        if network.gaps is not None:
            self.heads = np.append(np.flatnonzero(network.gaps == 0), n)
        self.lists = Lists(m, np.diff(indptr), self.heads, parameters.modes)
        frozen = parameters.settings.start.frozen
        self.moving = np.ones(n, np.float32) if frozen is None else np.float32(1) - frozen

        # Each chunk of a round has a copy of the fields, which must not outweigh its work.
        work = indptr[self.heads] + LANES * self.heads
        size = max(CHUNK, len(self.layout.mirror) * self.k, work[-1] / ROUNDS**2 / MOST_CHUNKS)
        chunks = row_chunks(work, size)
        at_once = int(np.clip(len(chunks) // ROUNDS, 1, MOST_CHUNKS))
        self.rounds = [chunks[i : i + at_once] for i in range(0, len(chunks), at_once)]
        self.set_pairs()
        self._make_room()

    def set_pairs(self) -> None:
        """Take the parameters' θ and η."""
        parameters = self.parameters
        self.observed = self.pairs = parameters.observed_pairs()
        if parameters.listed:  # Pairs that are visited add nothing to the exposure.
            self.pairs = self.pairs._replace(theta=self.pairs.theta.copy())
            self.pairs.theta[0, [side.j in parameters.listed for side in parameters.sides]] = 0

    def tally(self) -> list[Array]:
        """By relation, the expected pairs Σ w_pq θ_p θ_q m_p m_q′, without visiting them."""
        k, sides, layout = self.k, self.parameters.sides, self.layout
        sending = np.array([s for s, side in enumerate(sides) if not side.incoming])
        totals, wrong = np.zeros((len(layout.mirror), k + 1)), np.zeros((len(sides), k + 1, k + 1))
        sweep.tally(k, sending, self.observed, self.lists.b, totals, wrong.reshape(-1, k + 1))
        senders, receivers = self.lists.means[[0, -1]]
        self.totals = [
            _spread(totals[own], senders if side.incoming else receivers)
            for side, own in zip(sides, layout.totals, strict=True)
        ]
        pairs = []
        for s in sending:
            facing = layout.mirror[layout.totals[s]] - layout.totals[s].start
            whole = self.totals[sides[s].opposite].T @ self.totals[s][facing]
            whole /= sides[s].relation.coverage  # Both factors have it.
            whole += _spread(_spread(wrong[s].T, receivers).T, senders).T
            pairs.append(np.maximum(whole, 0))
        return pairs

    def sweep(
        self,
        step: Array | float,
        history: History | None = None,
        integrals: Array = NO_ROWS,
        chances: Array = NONE,
    ) -> tuple[Array, float, float]:
        """The E step, after `tally`. Returns Σ φ_gh by kind of link, and `sweep.sweep`'s sums."""
        b, model, k = self.lists.b, self._model(), self.k
        steps = (self.moving * step).astype(np.float32)
        roles = np.zeros((len(self.boxes), len(self.kinds), k + 1, k + 1))

        def update(slot: int, nodes: slice, is_alone: bool) -> tuple[Outbox, Array, Array]:
            first, stop = self.heads[nodes.start], self.heads[nodes.stop]
            parts = b.m[b.rows[first] : b.rows[stop]], b.sent[b.letters[first] : b.letters[stop]]
            m, sent = parts if is_alone else map(np.empty_like, parts)
            own = model if is_alone else model._replace(fields=model.fields.copy())
            counts = roles[slot].reshape(-1, k + 1)
            out = Outbox(b.rows[first], b.letters[first], m, sent, counts, integrals, chances)
            given = self.links, self.pairs, own, b, self.boxes[slot]
            sums = sweep.sweep(nodes.start, nodes.stop, *given, out, steps, history)
            return out, own.fields, np.array(sums)

        logs = np.zeros(2)
        for chunks in self.rounds:
            found = self._at_once(update, chunks)
            logs += sum(sums for _, _, sums in found)
            if len(chunks) > 1:
                model.fields[:] += sum(fields - model.fields for _, fields, _ in found)
                for out, _, _ in found:
                    b.m[out.first_row :][: len(out.m)] = out.m
                    b.sent[out.first_letter :][: len(out.sent)] = out.sent
        tables = model.tables.reshape(len(self.kinds), k + 1, -1)[:, :k, :k]
        own, other = self._means()
        counts = np.maximum(_spread(_spread(roles.sum(axis=0), own).swapaxes(1, 2), other), 0)
        counts *= tables.swapaxes(1, 2)
        counts[self._incoming] = counts[self._incoming].swapaxes(1, 2)
        return counts, logs[0] + self._offset, logs[1] + 2 * self._offset

    def by_relation(self, roles: Array, pairs: list[Array]) -> tuple[list[Array], list[Array]]:
        """The expected ties and pairs. Where every pair is a link, the links' roles give both."""
        ties, visited = np.tensordot(self._parts, roles, 1)
        listed = self.parameters.listed
        return list(ties), [visited[j] if j in listed else among for j, among in enumerate(pairs)]

    def _means(self) -> tuple[Array, Array]:
        """By kind, the prior's mean at a link's own end and at the other: (kinds, 1, k)."""
        ends = self.lists.means[[0, -1], None]
        return ends[1 * self._incoming], ends[1 - self._incoming]

    def revise(self, prior: Array, alpha: Array) -> None:
        """Let each node list the blocks that it has most use for."""
        model = self._model()
        self.lists.make_room()

        def choose(slot: int, nodes: slice, _: bool) -> None:
            given = self.links, self.pairs, model, self.lists.b, self.boxes[slot]
            claims = np.empty(model.tables.shape[1], np.float32)
            revised = self.lists.revised.reshape(-1)
            lists.revise(nodes.start, nodes.stop, *given, prior, claims, revised)

        for chunks in self.rounds:
            self._at_once(choose, chunks)
        self.lists.adopt(prior, alpha)
        self._make_room()

    def _at_once(
        self, work: Callable[[int, slice, bool], Value], chunks: list[slice]
    ) -> list[Value]:
        threads = self.parameters.threads
        return list(threads.map(lambda i: work(i, chunks[i], len(chunks) == 1), range(len(chunks))))

    def _model(self) -> Model:
        k, parameters = self.k, self.parameters
        tables = np.zeros((len(self.kinds), k + 1, (k // LANES + 1) * LANES), np.float32)
        given = zip(parameters.treatments, parameters.rates, parameters.families, strict=True)
        by_level, offsets = zip(*(x.tables(B, family) for x, B, family in given), strict=True)
        self._offset = sum(offsets)
        for (side, level, _, _), table in zip(self.kinds, tables, strict=True):
            table[:k, :k] = by_level[side.j][level] if side.incoming else by_level[side.j][level].T
        own, other = (means.astype("f") for means in self._means())
        tables[:, k:, :k] = other @ tables[:, :k, :k]
        tables[:, :, k : k + 1] = tables[:, :, :k] @ own.swapaxes(1, 2)
        fields = [
            totals.astype("f") @ table[:k]
            for totals, table in zip(self.totals, tables, strict=False)
        ]
        return Model(k, tables.reshape(-1, tables.shape[2]), np.vstack(fields), self.heads)

    def _make_room(self) -> None:
        """An inbox for each chunk of a round, large enough for any node."""
        heads, sources = self.heads, len(self.kinds) * (self.k + 1)
        ends, periods = np.diff(self.links.indptr[heads * len(self.kinds)]), np.diff(heads)
        others = np.diff(self.pairs.corrections[0][heads * len(self.parameters.sides)])
        lines, widest = int((ends + periods).max()), int(self.lists.widths.max())
        entries = sources + (int((ends + others).max()) + 2) * widest * LANES
        points = periods.max(), histories.LATER + 1, histories.POINTS, LANES
        self.boxes = [
            Inbox(
                lines=np.full(lines + 1, sources, np.int64),
                sources=np.arange(entries, dtype=np.uint32),
                amounts=np.empty(entries, np.float32),
                by_source=np.empty((sources, LANES), np.float32),
                heard=np.empty((lines * widest, LANES), np.float32),
                ratios=np.empty((lines * widest, LANES), np.float32),
                points=np.empty(points, np.float32),
            )
            for _ in self.rounds[0]
        ]


def _spread(amounts: Array, mean: Array) -> Array:
    """Give the last column, which is block k's, to the blocks that it is the average of."""
    return amounts[..., :-1] + amounts[..., -1:] * mean

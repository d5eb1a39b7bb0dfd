"""Belief propagation over a whole network: the nodes' lists of blocks, the sweeps, and their sums.

Merging blocks keeps a Dirichlet a Dirichlet. So a node can treat all the blocks that it has no use
for as one, the *rest*, whose share is spread over them in proportion to α.
"""

from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np

from nx_mmsb import _kernels as kernels
from nx_mmsb._compute.workers import row_chunks
from nx_mmsb._engines.layouts import Links
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._kernels import ENOUGH_ROLES, LANES, SMALL, Record, padded, relist, upper_halves
from nx_mmsb._model import Mode
from nx_mmsb._model.batches import batches
from nx_mmsb._types import Array

#: More rows of messages than this, which is 256 MiB, are kept in half the precision.
MOST_EXACT = 2**23
#: A chunk has at least so many ends. A node is like an end for each place in a row.
CHUNK = 16_000
#: A sweep has at least this many rounds before any has several chunks, and a round at most so many.
ROUNDS, MOST_CHUNKS = 8, 16


class Beliefs(Record):
    """The arrays of `Lists`, as the kernels take them."""


class Lists:
    """Owns the `Beliefs`, and does whatever is done to all of them at once."""

    def __init__(self, m: Array, links: Links, heads: Array, own_modes: list[Mode]) -> None:
        """Start at the memberships m. Over time, `heads` has the first of each node's periods."""
        self.k, self.links, self.heads, self.modes = m.shape[1], links, heads, own_modes
        self.periods, ends = np.diff(heads), links.degrees
        by_node = m[heads[:-1]] if len(heads) <= len(m) else m
        self._lay_out(*_first_lists(by_node, np.add.reduceat(ends, heads[:-1])))
        self.m = shares = self._at_blocks(m)
        shares[self.rows[:-1], 0] = self.k >= LANES and np.maximum(1 - self.by_node(shares), SMALL)
        packed = upper_halves(shares) if self.offsets[-1] > MOST_EXACT else shares
        self.messages = _grown(np.empty((0, LANES), packed.dtype), self.offsets[-1])
        for nodes in batches(len(m), int(len(self.messages) / len(m) + 1) * LANES):
            rows = slice(self.offsets[nodes.start], self.offsets[nodes.stop])
            sources = _runs(*(np.repeat(x[nodes], ends[nodes]) for x in (self.rows, self.widths)))
            np.take(packed, sources, axis=0, out=self.messages[rows], mode="clip")
        blank = (np.zeros_like(shares) for _ in range(4))
        self.rest_loadings, self.prior, self.peaks, self.mixing = blank
        self.beliefs = self._as_record()

    def _as_record(self) -> Beliefs:
        halves = self.messages.view(np.uint16)
        return Beliefs(**vars(self) | {"messages": halves, "widest": self.widths.max()})

    def _lay_out(self, widths: Array, blocks: Array) -> None:
        """Take new lists, which are by node and serve all of its periods."""
        self.widths = np.repeat(widths, self.periods)
        self.rows = np.append(0, self.widths.cumsum())
        self.offsets = np.append(0, (self.widths * self.links.degrees).cumsum())
        self.blocks = blocks[_runs(np.repeat(widths.cumsum() - widths, self.periods), self.widths)]
        self.owners = np.repeat(np.arange(len(self.widths), dtype=np.int32), self.widths)

    def by_node(self, values: Array) -> Array:
        """The sum over each node's places."""
        sums = np.einsum("ri->r", values, dtype=float)
        return sums if len(sums) == len(self.widths) else np.bincount(self.owners, sums)

    def _at_blocks(self, table: Array, rows: Array | None = None) -> Array:
        """A table's listed entries, and 0 in other places. It has a row for each node, or one."""
        if len(table) == 1:
            return np.append(table, table.dtype.type(0))[self.blocks]
        owners = self.owners if rows is None else rows[self.owners]
        return table[owners[:, None], np.minimum(self.blocks, self.k - 1)] * (self.blocks < self.k)

    def set_prior(self, prior: Array, alpha: Array) -> None:
        """`prior` has a row for each node or one for all, and `alpha` a row for each mode."""
        firsts = self.rows[:-1]
        self.means = np.atleast_2d(alpha) / np.atleast_2d(alpha).sum(axis=1, keepdims=True)
        self.prior[:] = self._at_blocks(prior)
        if self.k < LANES:
            return
        means, numbers = self.means.astype(np.float32), self.mode_numbers
        self.rest_loadings[:] = self._at_blocks(means, numbers)
        left = means.sum(axis=1, dtype=float)[numbers] - self.by_node(self.rest_loadings)
        scale = (left > SMALL) / np.maximum(left, SMALL)
        alike = (self.means**2).sum(axis=1)[numbers] - self.by_node(self.rest_loadings**2)
        rest = prior.sum(axis=1, dtype=float) - self.by_node(self.prior)
        self.rest_loadings[:] *= -scale.astype(np.float32)[self.owners, None]
        self.rest_loadings[firsts, 0] = np.maximum(scale - 1, 0)
        self.prior[firsts, 0] = (left > SMALL) * np.maximum(rest, SMALL)
        #: How likely two roles within the rest are to differ, under the prior.
        self.variety = np.clip(1 - alike * scale**2, 0, 1) * rest / (rest + 1)

    @property
    def mode_numbers(self) -> Array:
        numbers = np.zeros(len(self.widths), np.int8)
        for i, mode in enumerate(self.modes):
            numbers[mode.rows] = i
        return numbers

    def gini_simpson(self, m: Array | None = None, mixing: Array | None = None) -> Array:
        """For each node Σ_g E π_g (1 − π_g), the chance that two of its roles differ."""
        m, mixing = (self.m, self.mixing) if m is None or mixing is None else (m, mixing)
        if self.k < LANES:
            return self.by_node(mixing)
        both_in_rest = np.maximum(m[self.rows[:-1], 0] - mixing[self.rows[:-1], 0], 0)
        return self.by_node(mixing) + both_in_rest * self.variety

    def sizes(self, nodes: Array, mode: int) -> Array:
        """Σ m over some nodes of one mode, which a mask picks."""
        sums = np.zeros(self.k + 1)
        for rows in batches(len(self.m), LANES):
            owners = self.owners[rows]
            loadings = self.m[rows] + self.m[self.rows[owners], :1] * self.rest_loadings[rows]
            loadings *= nodes[owners, None]
            sums += np.bincount(self.blocks[rows].ravel(), loadings.ravel(), self.k + 1)
        return np.maximum(sums[:-1] + sums[-1] * self.means[mode], 0)

    def dense(
        self, shares: Array | None = None, dtype: type = np.float32, nodes: Array | None = None
    ) -> Array:
        """The memberships, or other shares, with a column for every block: of all or some nodes."""
        nodes = np.arange(len(self.widths)) if nodes is None else nodes
        shares, firsts = self.m if shares is None else shares, self.rows[nodes]
        if self.k < LANES:
            return shares[firsts, 1 : self.k + 1].astype(dtype)
        whole: Array = self.means.astype(dtype)[self.mode_numbers[nodes]]
        whole *= (shares[firsts, 0] * (1 + self.rest_loadings[firsts, 0]))[:, None]
        for part in batches(len(nodes), LANES):
            widths = self.widths[nodes[part]]
            rows = _runs(firsts[part], widths)
            used = (blocks := self.blocks[rows]) < self.k
            owners = np.repeat(np.repeat(np.arange(len(widths)), widths), used.sum(axis=1))
            whole[part][owners, blocks[used]] = shares[rows][used]
        return whole

    def rectangles(self) -> Iterator[Array]:
        """The rows of some nodes at a time, whose lists are equally long, as (nodes, width)."""
        for width in np.unique(self.widths):
            firsts = self.rows[:-1][self.widths == width]
            for part in batches(len(firsts), width * LANES * LANES):
                yield firsts[part, None] + np.arange(width)

    def adopt(self, revised: Array, prior: Array, alpha: Array) -> None:
        """Take the lists that `revise` made. A new block's share comes out of the rest's."""
        del self.beliefs
        before, old_blocks = self.widths, self.blocks
        firsts = self.rows[self.heads[:-1]] + np.arange(len(self.periods))
        widths = before[self.heads[:-1]]
        widths = widths + (revised[firsts + widths] < self.k).any(axis=1)
        self._lay_out(widths, revised[_runs(firsts, widths)])
        stayed, kept = _runs(self.rows[:-1], before), np.zeros(self.blocks.shape, np.float32)
        kept[stayed] = (self.blocks[stayed] == old_blocks) & (old_blocks < self.k)
        del revised, old_blocks
        for name in ("rest_loadings", "prior", "m", "peaks", "mixing", "messages"):
            rows = self.offsets[-1] if name == "messages" else self.rows[-1]
            setattr(self, name, _grown(getattr(self, name), rows))
        self.peaks[stayed] = self.peaks[: len(stayed)].copy()
        self.set_prior(prior, alpha)
        parts = self.prior * (1 - kept)
        parts /= np.maximum(self.by_node(parts), SMALL**2).astype("f")[self.owners, None]
        for shares, counts in ((self.m, np.ones_like(before)), (self.messages, self.links.degrees)):
            relist(shares.view(np.uint16), self.widths, before, counts, kept, parts)
        self.beliefs = self._as_record()


def _grown(array: Array, rows: int) -> Array:
    """With more rows, of zeros. A copy would double the memory, and unwritten rows take none."""
    room = array if array.base is None else array.base
    if len(room) < rows:
        room = np.zeros((rows + rows // 2, LANES), array.dtype)
        room[: len(array)] = array
    return room[:rows]


def _first_lists(m: Array, ends: Array) -> tuple[Array, Array]:
    """Each node's number of rows, and the rows. They hold the largest shares of its membership."""
    n, k = m.shape
    if k < LANES:
        row = np.array([k, *range(k), *[k] * LANES][:LANES], np.uint32)
        return np.ones(n, np.int64), np.tile(row, (n, 1))
    widths, lists = [], []
    for rows in batches(n, k):
        floor = m[rows].min(axis=1) + ENOUGH_ROLES / np.maximum(ends[rows], 1)
        wanted = np.minimum((m[rows] > floor[:, None]).sum(axis=1), ends[rows])
        widths.append(np.minimum(wanted, k - 1) // LANES + 1)
        places = np.arange(widths[-1].max() * LANES)
        ranked = np.full((len(wanted), len(places)), k, np.uint32)
        count = min(len(places) - 1, k)
        top = np.argpartition(-m[rows], count - 1, axis=1)[:, :count]
        order = np.argsort(-np.take_along_axis(m[rows], top, axis=1), kind="stable")
        ranked[:, 1 : count + 1] = np.take_along_axis(top, order, axis=1)
        lists.append(ranked[places < widths[-1][:, None] * LANES])
    return np.concatenate(widths), np.concatenate(lists).reshape(-1, LANES)


def _runs(firsts: Array, lengths: Array) -> Array:
    """The numbers from each of the `firsts` on, so many of them."""
    return np.repeat(firsts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())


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

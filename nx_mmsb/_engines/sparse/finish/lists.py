"""Each node's list of blocks, and going between lists and arrays with a column for every block.

Merging blocks keeps a Dirichlet a Dirichlet. So a node can treat all the blocks that it has no use
for as one, the *rest*, whose share is spread over them in proportion to α.
"""

from collections.abc import Iterator

import numpy as np

from nx_mmsb._engines.sparse.finish.links import Links
from nx_mmsb._kernels import ENOUGH_ROLES, LANES, SMALL, Record, relist, upper_halves
from nx_mmsb._model import Mode
from nx_mmsb._model.batches import batches
from nx_mmsb._types import Array

#: More rows of messages than this, which is 256 MiB, are kept in half the precision.
MOST_EXACT = 2**23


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

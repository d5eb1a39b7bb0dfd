"""Sums over the observed pairs, in the form that the kernels of the finish and the sampler read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nx_mmsb._compute.sides import Side
from nx_mmsb._model.covariates.pair_sums import PairWeights
from nx_mmsb._types import Array

Csr = tuple[Array, Array, Array]  # indptr, indices and data.


class Pairs(NamedTuple):
    """`PairWeights`, as each node sees them.

    A *layer* is one side of one replicate. There a node adds itself to the totals that its cell
    `writes`, and learns of its partners from those that it `reads`. Without pair covariates or
    periods, a layer has one total.
    """

    theta: Array  # (2, sides, n): a node's θ on each side, and its θ as a partner there.
    layer_sides: Array
    cells: Array  # (layers, n): each node's row of the next two. That of an absent node is empty.
    reads: Csr
    writes: Csr
    #: By node × sides + side, the partners that the totals get wrong, such as the node itself.
    corrections: Csr


class Pattern:
    """Where a list of entries goes in a CSR matrix."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.order = np.argsort(rows, kind="stable").astype(np.uint32)
        self.indptr = np.append(0, np.bincount(rows, minlength=size).cumsum()).astype(np.int64)
        self.indices = columns[self.order].astype(np.uint32)

    def filled(self, values: Sequence[Array]) -> Csr:
        return self.indptr, self.indices, np.concatenate(values, dtype=float)[self.order]


class PairLayout:
    """Makes the `Pairs`, and makes them again when θ or the pairs' weights have changed."""

    def __init__(self, sides: Sequence[Side]) -> None:
        self.sides, n = sides, sides[0].relation.n
        self.layers = [(s, seen) for s, side in enumerate(sides) for seen in side.relation.present]
        cells, rows, columns, mirror, first_cell, totals = [], [], [], [], 1, 0
        for s, present in self.layers:
            sums = sides[s].relation.sums
            cells.append(np.where(present, first_cell + sums.cells, 0))
            rows.append(first_cell + sums.cover.rows)
            columns.append(totals + sums.cover.columns)
            mirror.append(totals + sums.mirror)
            first_cell, totals = first_cell + sums.cover.shape[0], totals + len(sums.mirror)
        #: For each total, the one that faces it.
        self.mirror = np.concatenate(mirror)
        sizes = [len(side.relation.present) * len(side.relation.sums.mirror) for side in sides]
        #: Each side's totals.
        self.totals = [
            slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes), strict=True)
        ]
        self._cells = np.array(cells, np.int32)
        self._writes = Pattern(np.concatenate(rows), np.concatenate(columns), first_cell)
        self._read = self.mirror[self._writes.indices].astype(np.uint32)
        ends = []
        for s, side in enumerate(sides):
            listed = side.relation.sums.corrections
            p, q = (listed.rows, listed.columns)[:: -1 if side.incoming else 1]
            ends.append([p * np.int64(len(sides)) + s, q])
        p, q = np.hstack(ends)
        self._corrections = Pattern(p, q, n * len(sides))

    def at(self, weights: Sequence[PairWeights], theta: Array) -> Pairs:
        """`weights` is by relation, and `theta` by side."""
        sides = self.sides
        writes = self._writes.filled([weights[sides[s].j].U.data for s, _ in self.layers])
        as_partner = [theta[side.opposite] * side.relation.coverage for side in sides]
        return Pairs(
            theta=np.array([theta, as_partner], float),
            layer_sides=np.array([s for s, _ in self.layers], np.int64),
            cells=self._cells,
            reads=(writes[0], self._read, writes[2]),
            writes=writes,
            corrections=self._corrections.filled([weights[side.j].S.data for side in sides]),
        )

    def writer(self, pairs: Pairs) -> sparse.csr_array:
        """The matrix that takes rows by side and node to the totals, with θ as a partner."""
        (indptr, totals, weights), (_, sides, n) = pairs.writes, pairs.theta.shape
        cover = sparse.csr_array((weights, totals, indptr), (len(indptr) - 1, len(self.mirror)))
        rows = pairs.layer_sides[:, None] * n + np.arange(n)
        entries = pairs.theta[1].take(rows).ravel(), (pairs.cells.ravel(), rows.ravel())
        return cover.T @ sparse.csr_array(entries, (cover.shape[0], sides * n))

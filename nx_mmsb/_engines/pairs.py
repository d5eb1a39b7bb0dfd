"""Sums over the observed pairs, in the form that the kernels of the finish and the sampler read."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from nx_mmsb._compute.sides import Side
from nx_mmsb._kernels import Record
from nx_mmsb._model.covariates.pair_sums import PairWeights
from nx_mmsb._types import Array


class Pairs(Record):
    """`PairWeights`, as each node sees them."""


class ByRow:
    """Where a list of entries goes in a CSR matrix."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.order = np.argsort(rows, kind="stable").astype(np.uint32)
        self.indptr = np.append(0, np.bincount(rows, minlength=size).cumsum()).astype(np.int64)
        self.indices = columns[self.order].astype(np.uint32)

    def sorted(self, values: Sequence[Array]) -> Array:
        return np.concatenate(values, dtype=float)[self.order]


class PairLayout:
    """Makes the `Pairs`, and makes them again when θ or the pairs' weights have changed."""

    def __init__(self, sides: Sequence[Side]) -> None:
        self.sides, n = sides, sides[0].relation.n
        self.layers = [(s, seen) for s, side in enumerate(sides) for seen in side.relation.present]
        cells, rows, columns, transposed, first_cell, totals = [], [], [], [], 1, 0
        for s, present in self.layers:
            sums = sides[s].relation.sums
            cells.append(np.where(present, first_cell + sums.cells, 0))
            rows.append(first_cell + sums.cover.rows)
            columns.append(totals + sums.cover.columns)
            transposed.append(totals + sums.transposed)
            first_cell, totals = first_cell + sums.cover.shape[0], totals + len(sums.transposed)
        #: For each total, the one that faces it.
        self.transposed = np.concatenate(transposed)
        sizes = [len(x.relation.present) * len(x.relation.sums.transposed) for x in sides]
        #: Each side's totals.
        self.totals = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        self._writes = ByRow(np.concatenate(rows), np.concatenate(columns), first_cell)
        ends = []
        for s, side in enumerate(sides):
            listed = side.relation.sums.corrections
            p, q = (listed.rows, listed.columns)[:: -1 if side.incoming else 1]
            ends.append([p * np.int64(len(sides)) + s, q])
        p, q = np.hstack(ends)
        self._corrections = ByRow(p, q, n * len(sides))
        self._blank = Pairs(
            n_totals=totals,
            theta=np.zeros((len(sides), n)),
            partner_theta=np.zeros((len(sides), n)),
            layer_sides=np.array([s for s, _ in self.layers], np.int64),
            cells=np.array(cells, np.int32),
            cell_indptr=self._writes.indptr,
            writes=self._writes.indices,
            reads=self.transposed[self._writes.indices].astype(np.uint32),
            weights=np.zeros(len(self._writes.order)),
            correction_indptr=self._corrections.indptr,
            corrected=self._corrections.indices,
            correction_weights=np.zeros(len(p)),
        )

    def at(self, weights: Sequence[PairWeights], theta: Array) -> Pairs:
        """`weights` is by relation, and `theta` by side."""
        sides = self.sides
        return self._blank.replace(
            theta=np.array(theta, float),
            partner_theta=np.array(
                [theta[x.opposite] * x.relation.retention for x in sides], float
            ),
            weights=self._writes.sorted([weights[sides[s].j].U.data for s, _ in self.layers]),
            correction_weights=self._corrections.sorted([weights[x.j].S.data for x in sides]),
        )

    def writer(self, pairs: Pairs) -> sparse.csr_array:
        """The matrix that takes rows by side and node to the totals, with θ as a partner."""
        shape = pairs.n_cells, pairs.n_totals
        cover = sparse.csr_array((pairs.weights, pairs.writes, pairs.cell_indptr), shape)
        rows = pairs.layer_sides[:, None] * pairs.n + np.arange(pairs.n)
        entries = pairs.partner_theta.take(rows).ravel(), (pairs.cells.ravel(), rows.ravel())
        return cover.T @ sparse.csr_array(entries, (pairs.n_cells, pairs.theta.size))

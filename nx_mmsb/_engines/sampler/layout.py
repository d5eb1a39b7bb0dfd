"""The data in the form that the sampler's kernels read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from nx_mmsb._compute.sides import Side
from nx_mmsb._model.network import Relation
from nx_mmsb._model.pair_sums import PairWeights
from nx_mmsb._types import Array

Csr = tuple[Array, Array, Array]  # indptr, indices and data.


class Layout(NamedTuple):
    """The data as each node sees it.

    A side is one direction of one relation, and a layer is one side of one replicate. The pairs are
    summed as in `PairSums`: a node adds itself to the totals that its cell `writes`, and learns of
    its partners from those that it `reads`. Without pair covariates a layer has one total.
    """

    ties: Csr  # Its columns are side × n + partner.
    corrections: Csr  # Likewise: what the totals get wrong, such as pairs that were not observed.
    theta: Array  # (2, sides, n): a node's θ on each side, and its θ as a partner there.
    layer_sides: Array
    cells: Array  # (layers, n): each node's row of the next two, or −1 if it is not present.
    reads: Csr
    writes: Csr
    totals: int
    listed_sides: Array  # The sides whose absent ties are visited.
    absent: Array  # (listed sides, n, n): how often each pair was seen without a tie.


class Arranger:
    """Makes the layout, and makes it again when θ, the pairs' weights or the ties have changed."""

    def __init__(self, sides: Sequence[Side], listed: Sequence[bool]) -> None:
        self.sides, n = sides, sides[0].relation.n
        self.layers = [(s, seen) for s, side in enumerate(sides) for seen in side.relation.present]
        cells, rows, reads, writes, corrections = [], [], [], [], []
        first_cell = totals = 0
        for s, present in self.layers:
            sums = sides[s].relation.sums
            cells.append(np.where(present, first_cell + sums.cells, -1))
            rows.append(first_cell + sums.cover.rows)
            writes.append(totals + sums.cover.columns)
            reads.append(totals + sums.mirror[sums.cover.columns])
            first_cell, totals = first_cell + sums.cover.shape[0], totals + len(sums.mirror)
        self._reads, self._writes = (
            _Pattern.of(np.concatenate(rows), np.concatenate(x), first_cell)
            for x in (reads, writes)
        )
        for s, side in enumerate(sides):
            listed_pairs = side.relation.sums.corrections
            p, q = (listed_pairs.rows, listed_pairs.columns)[:: -1 if side.incoming else 1]
            corrections.append([np.where(p == q, -1, p), s * np.int64(n) + q])
        p, q = np.hstack(corrections)
        self._corrections = _Pattern.of(p, q, n)

        ends = []
        for s, side in enumerate(sides):
            p, q = side.relation.ties[:2][:: -1 if side.incoming else 1]
            ends += [[p, s * np.int64(n) + q], [q, s * np.int64(n) + p]][: side.relation.ends]
        p, q = np.hstack(ends)
        self._ties = _Pattern.of(p, q, n)
        self._cells, self._totals = np.array(cells, np.int64), totals
        visited = [side for side in sides if listed[side.j]]
        self._listed = np.array([s for s, side in enumerate(sides) if listed[side.j]], np.int64)
        self._absent = np.empty((len(visited), *[n if visited else 0] * 2), np.float32)
        for matrix, side in zip(self._absent, visited, strict=True):
            once = absences(side.relation)
            matrix[:] = (
                once.T if side.incoming else once if side.relation.directed else once + once.T
            )

    def layout(
        self, weights: Sequence[PairWeights], values: Sequence[Array], theta: Array
    ) -> Layout:
        """`weights` and the ties' `values` are by relation, and `theta` by side."""
        sides = self.sides
        cover = np.concatenate([weights[sides[s].j].U.data for s, _ in self.layers])
        return Layout(
            ties=self._ties.filled(
                np.concatenate(
                    [values[s.j] for s in sides for _ in range(s.relation.ends)], dtype=float
                )
            ),
            corrections=self._corrections.filled(
                np.concatenate([weights[s.j].S.data for s in sides])
            ),
            theta=np.array([theta, theta[[side.opposite for side in sides]]]),
            layer_sides=np.array([s for s, _ in self.layers], np.int64),
            cells=self._cells,
            reads=self._reads.filled(cover),
            writes=self._writes.filled(cover),
            totals=self._totals,
            listed_sides=self._listed,
            absent=self._absent,
        )


@dataclass(frozen=True, eq=False)
class _Pattern:
    """Where a list of entries goes in a CSR matrix. Those in row −1 are left out."""

    indptr: Array
    indices: Array
    order: Array

    @classmethod
    def of(cls, rows: Array, columns: Array, size: int) -> Self:
        order = np.argsort(rows, kind="stable")[np.count_nonzero(rows < 0) :]
        indptr = np.searchsorted(rows[order], np.arange(size + 1))
        return cls(indptr.astype(np.int64), columns[order].astype(np.int64), order)

    def filled(self, values: Array) -> Csr:
        return self.indptr, self.indices, values[self.order]


def absences(relation: Relation) -> Array:
    """How often each pair was seen without a tie. An undirected pair is there once."""
    pairs, weights = relation.absences()
    return sparse.coo_array((weights, tuple(pairs)), (relation.n,) * 2).toarray().astype("f")

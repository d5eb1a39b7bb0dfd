"""A network as the kernels read it: the sums over its observed pairs, and its links.

The links are what the finish visits: every tie and, in some relations, every other pair.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary, ref

import numpy as np
from scipy import sparse

from nx_mmsb._compute.sides import Rows, Side, directions, sides_of
from nx_mmsb._kernels import Record
from nx_mmsb._model import Network
from nx_mmsb._model.covariates.pairs import PairWeights
from nx_mmsb._model.treatment import Treatment
from nx_mmsb._types import Array

#: With more ties than this, memory matters more than the time to lay them out again.
MOST_KEPT = 2_000_000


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


class Links(Record):
    """The ends of all links, by node and then by kind."""


class Kind(NamedTuple):
    """One side's links of one level. Kind s is the first level of side s, which is its ties."""

    side: Side
    level: int
    opposite: int  # The kind that has the other end of each link.
    matrix: Rows


class Prepared:
    """What all the runs on one network share. A large one's is kept only while in use."""

    _kept: ClassVar[WeakKeyDictionary[Network, Callable[[], Any]]] = WeakKeyDictionary()

    def __init__(self, network: Network) -> None:
        self.sides = sides_of(network)
        self.layout = PairLayout(self.sides)
        self.one_block: dict[bool, float] = {}  # The evidence, with degree correction or without.
        self._links: dict[tuple[bool, ...], tuple[list[Kind], Links]] = {}
        self._kept[network] = (lambda: self) if network.n_ties <= MOST_KEPT else ref(self)

    @classmethod
    def of(cls, network: Network) -> "Prepared":
        return cls._kept.get(network, lambda: None)() or cls(network)

    def links(self, treatments: Sequence[Treatment]) -> tuple[list[Kind], Links]:
        key = tuple(x.visits_every_pair for x in treatments)
        if (found := self._links.get(key)) is None:
            found = (kinds := kinds_of(self.sides, treatments)), links_of(kinds)
        if found[1].ends <= 2 * MOST_KEPT:
            self._links[key] = found
        return found


def kinds_of(sides: Sequence[Side], treatments: Sequence[Treatment]) -> list[Kind]:
    kinds = [Kind(side, 0, side.opposite, side.ties) for side in sides]
    for j, treatment in ((j, x) for j, x in enumerate(treatments) if x.visits_every_pair):
        own = [s for s, side in enumerate(sides) if side.j == j]
        for level, links in enumerate(treatment.links()):
            first = len(kinds) if level else own[0]
            matrices = directions(treatment.relation, *links)
            kinds[first : first + len(own)] = [
                Kind(sides[s], level, first + own[-1] - s, Rows.of(matrix))
                for s, matrix in zip(own, matrices, strict=True)
            ]
    return kinds


def links_of(kinds: Sequence[Kind]) -> Links:
    counts = np.array([np.diff(kind.matrix.indptr) for kind in kinds]).T
    indptr = np.append(0, counts.cumsum())
    starts = indptr[:-1].reshape(counts.shape)
    partners, reverse = np.empty((2, indptr[-1]), np.uint32)
    is_plain = all((kind.matrix.data == 1).all() for kind in kinds)
    weights = None if is_plain else np.ones(indptr[-1], np.float32)
    for i, kind in enumerate(kinds):
        own, other = kind.matrix, kinds[kind.opposite].matrix
        places = _counting(starts[:, i], own.indptr)
        partners[places] = own.indices
        if weights is not None:
            weights[places] = own.data
        # Transposing the opposite kind's matrix puts its entries in the order of this one's.
        ranks = _counting(starts[:, kind.opposite] - starts[:, 0], other.indptr)
        pattern = other.matrix()
        ranked = sparse.csr_array((ranks, pattern.indices, pattern.indptr), pattern.shape)
        reverse[places] = ranked.T.tocsr().data
    arrays = {"indptr": indptr, "partners": partners, "reverse": reverse, "weights": weights}
    return Links(kinds=len(kinds), degrees=counts.sum(axis=1), **arrays)


def _counting(firsts: Array, indptr: Array) -> Array:
    """For each entry of a CSR matrix, its row's first number plus its place in the row."""
    numbers = np.repeat((firsts - indptr[:-1]).astype(np.uint32), np.diff(indptr))
    numbers += np.arange(len(numbers), dtype=np.uint32)
    return numbers

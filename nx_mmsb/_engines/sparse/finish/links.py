"""A network as the kernels read it, and the links that the finish visits.

Those are every tie and, in some relations, every other pair.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from nx_mmsb._compute.sides import Rows, Side, directions, sides_of
from nx_mmsb._engines.pairs import PairLayout
from nx_mmsb._kernels import Record
from nx_mmsb._model import Network
from nx_mmsb._model.treatment import Treatment
from nx_mmsb._types import Array

#: With more ties than this, memory matters more than the time to lay them out again.
MOST_KEPT = 2_000_000


class Links(Record):
    """The ends of all links, by node and then by kind."""


class Kind(NamedTuple):
    """One side's links of one level. Kind s is the first level of side s, which is its ties."""

    side: Side
    level: int
    opposite: int  # The kind that has the other end of each link.
    matrix: Rows


class Prepared:
    """What all the runs on one network share. A race makes many, so a small one's is kept."""

    _kept: ClassVar[WeakKeyDictionary[Network, "Prepared"]] = WeakKeyDictionary()

    def __init__(self, network: Network) -> None:
        self.sides = sides_of(network)
        self.layout = PairLayout(self.sides)
        self.one_block: dict[bool, float] = {}  # The evidence, with degree correction or without.
        self._links: dict[tuple[bool, ...], tuple[list[Kind], Links]] = {}
        if network.n_ties <= MOST_KEPT:
            self._kept[network] = self

    @classmethod
    def of(cls, network: Network) -> "Prepared":
        return cls._kept.get(network) or cls(network)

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

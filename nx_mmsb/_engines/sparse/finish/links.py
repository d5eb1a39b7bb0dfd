"""The links that the finish visits: every tie and, in some small relations, every absent tie."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nx_mmsb._compute.sides import Rows, Side, directions
from nx_mmsb._engines.sparse.kernels.arrays import Links
from nx_mmsb._types import Array


class Kind(NamedTuple):
    """One side's ties, or its absent ties. Kind s is the ties of side s."""

    side: Side
    tied: bool
    opposite: int  # The kind that has the other end of each link.
    matrix: Rows


def kinds_of(sides: Sequence[Side], listed: Collection[int]) -> list[Kind]:
    kinds = [Kind(side, True, side.opposite, side.ties) for side in sides]
    for j in sorted(listed):
        own = [side for side in sides if side.j == j]
        matrices = directions(own[0].relation, *own[0].relation.absences())
        last = len(kinds) + len(own) - 1
        for i, (side, matrix) in enumerate(zip(own, matrices, strict=True)):
            kinds.append(Kind(side, False, last - i, Rows.of(matrix, 1)))
    return kinds


def links_of(kinds: Sequence[Kind]) -> Links:
    counts = np.array([np.diff(kind.matrix.indptr) for kind in kinds]).T
    indptr = np.append(0, counts.cumsum())
    starts = indptr[:-1].reshape(counts.shape)
    partners, twins = np.empty((2, indptr[-1]), np.uint32)
    is_plain = all((kind.matrix.data == 1).all() for kind in kinds)
    weights = np.ones(0 if is_plain else indptr[-1], np.float32)
    for i, kind in enumerate(kinds):
        own, other = kind.matrix, kinds[kind.opposite].matrix
        places = _counting(starts[:, i], own.indptr)
        partners[places] = own.indices
        if not is_plain:
            weights[places] = own.data
        # Transposing the opposite kind's matrix puts its entries in the order of this one's.
        ranks, pattern = (
            _counting(starts[:, kind.opposite] - starts[:, 0], other.indptr),
            other.matrix(),
        )
        ranked = sparse.csr_array((ranks, pattern.indices, pattern.indptr), pattern.shape)
        twins[places] = ranked.T.tocsr().data
    return Links(len(kinds), indptr, partners, twins, weights)


def _counting(firsts: Array, indptr: Array) -> Array:
    """For each entry of a CSR matrix, its row's first number plus its place in the row."""
    numbers = np.repeat((firsts - indptr[:-1]).astype(np.uint32), np.diff(indptr))
    numbers += np.arange(len(numbers), dtype=np.uint32)
    return numbers

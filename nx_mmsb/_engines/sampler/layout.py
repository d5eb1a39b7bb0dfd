"""The ties and the memberships, in the form that the sampler's kernels read."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nx_mmsb._compute.sides import Side
from nx_mmsb._engines.pairs import ByRow
from nx_mmsb._kernels import Record, widened
from nx_mmsb._model.data.network import Relation
from nx_mmsb._types import Array


class Ties(Record):
    """The ties as each node sees them."""


class Memberships(Record):
    """π, what it is drawn from, and the sums that are kept in step with it."""


class TieLayout:
    """Makes the `Ties`, and makes them again when their values have changed."""

    def __init__(self, sides: Sequence[Side], absent: Sequence[Array | None]) -> None:
        """`absent` has each relation's `absences`, or None if they are not visited."""
        self.sides, n, ends, matrices = sides, sides[0].relation.n, [], []
        for s, side in enumerate(sides):
            p, q = side.relation.ties[:2][:: -1 if side.incoming else 1]
            ends += [[p, s * np.int64(n) + q], [q, s * np.int64(n) + p]][: side.relation.ends]
            if (wide := absent[side.j]) is not None:
                once, directed = wide[:, :n], side.relation.directed
                matrices.append(once.T if side.incoming else once if directed else once + once.T)
        p, q = np.hstack(ends)
        self._by_row = ByRow(p, q, n)
        self._blank = Ties(
            sides=len(sides),
            indptr=self._by_row.indptr,
            partners=self._by_row.indices,
            values=np.zeros(len(p)),
            listed=np.flatnonzero([absent[side.j] is not None for side in sides]),
            absent=widened(np.reshape(matrices, (-1, n, n))),
        )

    def at(self, values: Sequence[Array]) -> Ties:
        """The ties' `values` are by relation."""
        by_side = [values[side.j] for side in self.sides for _ in range(side.relation.ends)]
        return self._blank.replace(values=self._by_row.sorted(by_side))


def absences(relation: Relation) -> Array:
    """How often each pair was seen without a tie, wide. An undirected pair is there once."""
    pairs, weights = relation.absences()
    return widened(sparse.coo_array((weights, tuple(pairs[:2])), (relation.n,) * 2).toarray())

"""The ties in the form that the sampler's kernels read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nx_mmsb._compute.products import widened
from nx_mmsb._compute.sides import Side
from nx_mmsb._engines.pairs import Csr, Pattern
from nx_mmsb._model.data.network import Relation
from nx_mmsb._types import Array


class Ties(NamedTuple):
    """The ties as each node sees them."""

    by_node: Csr  # Its columns are side × n + partner.
    listed_sides: Array  # The sides whose absent ties are visited.
    absent: Array  # (listed sides, n, wide n): how often each pair was seen without a tie.


class TieLayout:
    """Makes the `Ties`, and makes them again when their values have changed."""

    def __init__(self, sides: Sequence[Side], absent: Sequence[Array]) -> None:
        """`absent` has each relation's `absences`, or an empty array if they are not visited."""
        self.sides, n, ends, matrices = sides, sides[0].relation.n, [], []
        for s, side in enumerate(sides):
            p, q = side.relation.ties[:2][:: -1 if side.incoming else 1]
            ends += [[p, s * np.int64(n) + q], [q, s * np.int64(n) + p]][: side.relation.ends]
            if len(once := absent[side.j][:, :n]):
                directed = side.relation.directed
                matrices.append(once.T if side.incoming else once if directed else once + once.T)
        p, q = np.hstack(ends)
        self._pattern = Pattern(p, q, n)
        self._listed = np.array([s for s, x in enumerate(sides) if len(absent[x.j])], np.int64)
        self._absent = widened(np.array(matrices) if matrices else np.empty((0, 0, 0)))

    def at(self, values: Sequence[Array]) -> Ties:
        """The ties' `values` are by relation."""
        by_side = [values[side.j] for side in self.sides for _ in range(side.relation.ends)]
        return Ties(self._pattern.filled(by_side), self._listed, self._absent)


def absences(relation: Relation) -> Array:
    """How often each pair was seen without a tie, wide. An undirected pair is there once."""
    pairs, weights = relation.absences()
    return widened(sparse.coo_array((weights, tuple(pairs[:2])), (relation.n,) * 2).toarray())

"""Turn one layer into a relation on the aligned rows, and stack replicates."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import sparse

from nx_mmsb._input.graphs import values
from nx_mmsb._input.graphs.alignment import Alignment
from nx_mmsb._input.graphs.layers import Layer
from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.parameters.families import Family
from nx_mmsb._types import Array


class Measurement:
    """A layer's edges in aligned rows, less its self-loops and the nodes left out."""

    def __init__(
        self, layer: Layer, alignment: Alignment, unseen: Array, second: Array | None = None
    ) -> None:
        self.layer, self.n = layer, len(alignment.nodes)
        rows = alignment.rows(layer.nodes)
        self.present = np.zeros(self.n, bool)
        self.present[rows[rows >= 0]] = True
        self.unseen = unseen[:, (unseen[0] != unseen[1]) & self.present[unseen].all(axis=0)]
        self.ends = rows[layer.ends]
        counted = (self.ends >= 0).all(axis=0)
        if isinstance(layer.data, np.ndarray):
            counted &= layer.data != 0
        loops = self.ends[0] == self.ends[1]
        self.self_loops, self.usable = int((counted & loops).sum()), counted & ~loops
        self.second = second
        if second is not None:
            self._orient(second, alignment)

    def _orient(self, second: Array, alignment: Alignment) -> None:
        """Make every edge and every unobserved pair run from the first mode to the second."""
        from_second, to_second = second[self.ends]
        if (within := self.usable & (from_second == to_second)).any():
            edge = tuple(alignment.nodes[row] for row in self.ends[:, within.argmax()])
            raise ValueError(
                f"The edge {edge!r}{self.layer.where} joins two nodes of one mode, as "
                f"{within.sum()} do in all. Remove such edges, or check bipartite=."
            )
        if self.layer.directed is None and not self._is_asymmetric():
            self.usable &= to_second  # A symmetric matrix lists each edge twice.
        if (
            (self.usable & from_second).any()
            and (self.usable & to_second).any()
            and self.layer.directed is not False
        ):
            raise ValueError(
                f"The edges{self.layer.where} run in both directions between the modes, and a "
                "two-mode tie has none. Use to_undirected(), or pass the two directions as two "
                "relations."
            )
        self.ends = np.where(from_second, self.ends[::-1], self.ends)
        self.unseen = self.unseen[:, second[self.unseen[0]] != second[self.unseen[1]]]
        self.unseen = np.where(second[self.unseen[0]], self.unseen[::-1], self.unseen)

    def is_directed(self) -> bool:
        """A matrix is, if its observed pairs differ from their reverses by more than rounding."""
        if self.second is not None:
            return True
        return self._is_asymmetric() if self.layer.directed is None else self.layer.directed

    def _is_asymmetric(self) -> bool:
        kept = self.usable & ~np.isin(self._keys(self.ends, False), self._keys(self.unseen, False))
        entries = (np.asarray(self.layer.data)[kept], tuple(self.ends[:, kept]))
        matrix = sparse.csr_array(entries, shape=(self.n, self.n))
        transpose = matrix.T.tocsr()
        # An entry that is near 0 through cancellation keeps the error of a typical one.
        if not np.array_equal(matrix.indptr, transpose.indptr):
            return True
        sizes, precision = np.abs(matrix.data[np.isfinite(matrix.data)]), self.layer.precision
        typical = np.median(sizes) if len(sizes) else 0
        return not (
            np.array_equal(matrix.indices, transpose.indices)
            and np.allclose(
                matrix.data, transpose.data, precision, precision * typical, equal_nan=True
            )
        )

    def relation(
        self, directed: bool, weight: Hashable, family: Family, splitter: Hashable
    ) -> Relation:
        """`splitter` is the edge attribute that names relations, and so is no weight."""
        layer = self.layer
        keys, gaps = self._keys(self.ends, directed), np.unique(self._keys(self.unseen, directed))
        usable = self.usable & ~np.isin(keys, gaps)
        if layer.directed is None and not directed:
            usable &= self.ends[0] < self.ends[1]
        kept = np.flatnonzero(usable)
        observed = values.edge_values(layer, kept, weight, family)
        keys, observed = values.combine_parallel(keys[kept], observed, family, layer)
        ties, observed = self._pairs(keys[observed != 0]), observed[observed != 0]

        if (observed == 1).all():  # Then they need take no memory.
            observed = np.broadcast_to(1.0, len(observed))
        data = ties, observed, self._pairs(gaps), self.present[None]
        relation = Relation(directed, family, *data, second=self.second)
        if weight is None and len(observed) == relation.observed_pairs > 0 == np.ptp(observed):
            values.refuse_unused_weights(layer, splitter)
        return relation

    def _keys(self, ends: Array, directed: bool) -> Array:
        first, second = ends if directed else (np.minimum(*ends), np.maximum(*ends))
        return first.astype(np.int64) * self.n + second

    def _pairs(self, keys: Array) -> Array:
        pairs = np.zeros((3, len(keys)), np.int32)
        pairs[0], pairs[1] = np.divmod(keys, max(self.n, 1))
        return pairs


def as_replicates(measurements: Sequence[Relation]) -> Relation:
    first = measurements[0]
    if len(measurements) == 1:
        return first

    def stacked(lists: Sequence[Array]) -> Array:
        return np.hstack([np.vstack([pairs[:2], pairs[2] + i]) for i, pairs in enumerate(lists)])

    return Relation(
        first.directed,
        first.family,
        stacked([one.ties for one in measurements]),
        np.concatenate([one.values for one in measurements]),
        stacked([one.missing for one in measurements]),
        np.vstack([one.present for one in measurements]),
        second=first.second,
    )

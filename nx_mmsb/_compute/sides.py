"""Relations as each node sees them: the ties that it sends, and the ties that it receives."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from nx_mmsb._compute.costs import OVERHEAD
from nx_mmsb._compute.threads import Threads, row_chunks
from nx_mmsb._kernels import LANES, Record, multiply, widened
from nx_mmsb._model import Network, Relation
from nx_mmsb._model.covariates.pair_terms import values_at
from nx_mmsb._types import Array

#: A chunk of a pass is large enough to repay its hand-over to a thread, and small enough that an
#: interrupt is soon noticed.
LEAST_WORK, MOST_WORK = 2e6, 1e8
#: This share of the ties, which pair covariates explain least, weigh alike, so that none dominates.
LEAST_EXPLAINED = 0.25


def pass_chunks(indptrs: Sequence[Array], k: int) -> list[slice]:
    """Runs of rows for one pass over several CSR matrices together."""
    by_tie = np.sum(indptrs, axis=0) * float(k + OVERHEAD)
    # A row is read and written, and multiplied by B, which BLAS does eight entries at a time.
    by_row = np.arange(len(indptrs[0])) * (len(indptrs) * k * (2 + k / 8))
    size = np.sqrt((by_tie[-1] + by_row[-1]) * LEAST_WORK / 2)  # It grows as their number does.
    return row_chunks(by_tie + by_row, np.clip(size, LEAST_WORK, MOST_WORK))


class Pattern(Record):
    """Where the entries of a square CSR matrix are."""

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Self:
        indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(indptr=matrix.indptr.astype(np.int64), indices=indices)


@dataclass(frozen=True, eq=False)
class Rows:
    """A CSR matrix in the types that the kernels take, cut into chunks of rows."""

    pattern: Pattern
    data: Array
    _chunks: dict[int, list[slice]] = field(default_factory=dict)

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Self:
        return cls(Pattern.of(matrix), matrix.data.astype(np.float32, copy=False))

    def chunks(self, columns: int) -> list[slice]:
        """For a product with so many columns."""
        if columns not in self._chunks:
            self._chunks[columns] = pass_chunks([self.indptr], columns)
        return self._chunks[columns]

    @property
    def indptr(self) -> Array:
        return self.pattern.indptr

    @property
    def indices(self) -> Array:
        return self.pattern.indices

    def matrix(self) -> sparse.csr_array:
        n = len(self.indptr) - 1
        indptr = self.indptr.astype(np.int32 if len(self.data) < 2**31 else np.int64)
        return sparse.csr_array((self.data, self.indices.view(np.int32), indptr), (n, n))

    def times(self, X: Array, threads: Threads, data: Array | None = None) -> Array:
        """This matrix, or one of the same pattern with other `data`, times X."""
        is_wide = X.shape[1] % LANES == 0
        wide = np.ascontiguousarray(X, np.float32) if is_wide else widened(X)
        values, out = self.data if data is None else data, np.empty_like(wide)
        threads.each(
            lambda rows: multiply(self.pattern, values, rows.start, wide, out[rows], None),
            self.chunks(wide.shape[1]),
        )
        return out if is_wide else np.ascontiguousarray(out[:, : X.shape[1]])


@dataclass(frozen=True, eq=False)
class Side:
    """One direction of one relation. An undirected relation has a single side."""

    relation: Relation
    j: int  # The relation's place in the network.
    incoming: bool
    opposite: int  # The place of the side that holds the other end of each tie.
    ties: Rows
    degrees: Array

    @property
    def factors(self) -> Array:
        """What its mode or its period makes of each node's rate on this side."""
        return self.relation.factors[int(self.incoming)]

    @property
    def even_degrees(self) -> Array:
        return self.relation.degrees[int(self.incoming)].even

    @property
    def gamma_shape(self) -> float:
        """Of θ's prior."""
        return self.relation.degrees[int(self.incoming)].shape

    @cached_property
    def discounts(self) -> Array | float:
        """A factor for each tie that takes out what the pair covariates alone would explain."""
        if not self.relation.terms:
            return 1.0
        ends = np.repeat(np.arange(self.relation.n), np.diff(self.ties.indptr)), self.ties.indices
        d = values_at(self.relation.terms, *(ends[::-1] if self.incoming else ends))
        logs = d @ self.relation.regression.without_blocks
        factors = np.exp(-np.maximum(logs - np.quantile(logs, LEAST_EXPLAINED), 0))
        return single_precision(factors / factors.mean())

    def discounted(self) -> Self:
        """The side with the ties that the blocks have to explain."""
        if not self.relation.terms:
            return self
        ties = replace(self.ties, data=self.ties.data * self.discounts)
        degrees = ties.times(np.ones((self.relation.n, 1)), Threads())[:, 0]
        return replace(self, ties=ties, degrees=degrees)


def single_precision(values: Array) -> Array:
    """Convert to float32, where a minute confidence must not round to 0."""
    return np.copysign(np.maximum(np.abs(values), 1e-12), values).astype(np.float32)


def sides_of(network: Network) -> list[Side]:
    sides: list[Side] = []
    for j, relation in enumerate(network.relations):
        ties = directions(relation, relation.ties, relation.values)
        last = len(sides) + len(ties) - 1
        for i, matrix in enumerate(ties):
            degrees = abs(matrix) @ np.ones(network.n, np.float32)
            sides.append(Side(relation, j, i == 1, last - i, Rows.of(matrix), degrees))
    return sides


def directions(relation: Relation, pairs: Array, values: Array) -> list[sparse.csr_array]:
    sent = relation.matrix(pairs, single_precision(values))
    if not relation.directed:
        return [sent]
    received = sent.T.tocsr()
    if (sent.data == sent.data[:1]).all():  # Then a copy would only take memory.
        received.data = sent.data
    return [sent, received]

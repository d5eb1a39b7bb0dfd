"""Relations as each node sees them: the ties that it sends, and the ties that it receives."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from nx_mmsb._compute.costs import OVERHEAD
from nx_mmsb._compute.workers import Threads, row_chunks
from nx_mmsb._kernels import LANES, Record, multiply, widened
from nx_mmsb._model import Network, Relation
from nx_mmsb._model.covariates.pairs import values_at
from nx_mmsb._model.parameters.propensities import Degrees
from nx_mmsb._types import Array

#: A chunk of a pass is large enough to repay its hand-over to a thread, and small enough that an
#: interrupt is soon noticed.
LEAST_WORK, MOST_WORK = 2e6, 1e8
#: This share of the ties, which pair covariates explain least, weigh alike, so that none dominates.
LEAST_EXPLAINED = 0.25


class Rows(Record):
    """A square CSR matrix, in the types that the kernels take."""

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Self:
        indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        data = matrix.data.astype(np.float32, copy=False)
        return cls(indptr=matrix.indptr.astype(np.int64), indices=indices, data=data)

    def matrix(self) -> sparse.csr_array:
        indptr = self.indptr.astype(np.int32 if len(self.data) < 2**31 else np.int64)
        return sparse.csr_array((self.data, self.indices.view(np.int32), indptr), (self.n, self.n))

    def times(self, X: Array, threads: Threads, left: Array | None = None) -> Array:
        """R X. With a wide `left`, which is overwritten, R_pq is first divided by left_p · X_q."""
        is_wide = X.shape[1] % LANES == 0
        wide = np.ascontiguousarray(X, np.float32) if is_wide else widened(X)
        out, divide = np.empty_like(wide) if left is None else left, left is not None
        work = self.indptr * float(wide.shape[1] + OVERHEAD)
        threads.each(
            lambda rows: multiply(self, rows.start, wide, out[rows], divide),
            row_chunks(work, np.clip(np.sqrt(work[-1] * LEAST_WORK / 2), LEAST_WORK, MOST_WORK)),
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
    def prior(self) -> Degrees:
        """What θ is learned from."""
        return self.relation.degrees[int(self.incoming)]

    def discounted(self) -> Self:
        """The side without what the pair covariates alone would explain of each tie."""
        if not self.relation.terms:
            return self
        ends = np.repeat(np.arange(self.relation.n), np.diff(self.ties.indptr)), self.ties.indices
        d = values_at(self.relation.terms, *(ends[::-1] if self.incoming else ends))
        logs = d @ self.relation.regression.without_blocks
        factors = np.exp(-np.maximum(logs - np.quantile(logs, LEAST_EXPLAINED), 0))
        ties = self.ties.replace(data=self.ties.data * single_precision(factors / factors.mean()))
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

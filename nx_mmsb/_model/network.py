"""The observed data: one or more relations on the nodes 0..n-1."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from nx_mmsb._model.design import Design
from nx_mmsb._model.families import Family, counts_ties
from nx_mmsb._model.pair_effects import PairRegression
from nx_mmsb._model.pair_sums import PairSums
from nx_mmsb._model.pair_terms import Term, values_at
from nx_mmsb._types import Array


@dataclass(frozen=True, eq=False)
class Relation:
    """One relation, measured once or several times.

    A pair is a column (source, target, replicate). An undirected pair is listed once, with
    the smaller node first. An observed pair that is not in `ties` has the value 0. Pairs are
    sorted by `pair_keys`.
    """

    directed: bool
    family: Family
    ties: Array  # (3, ties)
    values: Array  # (ties,), never 0
    missing: Array  # (3, pairs): unobserved, although both of their nodes are present
    present: Array  # (replicates, n): the nodes that each measurement covers
    coverage: float = 1.0  # The share of ties left after holding some out at random.
    terms: tuple[Term, ...] = ()  # The pair covariates.

    @property
    def n(self) -> int:
        return self.present.shape[1]

    @property
    def ends(self) -> int:
        """How many ordered pairs each listed pair stands for."""
        return 1 if self.directed else 2

    @cached_property
    def observed_pairs(self) -> float:
        sizes = self.present.sum(axis=1, dtype=float)
        return float((sizes @ (sizes - 1) / self.ends - self.missing.shape[1]) * self.coverage)

    @cached_property
    def density(self) -> float:
        """The mean value of an observed pair."""
        return float(self.values.sum() / max(self.observed_pairs, 1))

    @property
    def is_dense(self) -> bool:
        """Whether a tenth of the pairs have a tie, so that ties are no longer rare events."""
        return len(self.values) >= 0.1 * self.observed_pairs

    @cached_property
    def variation(self) -> float:
        """Σ (R − mean)² over the observed pairs."""
        zeros = self.observed_pairs - len(self.values)
        return float(((self.values - self.density) ** 2).sum() + zeros * self.density**2)

    @cached_property
    def sums(self) -> PairSums:
        gaps = self.missing[:2]
        return PairSums(
            self.terms, self.present, gaps if self.directed else np.hstack([gaps, gaps[::-1]])
        )

    @cached_property
    def regression(self) -> PairRegression:
        observed = self.values @ values_at(self.terms, *self.ties[:2])
        units, share = np.array([term.unit for term in self.terms]), self.coverage / self.ends
        return PairRegression(self.sums, self.values.sum(), observed, units, share)

    def matrix(self, pairs: Array, values: Array) -> sparse.csr_array:
        """Sum `values` into an n×n matrix, which is symmetric for an undirected relation."""
        rows, columns = pairs[0], pairs[1]
        if not self.directed:
            rows, columns = np.concatenate([rows, columns]), np.concatenate([columns, rows])
            values = np.tile(values, 2)
        return sparse.csr_array((values, (rows, columns)), shape=(self.n, self.n))

    def adjacency(self) -> sparse.csr_array:
        """The values, summed over replicates."""
        return self.matrix(self.ties, self.values)

    def unobserved(self) -> sparse.csr_array:
        """In how many replicates each pair is listed as missing."""
        return self.matrix(self.missing, np.ones(self.missing.shape[1]))

    def coded_rows(self, replicate: int, rows: slice) -> tuple[Array, Array]:
        """Some rows of one replicate, densely: codes, and the distinct values that they index.

        The code is −1 for a pair that is unobserved, or listed the other way round.
        """
        senders, everyone = np.arange(rows.start, rows.stop)[:, None], np.arange(self.n)
        present = self.present[replicate]
        listed = everyone != senders if self.directed else everyone > senders
        codes = np.where(listed & present[senders] & present, 0, -1).astype(np.int32)
        span = pair_keys(np.array([[rows.start, rows.stop], [0, 0], [replicate] * 2]), self.n)
        gaps, ties = (slice(*np.searchsorted(keys, span)) for keys in self._keys)
        codes[self.missing[0, gaps] - rows.start, self.missing[1, gaps]] = -1
        values, index = np.unique(self.values[ties], return_inverse=True)
        if (codes == 0).sum() > len(index):  # Some observed pair has no tie.
            values, index = np.append(0.0, values), index + 1
        codes[self.ties[0, ties] - rows.start, self.ties[1, ties]] = index
        return codes, values

    def absences(self) -> tuple[Array, Array]:
        """The observed pairs whose value is below 1, as (2, pairs), and how far below it is."""
        pairs, shortfalls = [], []
        for replicate in range(len(self.present)):
            codes, values = self.coded_rows(replicate, slice(0, self.n))
            p, q = np.nonzero(np.isin(codes, np.flatnonzero(values < 1)))
            pairs.append(np.array([p, q], np.int32))
            shortfalls.append(1 - values[codes[p, q]])
        return np.hstack(pairs), np.concatenate(shortfalls)

    def lookup(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Each pair's value, averaged over replicates, and whether it was observed at all."""
        total, times = np.zeros((2, len(sources)))
        for replicate in range(len(self.present)):
            values, seen = self.values_in(replicate, sources, targets)
            total += values
            times += seen
        return total / np.maximum(times, 1), times > 0

    def values_in(self, replicate: int, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Each pair's value in one replicate, and whether it was observed there."""
        if not self.directed:
            sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)
        wanted = pair_keys(np.array([sources, targets, 0 * sources + replicate]), self.n)
        (_, is_gap), (place, is_tie) = (_find(keys, wanted) for keys in self._keys)
        values, present = np.zeros(len(sources)), self.present[replicate]
        values[is_tie] = self.values[place[is_tie]]
        return values, present[sources] & present[targets] & ~is_gap

    @cached_property
    def _keys(self) -> list[Array]:
        return [pair_keys(pairs, self.n) for pairs in (self.missing, self.ties)]

    def renumbered(self, position: Array) -> Self:
        """The same relation with node p called position[p], and its pairs sorted."""

        def move(pairs: Array) -> tuple[Array, Array]:
            ends = position[pairs[:2]]
            if not self.directed:
                ends = np.array([ends.min(axis=0), ends.max(axis=0)])
            moved = np.vstack([ends, pairs[2]]).astype(np.int32)
            order = np.argsort(pair_keys(moved, self.n))
            return np.ascontiguousarray(moved[:, order]), order

        ties, order = move(self.ties)
        rows = np.argsort(position)
        return replace(
            self,
            ties=ties,
            values=self.values[order],
            missing=move(self.missing)[0],
            present=self.present[:, rows],
            terms=tuple(term.take(rows) for term in self.terms),
        )


@dataclass(frozen=True, eq=False)
class Network:
    """Relations that share their nodes."""

    relations: tuple[Relation, ...]
    covariates: Design | None = None

    @property
    def n(self) -> int:
        return self.relations[0].n

    @property
    def n_ties(self) -> int:
        return sum(len(relation.values) for relation in self.relations)

    @property
    def has_pair_terms(self) -> bool:
        """If one relation has pair covariates, all have, and as many."""
        return bool(self.relations[0].terms)

    @cached_property
    def degrees(self) -> Array:
        """Each node's total absolute value of ties, sent and received, in all relations."""
        total = np.zeros(self.n)
        for relation in self.relations:
            for ends in relation.ties[:2]:
                total += np.bincount(ends, np.abs(relation.values), self.n)
        return total

    @cached_property
    def isolated(self) -> Array:
        """Which nodes have no tie. Where 0 is a value like any other, no node is isolated."""
        return (self.degrees == 0) & all(counts_ties(r.family) for r in self.relations)

    @cached_property
    def observed(self) -> Array:
        """Which nodes are in at least one observed pair."""
        pairs = np.zeros(self.n)
        for r in self.relations:
            pairs += (2 / r.ends) * (r.present.sum(axis=1) - 1.0) @ r.present
            pairs -= np.bincount(r.missing[:2].ravel(), minlength=self.n)
        return pairs > 0

    def without(self, nodes: Array) -> Self:
        """The same network with some nodes, which must have no ties, unobserved."""
        relations = (
            replace(
                r,
                present=r.present & ~nodes,
                missing=r.missing[:, ~nodes[r.missing[:2]].any(axis=0)],
            )
            for r in self.relations
        )
        return replace(self, relations=tuple(relations))

    def renumbered(self, position: Array) -> Self:
        relations = tuple(relation.renumbered(position) for relation in self.relations)
        return type(self)(relations, self.covariates and self.covariates.take(np.argsort(position)))

    def __sizeof__(self) -> int:
        # joblib sends an argument to a Dask cluster once, not with every job, if it is large.
        arrays = (a for r in self.relations for a in (r.ties, r.values, r.missing, r.present))
        return sum(array.nbytes for array in arrays)


def pair_keys(pairs: Array, n: int) -> Array:
    """One integer for each (source, target, replicate), ordered by replicate, then source."""
    return (pairs[2].astype(np.int64) * n + pairs[0]) * n + pairs[1]


def _find(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Where each wanted key is among the sorted keys, and whether it is there."""
    place = np.searchsorted(keys, wanted)
    found = place < len(keys)
    found[found] = keys[place[found]] == wanted[found]
    return place, found


def column_sums(X: Array, block: int = 4096) -> Array:
    """Sum the rows of a tall array at BLAS speed, without float32's loss of precision."""
    ones = np.ones(min(block, len(X)), X.dtype)
    total = np.zeros(X.shape[1])
    for start in range(0, len(X), block):
        rows = X[start : start + block]
        total += ones[: len(rows)] @ rows
    return total

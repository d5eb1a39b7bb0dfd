"""Pair covariates. The rate of p → q is multiplied by exp(η · d_pq), with one d for each term."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy import sparse

from nx_mmsb._types import Array

#: Some pairs of nodes: each node's key (−1 if it has no part), its partners' key, and its offset.
#: A node is paired with all that have its partners' key, and d is the sum of the two offsets.
Piece = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class NodeTerm:
    """A term that compares one attribute of the two nodes.

    If either value is unknown, "same" and "difference" are 0, and "unknown" is 1.
    """

    kind: Literal["same", "difference", "unknown"]
    codes: Array  # (n,): the place of each node's value in `levels`, or −1.
    levels: Array  # The distinct values, rising. Only a difference reads them.

    def at(self, p: Array, q: Array) -> Array:
        first, second = self.codes[p], self.codes[q]
        known = np.minimum(first, second) >= 0
        if self.kind == "difference":
            return known * np.abs(self.levels[first] - self.levels[second])
        return 1.0 * (known & (first == second) if self.kind == "same" else ~known)

    @property
    def unit(self) -> float:
        """A typical size of d where it is not 0."""
        if self.kind != "difference":
            return 1.0
        return float(2 * self.levels[self.codes[self.codes >= 0]].std()) or 1.0

    def take(self, rows: Array) -> Self:
        return replace(self, codes=self.codes[rows])

    def pieces(self) -> Iterator[Piece]:
        """Every ordered pair once, a node with itself included, in O(log levels) pieces."""
        known, zeros = self.codes >= 0, np.zeros(len(self.codes))
        if not known.all():
            half = zeros + (self.kind == "unknown") / 2
            yield 1 * known, 1 * ~known, half
            yield -1 * known, -1 * known, half
        codes = np.minimum(self.codes, 0) if self.kind == "unknown" else self.codes
        yield codes, codes, zeros + (self.kind == "same") / 2
        # Unequal codes first differ in some bit, and one value then lies between the two sides.
        for bit in range(int(codes.max()).bit_length()):
            keys, offsets = codes >> bit, zeros
            if self.kind == "difference":
                between = self.levels.take((keys | 1) << bit, mode="clip")
                offsets = np.abs(self.levels[codes] - between)
            yield keys, keys ^ 1, offsets

    def span(self, tiles: Sequence[Array], others: Sequence[Array]) -> tuple[Array, Array]:
        """Limits on d between each of some sets of nodes and each of some others."""
        (low, high), (other_low, other_high) = (
            np.array([(self.codes[tile].min(), self.codes[tile].max()) for tile in sets]).T
            for sets in (tiles, others)
        )
        low, high = low[:, None], high[:, None]
        known = np.minimum(low, other_low) >= 0
        if self.kind == "unknown":
            return 0.0 * known, 1.0 * ~known
        if self.kind == "same":
            all_equal = known & (low == other_high) & (high == other_low)
            return 1.0 * all_equal, 1.0 * ((low <= other_high) & (other_low <= high))
        a, b, c, d = (self.levels[x.clip(0)] for x in (low, high, other_low, other_high))
        return known * np.maximum(a - d, c - b).clip(0), np.maximum(b - c, d - a)


@dataclass(frozen=True, eq=False)
class MatrixTerm:
    """A term with a value for each pair: another graph's edges, or a dense matrix."""

    matrix: sparse.csr_array | Array

    def at(self, p: Array, q: Array) -> Array:
        return np.asarray(self.matrix[p, q], float) if len(p) else np.empty(0)

    @property
    def unit(self) -> float:
        values = self.matrix.data if isinstance(self.matrix, sparse.csr_array) else self.matrix
        return float(np.sqrt((values**2).sum() / max(np.count_nonzero(values), 1))) or 1.0

    def take(self, rows: Array) -> Self:
        return replace(self, matrix=self.matrix[rows][:, rows])


Term = NodeTerm | MatrixTerm


def values_at(terms: Sequence[Term], p: Array, q: Array) -> Array:
    """d for some pairs, as (pairs, terms)."""
    return np.array([term.at(p, q) for term in terms]).reshape(len(terms), len(p)).T


def stored_values(terms: Sequence[Term]) -> int:
    """The size of the largest matrix among the terms."""
    return max((term.matrix.size for term in terms if isinstance(term, MatrixTerm)), default=0)


def special_pairs(terms: Sequence[Term], n: int) -> Array:
    """The pairs of different nodes at which some matrix is not 0, as (2, pairs), in order."""
    pattern = sparse.csr_array((n, n), dtype=bool)
    for term in terms:
        if isinstance(term, MatrixTerm):
            pattern += sparse.csr_array(term.matrix != 0)
    pattern.sort_indices()
    pairs = np.array(pattern.nonzero(), np.int32)
    return pairs[:, pairs[0] != pairs[1]]

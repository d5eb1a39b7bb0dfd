"""Pair covariates. The rate of p → q is multiplied by w_pq = exp(η · d_pq), with a d for each term.

Sums of w over all the observed pairs do not visit the pairs.
Nodes that agree in every attribute form a *cell*. The pairs of cells are covered by rectangles,
in each of which d is a row's offset plus a column's, so that w has rank one. Whatever that gets
wrong is put right pair by pair: a node with itself, unobserved pairs, and the pairs that a matrix
gives a value. So w = C U T U′ C′ + S, where C puts nodes in cells, U puts cells in the sides of
rectangles, T transposes each rectangle, and S holds the corrections.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy import sparse

from nx_mmsb._model.batches import pair_products
from nx_mmsb._types import Array

#: Some pairs of nodes: each node's key (−1 if it has no part), its partners' key, and its offset.
#: A node is paired with all that have its partners' key, and d is the sum of the two offsets.
Piece = tuple[Array, Array, Array]
#: A cover with more entries than this would take several GiB.
MOST_ENTRIES = 50_000_000
FEW_NODES = 150
#: The standard deviation of an effect's normal prior, for one unit of its term. It only keeps an
#: effect finite where, say, every tie is within an office.
PRIOR_SPREAD = 5.0
#: Newton's method moves no effect by more than this at once, and tries at most so many steps.
LONGEST_STEP, MOST_STEPS = 2.0, 30
#: A step this short cannot overshoot, and is not checked.
SAFE_STEP = 0.01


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


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix with the entries count × exp(η · d). They are sorted by row, and add up."""

    rows: Array
    columns: Array
    counts: Array
    d: Array  # (entries, terms)
    shape: tuple[int, int]

    @classmethod
    def of(
        cls, rows: Array, columns: Array, counts: Array, d: Array, shape: tuple[int, int]
    ) -> Self:
        order = np.flatnonzero(counts)
        order = order[np.argsort(rows[order], kind="stable")]
        return cls(rows[order], columns[order].astype(np.int32), counts[order], d[order], shape)

    @cached_property
    def _indptr(self) -> Array:
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1)).astype(np.int32)

    def values(self, effects: Array) -> Array:
        return self.counts * np.exp(self.d @ effects)

    def matrix(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self._indptr), self.shape)


class PairSums:
    """What the sums of one relation need, whatever η is. An undirected pair counts both ways."""

    def __init__(
        self, terms: Sequence[Term], present: Array, missing: Array, periods: Array | None = None
    ) -> None:
        """`present` is (replicates, n), and `missing` lists ordered pairs as (2, pairs).

        With `periods`, only the nodes of one period form pairs.
        """
        n, nodal = present.shape[1], [isinstance(term, NodeTerm) for term in terms]
        self.special = special_pairs(terms, n)
        #: Where pairs are few or most are special, it is quicker to list them all.
        self.lists_all = self.special.shape[1] > n * n / 2 or (bool(terms) and n <= FEW_NODES)
        covered = [] if self.lists_all else [term for term in terms if isinstance(term, NodeTerm)]
        periods = np.zeros(n, np.int8) if periods is None else periods
        self.cells, typical = _cells(covered, periods)
        #: By replicate, (cells, n): C′ for the nodes that are present.
        self.members = [
            sparse.csr_array((1.0 * seen, (self.cells, np.arange(n))), (len(typical), n))
            for seen in ([] if self.lists_all else present)
        ]
        self.spreaders = [members.T for members in self.members]
        if self.lists_all:
            self.special = np.array(np.nonzero(~np.eye(n, dtype=bool)), np.int32)
            counted, self.transposed = missing[:, :0], (nothing := np.empty(0, int))
            no_terms = np.empty((0, len(terms)))
            self.cover = Entries.of(nothing, nothing, nothing, no_terms, (len(typical), 0))
        else:
            counted = np.hstack([self.special, np.tile(np.arange(n, dtype=np.int32), (2, 1))])
            self.cover, self.transposed = _cover(terms, typical, periods[typical])

        # A special pair is added with all its terms, and taken out as the cover `counted` it.
        p, q = np.hstack([missing, self.special, counted])
        counts, d = 1.0 * (present[:, p] & present[:, q]).sum(axis=0), values_at(terms, p, q)
        counts *= periods[p] == periods[q]
        counts[: missing.shape[1]] = -1
        counts[len(p) - counted.shape[1] :] *= -1
        d[len(p) - counted.shape[1] :] *= nodal
        self.corrections = Entries.of(p, q, counts, d, (n, n))

    def at(self, effects: Array) -> "PairWeights":
        return PairWeights(self, effects)


class PairWeights:
    """The n×n matrix of w_pq times how often the pair was observed."""

    def __init__(self, sums: PairSums, effects: Array) -> None:
        self.sums = sums
        self.U = sums.cover.matrix(sums.cover.values(effects))
        self.S = sums.corrections.matrix(sums.corrections.values(effects))
        self._U_T, self._S_T = self.U.T, self.S.T

    def times(self, X: Array, incoming: bool = False) -> Array:
        """Σ_q w_pq X_q for each p, or if `incoming`, Σ_q w_qp X_q. X must not be negative."""
        if len(X) <= FEW_NODES:
            return (self._whole.T if incoming else self._whole) @ X
        return self._times(X, incoming)

    @cached_property
    def _whole(self) -> Array:
        return self._times(np.eye(self.S.shape[0]), incoming=False)

    def _times(self, X: Array, incoming: bool) -> Array:
        sums, total = self.sums, (self._S_T if incoming else self.S) @ X
        for members, spreader in zip(sums.members, sums.spreaders, strict=True):
            total += spreader @ (self.U @ (self._U_T @ (members @ X))[sums.transposed])
        return np.maximum(total, 0, out=total)

    def first_moments(self, left: Array, right: Array) -> tuple[float, Array]:
        """Σ μ w and Σ μ w d over the observed pairs, where μ_pq = left_p · right_q."""
        parts = list(self._means(left, right))
        total = sum(share * means.sum() for means, _, share in parts)
        return float(total), np.sum([means @ d for means, d, _ in parts], axis=0)

    def moments(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        """Those, and Σ μ w d d′."""
        sums, total, first, second = self.sums, 0.0, 0.0, 0.0
        for means, d, share in self._means(left, right):
            total, first = total + share * means.sum(), first + means @ d
            second = second + (d.T * means) @ d
        for members in sums.members:  # The products of one end's offset and the other's.
            by_offset = [sums.cover.matrix(self.U.data * offsets).T for offsets in sums.cover.d.T]
            ends = members @ left, members @ right
            rows, columns = (np.array([U @ end for U in by_offset]) for end in ends)
            mixed = np.tensordot(rows, columns[:, sums.transposed], axes=([1, 2], [1, 2]))
            second = second + mixed + mixed.T
        return float(total), np.asarray(first), np.asarray(second)

    def _means(self, left: Array, right: Array) -> Iterator[tuple[Array, Array, float]]:
        """Σ μ w by entry, its d or offsets, and 1/2 if its pairs come again from the other end."""
        sums, cover, listed = self.sums, self.sums.cover, self.sums.corrections
        yield self.S.data * pair_products(left, right, listed.rows, listed.columns), listed.d, 1
        for members in sums.members:
            ends = members @ left, members @ right
            for own, other in (ends, ends[::-1]):
                across = (self._U_T @ other)[sums.transposed]
                products = pair_products(own, across, cover.rows, cover.columns)
                yield self.U.data * products, cover.d, 0.5


def _cells(terms: Sequence[NodeTerm], periods: Array) -> tuple[Array, Array]:
    """Each node's cell, and a node of each cell."""
    _, typical, cells = np.unique(periods, return_index=True, return_inverse=True)
    for term in terms:
        keys = cells * (int(term.codes.max()) + 2) + term.codes + 1
        _, typical, cells = np.unique(keys, return_index=True, return_inverse=True)
    return cells, typical


def _cover(terms: Sequence[Term], typical: Array, periods: Array) -> tuple[Entries, Array]:
    """Which cells are in each side of a rectangle, and which side faces it.

    One rectangle holds all the pairs of a period, and each term cuts every rectangle into pieces.
    """
    cells, sides = np.arange(len(typical)), np.unique(periods, return_inverse=True)[1]
    transposed = np.arange(sides.max() + 1)
    d = np.zeros((len(typical), len(terms)))
    for i, term in enumerate(terms):
        if not isinstance(term, NodeTerm):
            continue
        parts, count, width = [], 0, np.int64(term.codes.max() + 3)
        for keys, partner_keys, offsets in term.take(typical).pieces():
            kept = np.flatnonzero(keys[cells] >= 0)
            own = sides[kept] * width + keys[cells[kept]]
            facing = transposed[sides[kept]] * width + partner_keys[cells[kept]]
            paired = np.isin(facing, own)
            kept, own, facing = kept[paired], own[paired], facing[paired]
            names, first, own = np.unique(own, return_index=True, return_inverse=True)
            facing = np.searchsorted(names, facing[first])
            parts.append((kept, offsets[cells[kept]], own + count, facing + count))
            count += len(names)
            if sum(len(part[0]) for part in parts) > MOST_ENTRIES:
                raise ValueError(
                    "The attributes in pair_covariates have too many combinations of values for "
                    "this many nodes. Round the numbers, such as ages to whole years, or use "
                    "fewer terms."
                )
        kept, offsets, sides, transposed = map(np.concatenate, zip(*parts, strict=True))
        cells, d = cells[kept], d[kept]
        d[:, i] = offsets
    shape = len(typical), len(transposed)
    return Entries.of(cells, sides, np.ones(len(cells)), d, shape), transposed


@dataclass(frozen=True, eq=False)
class PairRegression:
    """One relation's regression. Its ties enter only through Σ R and Σ R d."""

    sums: PairSums
    total: float  # Σ R
    observed: Array  # Σ R d
    units: Array  # A typical size of each term.
    share: float  # Takes a sum over ordered pairs to one over the pairs that count.
    ends: Array  # (2, n, 1): 1 where a node can send, and where it can receive.

    @cached_property
    def without_blocks(self) -> Array:
        """η, were all pairs otherwise alike."""
        effects = 0 * self.observed
        for _ in range(MOST_STEPS):
            before, effects = effects, self.newton_step(effects, self.ends[0], self.ends[1], True)
            if np.abs((effects - before) * self.units).max() < SAFE_STEP:
                break
        return effects

    def tie_terms(self, effects: Array) -> float:
        """Σ R η · d, and the log of η's prior."""
        log_prior = -((effects * self.units / PRIOR_SPREAD) ** 2).sum() / 2
        return float(self.observed @ effects + log_prior)

    def objective(
        self, effects: Array, expected: float, first: Array, free_level: bool
    ) -> tuple[float, Array]:
        """η's log posterior and its gradient, from Σ μ w and Σ μ w d.

        With a `free_level`, μ is also scaled to make as many ties as were seen.
        """
        pairs = self.total * np.log(expected) if free_level else self.share * expected
        scale = self.total / expected if free_level else self.share
        gradient = self.observed - scale * first - (self.units / PRIOR_SPREAD) ** 2 * effects
        return self.tie_terms(effects) - pairs, gradient

    def newton_step(self, effects: Array, left: Array, right: Array, free_level: bool) -> Array:
        """A better η, where μ_pq = left_p · right_q."""
        expected, first, second = self.sums.at(effects).moments(left, right)
        value, gradient = self.objective(effects, expected, first, free_level)
        if free_level:
            curvature = self.total * (second - np.outer(first, first) / expected) / expected
        else:
            curvature = self.share * second
        curvature /= np.outer(self.units, self.units)
        curvature += np.eye(len(first)) / PRIOR_SPREAD**2
        step = np.linalg.solve(curvature, gradient / self.units)
        if (longest := float(np.abs(step).max())) < SAFE_STEP:
            return effects + step / self.units
        step *= min(1, LONGEST_STEP / longest) / self.units
        for _ in range(MOST_STEPS):
            with np.errstate(all="ignore"):  # An overflow is a failed step like any other.
                expected = float((left * self.sums.at(effects + step).times(right)).sum())
                found = self.objective(effects + step, expected, first, free_level)[0]
            if found >= value and expected > 0:
                return effects + step
            step /= 2
        return effects

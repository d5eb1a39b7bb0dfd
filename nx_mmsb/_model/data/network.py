"""The observed data: one or more relations on the nodes 0..n-1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Literal, Self, TypeVar

import numpy as np
from scipy import sparse

from nx_mmsb._model.batches import batches
from nx_mmsb._model.covariates.design import Design
from nx_mmsb._model.covariates.pairs import PairRegression, PairSums, PairWeights, Term, values_at
from nx_mmsb._model.parameters.families import Distribution, Levels, NegativeBinomial, Poisson
from nx_mmsb._model.parameters.propensities import SIGNIFICANCE, Degrees
from nx_mmsb._types import TINY, Array

Value = TypeVar("Value")
Symmetry = Literal["directed", "undirected", "two-mode"]
BY_ROW = "second", "periods", "nodes", "levels"


@dataclass(frozen=True, eq=False)
class Weights:
    """The bursty weights behind a relation's values, while those are expected bursts."""

    values: Array
    family: NegativeBinomial
    size: float  # The mean weight of a burst.
    log_offset: float  # What the weights' log-likelihood has beyond the bursts'.


@dataclass(frozen=True, eq=False)
class Relation:
    """One relation, measured once or several times.

    A pair is a column (source, target, replicate). An undirected pair is listed once, with
    the smaller node first. An observed pair that is not in `ties` has the value 0. Pairs are
    sorted by `pair_keys`.

    A two-mode relation is directed, from the first mode to the second. Over time, a row is one node
    in one period, and only the rows of a period form pairs.
    """

    directed: bool
    family: Distribution
    ties: Array  # (3, ties)
    values: Array  # (ties,), never 0
    missing: Array  # (3, pairs): unobserved, although both of their nodes are present
    present: Array  # (replicates, n): the nodes that each measurement covers
    retention: float = 1.0  # The share of ties left after holding some out at random.
    terms: tuple[Term, ...] = ()  # The pair covariates.
    second: Array | None = None  # (n,): which nodes are in the second mode.
    periods: Array | None = None  # (n,): each row's period.
    nodes: Array | None = None  # (n,): each row's node.
    levels: Array | None = None  # (n,): that period's density over that of all the periods.
    weights: Weights | None = None
    reciprocal: bool = False  # Whether a pair is one draw with four outcomes. See `encoding`.

    @property
    def n(self) -> int:
        return self.present.shape[1]

    @property
    def ends(self) -> int:
        """How many ordered pairs each listed pair stands for."""
        return 1 if self.directed else 2

    @property
    def is_valued(self) -> bool:
        """Whether 0 is a value like any other, and not the absence of a tie."""
        return not self.family.has_ties

    @property
    def symmetry(self) -> Symmetry:
        one_mode: Symmetry = "directed" if self.directed else "undirected"
        return one_mode if self.second is None else "two-mode"

    @cached_property
    def observed_pairs(self) -> float:
        return float(self.chances(incoming=False).sum() / self.ends * self.retention)

    @cached_property
    def acts(self) -> Array:
        """(2, n): which nodes can send a tie, and which can receive one."""
        if self.second is None:
            return np.broadcast_to(True, (2, self.n))
        return np.array([~self.second, self.second])

    def chances(self, incoming: bool) -> Array:
        """How many chances each node had to send a tie, or to receive one."""
        own, others = self.acts[:: -1 if incoming else 1]
        periods = np.zeros(self.n, np.int8) if self.periods is None else self.periods
        total = np.zeros(self.n)
        for present in self.present:
            partners = present & others
            total += (present & own) * (np.bincount(periods, partners)[periods] - partners)
        ends = self.missing[int(incoming)] if self.directed else self.missing[:2].ravel()
        return total - np.bincount(ends, minlength=self.n)

    @cached_property
    def factors(self) -> Array:
        """(2, n): 0 where a node does not act, and elsewhere its part in its period's level."""
        return self.acts if self.levels is None else self.acts * np.sqrt(self.levels)

    def oriented(self, p: Array, q: Array) -> tuple[Array, Array]:
        """Some pairs as they are listed."""
        turned = ~self.acts[0, p] if self.directed else p > q
        return np.where(turned, q, p), np.where(turned, p, q)

    def is_pair(self, p: Array, q: Array) -> Array:
        """Whether (p, q) is a pair of this relation, the way round that it is listed."""
        listed = (p != q if self.directed else p < q) & self.acts[0, p] & self.acts[1, q]
        return listed if self.periods is None else listed & (self.periods[p] == self.periods[q])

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
        gaps = gaps if self.directed else np.hstack([gaps, gaps[::-1]])
        return PairSums(self.terms, self.present, gaps, self.periods)

    @cached_property
    def degrees(self) -> list[Degrees]:
        """Of sending and, if it is directed, of receiving."""
        found = [np.bincount(ends, np.abs(self.values), self.n) for ends in self.ties[:2]]
        by_side = found if self.directed else [found[0] + found[1]]
        return [Degrees(x, self._even_degrees(bool(i)), self.nodes) for i, x in enumerate(by_side)]

    def _even_degrees(self, incoming: bool) -> Array:
        """The degrees that the nodes could expect if pairs differed only in their covariates."""
        chances = self.chances(incoming) * (1 if self.levels is None else self.levels)
        if self.terms:
            own, others = self.regression.ends[:: -1 if incoming else 1]
            weights = self.sums.at(self.regression.without_blocks)
            chances = (own * weights.times(others, incoming))[:, 0]
        return chances * self.ends * np.abs(self.values).sum() / max(chances.sum(), 1)

    @cached_property
    def evenly(self) -> PairWeights:
        """How often each pair was observed."""
        return self.sums.at(np.zeros(len(self.terms)))

    @cached_property
    def regression(self) -> PairRegression:
        observed = self.values @ values_at(self.terms, *self.ties[:2])
        units, share = np.array([term.unit for term in self.terms]), self.retention / self.ends
        ends = 1.0 * self.factors
        return PairRegression(self.sums, self.values.sum(), observed, units, share, ends[..., None])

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

    def coded_rows(self, replicate: int, rows: slice) -> tuple[Array, Array]:
        """Some rows of one replicate, densely: codes, and the distinct values that they index.

        The code is −1 for a pair that is unobserved, or listed the other way round.
        """
        senders, everyone = np.arange(rows.start, rows.stop)[:, None], np.arange(self.n)
        present = self.present[replicate]
        listed = self.is_pair(senders, everyone)
        codes = np.where(listed & present[senders] & present, 0, -1).astype(np.int32)
        span = pair_keys(np.array([[rows.start, rows.stop], [0, 0], [replicate] * 2]), self.n)
        gaps, ties = (slice(*np.searchsorted(keys, span)) for keys in self._keys)
        codes[self.missing[0, gaps] - rows.start, self.missing[1, gaps]] = -1
        values, index = np.unique(self.values[ties], return_inverse=True)
        if (codes == 0).sum() > len(index):  # Some observed pair has no tie.
            values, index = np.append(0.0, values), index + 1
        codes[self.ties[0, ties] - rows.start, self.ties[1, ties]] = index
        return codes, values

    def every_pair(self) -> tuple[Array, Array]:
        """The observed pairs, in the order of `pair_keys`, and their values."""
        pairs, values = [], []
        for replicate, rows in product(range(len(self.present)), batches(self.n, self.n)):
            codes, distinct = self.coded_rows(replicate, rows)
            p, q = np.nonzero(codes >= 0)
            pairs.append(np.array([p + rows.start, q, np.full(len(p), replicate)], np.int32))
            values.append(distinct[codes[p, q]])
        return np.hstack(pairs), np.concatenate(values)

    def absences(self) -> tuple[Array, Array]:
        """The observed pairs whose value is below 1, and how far below it is."""
        pairs, values = self.every_pair()
        return pairs[:, values < 1], 1 - values[values < 1]

    @cached_property
    def rounded(self) -> Levels:
        """The values of `every_pair`."""
        return Levels.of(self.every_pair()[1])

    def as_counts(self) -> Iterator[Self]:
        """Itself, or for values how far each pair is above the median, and how far below it."""
        if not self.is_valued:
            yield self
            return
        pairs, scores = self.every_pair()[0], self.rounded.scores()[self.rounded.codes]
        sides = [side for side in (scores > 0, scores < 0) if side.any()]
        for side in sides or [scores == 0]:  # Unless all are equal.
            values = np.abs(scores[side]) + (not sides)
            yield replace(self, family=Poisson(), ties=pairs[:, side], values=values)

    def block_totals(self, m: Array) -> tuple[Array, Array]:
        """Σ R m_pg m_qh and Σ m_pg m_qh over the observed ordered pairs."""
        senders, receivers = m * self.acts[..., None]
        pairs = senders.T @ self.evenly.times(receivers)
        return m.T @ (self.adjacency() @ m), np.maximum(pairs, TINY)

    def lookup(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Each pair's value, averaged over replicates, and whether it was observed at all."""
        total, times = np.zeros((2, len(sources)))
        for replicate in range(len(self.present)):
            values, seen = self.values_in(replicate, sources, targets)
            total += values
            times += seen
        return total / np.maximum(times, 1), times > 0

    def values_in(
        self, replicate: Array | int, sources: Array, targets: Array
    ) -> tuple[Array, Array]:
        """Each pair's value in one replicate, and whether it was observed there."""
        sources, targets = self.oriented(sources, targets)
        wanted = pair_keys(np.array([sources, targets, 0 * sources + replicate]), self.n)
        (_, is_gap), (place, is_tie) = (_find(keys, wanted) for keys in self._keys)
        values, present = np.zeros(len(sources)), self.present[replicate, [sources, targets]]
        values[is_tie] = self.values[place[is_tie]]
        exists = self.acts[0, sources] & self.acts[1, targets]
        return values, present.all(axis=0) & ~is_gap & exists

    @cached_property
    def _keys(self) -> list[Array]:
        return [pair_keys(pairs, self.n) for pairs in (self.missing, self.ties)]

    def renumbered(self, position: Array) -> Self:
        """The same relation with node p called position[p], and its pairs sorted."""

        def move(pairs: Array) -> tuple[Array, Array]:
            ends = position[pairs[:2]]
            if not self.directed:
                ends = np.array([ends.min(axis=0), ends.max(axis=0)])
            return sorted_pairs(ends[0], ends[1], pairs[2], self.n)

        ties, order = move(self.ties)
        rows = np.argsort(position)
        all_alike = (self.values == self.values[:1]).all()  # Then a copy would only take memory.
        return replace(
            self,
            ties=ties,
            values=self.values if all_alike else self.values[order],
            missing=move(self.missing)[0],
            present=self.present[:, rows],
            terms=tuple(term.take(rows) for term in self.terms),
            **{name: x[rows] for name in BY_ROW if (x := getattr(self, name)) is not None},
        )


@dataclass(frozen=True, eq=False)
class Network:
    """Relations that share their nodes."""

    relations: tuple[Relation, ...]
    covariates: Design | None = None
    #: Over time, a node's rows are in order. Each has the periods since the last, or 0 if first.
    gaps: Array | None = None

    @property
    def n(self) -> int:
        return self.relations[0].n

    @property
    def n_ties(self) -> int:
        return sum(len(relation.values) for relation in self.relations)

    @property
    def second(self) -> Array | None:
        return self.relations[0].second

    @property
    def mode_sizes(self) -> Array:
        """How many nodes each mode has."""
        return np.array([self.n]) if self.second is None else np.bincount(self.second)

    @property
    def owners(self) -> list[int]:
        """The relation of each *part*. After the relations come their mutual ties, if modelled."""
        mutual = (j for j, relation in enumerate(self.relations) if relation.reciprocal)
        return [*range(len(self.relations)), *mutual]

    def for_each_part(self, by_relation: Sequence[Value]) -> tuple[Value, ...]:
        return tuple(by_relation[j] for j in self.owners)

    @property
    def has_values(self) -> bool:
        return any(relation.is_valued for relation in self.relations)

    @property
    def has_pair_terms(self) -> bool:
        """If one relation has pair covariates, all have, and as many."""
        return bool(self.relations[0].terms)

    @cached_property
    def degrees(self) -> Array:
        """Each node's total absolute value of ties, sent and received, in all relations."""
        return np.sum([side.seen for r in self.relations for side in r.degrees], axis=0)

    @property
    def ties_by_node(self) -> Array:
        return np.bincount(np.hstack([r.ties[:2].ravel() for r in self.relations]), None, self.n)

    @cached_property
    def has_uneven_degrees(self) -> bool:
        """Whether any in- or out-degrees vary significantly more than Poisson counts would."""
        p_values = [side.p_value() for r in self.relations for side in r.degrees]
        return min(p_values) < SIGNIFICANCE / len(p_values)

    @property
    def has_heavy_tail(self) -> bool:
        """Whether any propensities would vary more than exponential ones do: hubs, for sure."""
        return any(side.variance() > 1 for r in self.relations for side in r.degrees)

    @cached_property
    def isolated(self) -> Array:
        """Which nodes have no tie. None is, where 0 is a value like any other, or over time."""
        return (self.degrees == 0) & (not self.has_values and self.gaps is None)

    @cached_property
    def observed(self) -> Array:
        """Which nodes are in at least one observed pair."""
        return np.any([r.chances(x) > 0 for r in self.relations for x in (False, True)], axis=0)

    def any_ties(self) -> sparse.csr_array:
        """Which pairs have a tie in any relation, the way round that they are listed."""
        ends = np.hstack([relation.ties[:2] for relation in self.relations])
        return sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (self.n, self.n))

    def without(self, nodes: Array) -> Self:
        """The same network with some nodes, which must have no ties, unobserved."""
        relations = []
        for r in self.relations:
            missing = r.missing[:, ~nodes[r.missing[:2]].any(axis=0)]
            relations.append(replace(r, present=r.present & ~nodes, missing=missing))
        return replace(self, relations=tuple(relations))

    def renumbered(self, position: Array) -> Self:
        relations = tuple(relation.renumbered(position) for relation in self.relations)
        rows = np.argsort(position)
        gaps = None if self.gaps is None else self.gaps[rows]
        return type(self)(relations, self.covariates and self.covariates.take(rows), gaps)


def pair_keys(pairs: Array | Sequence[Array], n: int) -> Array:
    """One integer for each (source, target, replicate), ordered by replicate, then source."""
    return (pairs[2].astype(np.int64) * n + pairs[0]) * n + pairs[1]


def sorted_pairs(sources: Array, targets: Array, replicates: Array, n: int) -> tuple[Array, Array]:
    """The pairs in the order of `pair_keys`, and where each of them was."""
    order = np.argsort(pair_keys((sources, targets, replicates), n))
    pairs = np.zeros((3, len(order)), np.int32)  # Zeros that are never written take no memory.
    for row, column in zip(pairs, (sources, targets, replicates), strict=True):
        if column.any():
            row[:] = column[order]
    return pairs, order


def _find(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Where each wanted key is among the sorted keys, and whether it is there."""
    place = np.searchsorted(keys, wanted)
    found = place < len(keys)
    found[found] = keys[place[found]] == wanted[found]
    return place, found

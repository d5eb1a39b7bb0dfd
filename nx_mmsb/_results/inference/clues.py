"""What the blocks and the short paths between two nodes say about a tie.

The cost follows the ties: where a hub or a large graph has too many paths, a sample stands in.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from nx_mmsb._model import Network, Predictor
from nx_mmsb._model.batches import NUMBERS_AT_ONCE
from nx_mmsb._model.prediction.dyads import high_pairs
from nx_mmsb._results.inference.links import best_untied
from nx_mmsb._types import TINY, Array

#: Paths go through at most so many of a node's ties, and its clustering is judged from so many.
MOST_TIES, CLOSING_TIES = 500, 10
#: A product follows about this many paths, or so many for each tie if that is more.
LEAST_PATHS, PATHS_A_TIE = 3e7, 20


class Clues:
    """What a model of one relation, and the network's ties, say about any pair."""

    def __init__(self, network: Network, model: Predictor, rng: np.random.Generator) -> None:
        self.model, self.relation, self.relations = model, model.relation, network.relations
        weights = csr_array(self.relation.adjacency(), dtype=np.float32)
        views = [(weights + weights.T).sign()]
        views += [weights.sign()] if self.relation.symmetry == "directed" else []
        if np.ptp(weights.data):
            weights.data = np.log1p(weights.data / np.median(weights.data))
            views.append(weights + weights.T)
        self.paths = [Paths(A, rng) for A in views]
        self.closures = self.paths[0].closures()
        self.closing = csr_array(self.paths[0].sent * self.closures)

    def of(self, p: Array, q: Array) -> Array:
        """(pairs, clues). The first is the blocks' log chance, and then resource allocation."""
        degrees = self.paths[0].out_degrees
        if not self.relation.directed:  # Either way round, a pair has one score.
            is_turned = (degrees[p] > degrees[q]) | ((degrees[p] == degrees[q]) & (p > q))
            p, q = np.where(is_turned, [q, p], [p, q])
        logs = np.log(self.model.predict(p, q) + TINY)
        found = [logs, *(x for paths in self.paths for x in paths.features(p, q))]
        found += [logs - np.log((degrees[p] + 1) * (degrees[q] + 1))]
        found += [row_products(self.closing, self.paths[0].received, p, q), *self.closures[[p, q]]]
        found += [x.lookup(p, q)[0] for x in self.relations if x is not self.relation]
        found += [x.lookup(q, p)[0] for x in self.relations if x.symmetry == "directed"]
        return np.array(found, np.float32).T

    def candidates(self, count: int) -> Array:
        """The pairs without a tie that are among the first so many by any one clue."""
        searches: list[Any] = [high_pairs(self.model, -np.inf)]
        searches += [paths.ends(steps) for paths in self.paths for steps in (2, 3)]
        # And those that are tied the other way, or in another relation.
        tied = (ends for x in self.relations for ends in (x.ties[:2], x.ties[1::-1]))
        searches += [[(*ends, self.model.raw_means(*ends))] for ends in tied]
        found = [best_untied(search, self.relation, count)[0] for search in searches]
        return np.unique(np.hstack(found), axis=1)


class Paths:
    """The paths in one matrix of ties, A."""

    def __init__(self, A: csr_array, rng: np.random.Generator) -> None:
        self.rng, self.budget = rng, max(LEAST_PATHS, PATHS_A_TIE * A.nnz)
        self.out_degrees, self.in_degrees = A.sum(axis=1), A.sum(axis=0)
        self.sent, self.received = (sampled(csr_array(x), MOST_TIES, rng) for x in (A, A.T))
        #: A step to x counts 1 / degree(x), as in resource allocation.
        self.discounted = csr_array(self.sent * _inverse(self.in_degrees))
        most = self.budget / 5 / A.shape[0]
        parts = (sampled(x, most, rng) for _, x in self._product(self.discounted, self.received))
        #: How alike two nodes' partners are. A tie to the partner of a like node closes a square.
        self.alike = csr_array(vstack(list(parts)) * _inverse(self.out_degrees) ** 0.5)

    def features(self, p: Array, q: Array) -> list[Array]:
        """The paths of two steps and of three, plain and for the nodes' degrees. Then those."""
        sent, received = self.out_degrees[p], self.in_degrees[q]
        shared = row_products(self.sent, self.received, p, q)
        squares = row_products(self.alike, self.received, p, q)
        return [
            row_products(self.discounted, self.received, p, q),
            shared,
            shared * _inverse(sent + received - shared),  # Jaccard's index.
            shared * _inverse(np.minimum(sent, received)),
            squares,
            squares * _inverse(sent * received) ** 0.5,
            sent,
            received,
        ]

    def closures(self) -> Array:
        """The share of the paths through each node that a tie closes: its clustering, shrunk."""
        ties, degrees = sampled(self.sent, CLOSING_TIES, self.rng).tocoo(), self.out_degrees
        shared = row_products(self.sent, self.received, ties.row, ties.col)
        closed = np.bincount(ties.row, shared * ties.data, len(degrees))
        paths = degrees * (degrees - 1)
        return ((closed + closed.sum() / (paths.sum() + 1)) / (paths + 1)).astype(np.float32)

    def ends(self, steps: int) -> Iterator[tuple[Array, Array, Array]]:
        """Some rows at a time, the pairs that paths of two or three steps join, with a score."""
        for first, part in self._product(self.discounted if steps == 2 else self.alike, self.sent):
            entries = part.tocoo()
            yield entries.row + first, entries.col, entries.data

    def _product(self, left: csr_array, right: csr_array) -> Iterator[tuple[int, csr_array]]:
        """Runs of rows of left × right, within the budget, and the first row of each."""
        lengths, n = np.diff(right.indptr), left.shape[0]
        onward = (lengths[left.indices].sum() + 1) / (left.nnz + 1)
        left = sampled(left, max(self.budget / onward / n, 2), self.rng)
        work = np.append(0, lengths[left.indices].cumsum())[left.indptr]
        cuts = np.searchsorted(work, np.arange(0, work[-1], NUMBERS_AT_ONCE))
        for first, stop in pairwise(np.unique([0, *cuts, n])):
            yield first, left[first:stop] @ right


def sampled(X: csr_array, most: float, rng: np.random.Generator) -> csr_array:
    """Rows with more entries than `most` keep about so many, and their expected values.

    This is priority sampling: a small entry is kept with a chance in proportion to its value.
    """
    lengths = np.diff(X.indptr)
    if lengths.max(initial=0) <= most:
        return X
    least = np.repeat(X.sum(axis=1) * np.float32(1 / most) * (lengths > most), lengths)
    kept = X.data >= least * rng.random(X.nnz, np.float32)
    X = csr_array((np.maximum(X.data, least) * kept, X.indices.copy(), X.indptr.copy()), X.shape)
    X.eliminate_zeros()
    return X


def row_products(left: csr_array, right: csr_array, p: Array, q: Array) -> Array:
    """left[p] · right[q] for each pair."""
    work = np.cumsum(np.diff(left.indptr)[p] + np.diff(right.indptr)[q])
    parts = np.split(np.arange(len(p)), np.flatnonzero(np.diff(work // NUMBERS_AT_ONCE)) + 1)
    return np.concatenate([(left[p[i]] * right[q[i]]).sum(axis=1) for i in parts])


def _inverse(x: Array) -> Array:
    return np.divide(1, x, out=np.zeros_like(x), where=x > 0)

"""Starting partitions that cost the same for any number of blocks."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from nx_mmsb._compute.sides import Side
from nx_mmsb._compute.threads import Threads
from nx_mmsb._model.data.modes import Mode
from nx_mmsb._starts.louvain import fine_partition, partition_into
from nx_mmsb._types import TINY, Array

#: Each of a node's partners is linked to this many of its others.
SHUFFLES = 3


def modules(sides: Sequence[Side], k: int, threads: Threads, rng: np.random.Generator) -> Array:
    """Parts whose nodes are tied to each other."""
    return partition_into(_together(sides), k, threads, rng)


def fine_modules(
    sides: Sequence[Side], most: int, threads: Threads, rng: np.random.Generator
) -> Array:
    return fine_partition(_together(sides), most, threads, rng)


def _together(sides: Sequence[Side]) -> sparse.csr_array:
    first, *others = (side.ties.matrix() for side in sides)
    return sum(others, first)


def twins(
    sides: Sequence[Side], modes: list[Mode], threads: Threads, rng: np.random.Generator
) -> Array:
    """Parts whose nodes have the same partners, whatever the pattern of B.

    They are the modules of a graph that links some pairs of each node's partners.
    """
    n, links = len(sides[0].degrees), []
    for side in sides:
        owners = np.repeat(np.arange(n), np.diff(side.ties.indptr))
        together = np.flatnonzero(owners[1:] == owners[:-1])
        for _ in range(SHUFFLES):
            partners = side.ties.indices[np.argsort(owners + rng.random(len(owners)))]
            links.append([partners[together], partners[together + 1]])
    ends = np.hstack(links).astype(np.int32)
    A = sparse.csr_array((np.ones(ends.shape[1], np.float32), tuple(ends)), (n, n))
    A, parts = A + A.T, np.empty(n, int)
    for mode in modes:
        parts[mode.rows] = partition_into(A[mode.rows][:, mode.rows], mode.k, threads, rng)
    return parts


def score(sides: Sequence[Side], parts: Array) -> float:
    """The log-likelihood of the ties between parts, each given all the others.

    A tie that is alone between two parts would explain itself. Here it gets the rate of the lone
    ties, as in Good and Turing's estimate.
    """
    total, k = 0.0, parts.max() + 1
    for side in (side for side in sides if not side.incoming):
        ties = side.ties.matrix().tocoo()
        counts = sparse.coo_array((ties.data, (parts[ties.row], parts[ties.col])), (k, k)).toarray()
        by_chance = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), TINY)
        lone = (counts[counts <= 1].sum() + 1) / (counts.sum() + 1)
        gains = np.maximum(counts - 1, 0) / np.maximum(by_chance, TINY) + lone
        total += xlogy(counts, gains).sum(dtype=float) / side.relation.ends
    return total

"""Starting partitions by multilevel modularity (Louvain), at one cost for any number of blocks.

Spectra are poor guides on very sparse graphs, such as grids and collaboration networks, where
these starts are at their best.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from nx_mmsb._compute.sides import Pattern, Side
from nx_mmsb._compute.threads import Threads, row_chunks
from nx_mmsb._kernels import move_nodes
from nx_mmsb._model import Mode
from nx_mmsb._model.batches import NUMBERS_AT_ONCE, SAMPLE
from nx_mmsb._types import TINY, Array

#: Each of a node's partners is linked to this many of its others.
SHUFFLES = 3
PASSES = 8
STILL = 0.01  # A pass that moves no more than this share of the nodes is the last.
STALLED = 0.95  # A level that keeps over this share of the parts is the last.
#: The resolution of a fine cut. At 1, modularity joins groups that have fewer than √(ties / 2).
FINE = 16
ABSORBED = 0.3  # The share of the parts that one round joins to larger ones.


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


def partition_into(
    A: sparse.csr_array, k: int, threads: Threads, rng: np.random.Generator
) -> Array:
    """Each node's part, of k, for a symmetric A. Its nodes are tied to each other."""
    labels, resolution = np.arange(A.shape[0]), 1
    while (linked := np.count_nonzero(volumes := A.sum(axis=1, dtype=float))) > k:
        parts = _local_optimum(A, volumes, resolution, threads, rng)
        count = np.count_nonzero(np.bincount(parts, volumes))
        if count > STALLED * linked:
            break
        if count < k:  # Too few are left, so a finer level is tried instead.
            resolution *= 2
        else:
            A, labels = _contract(A, parts, labels)
    return _at_most(k, A, labels)


def fine_partition(
    A: sparse.csr_array, most: int, threads: Threads, rng: np.random.Generator
) -> Array:
    """Each node's part, of at `most` so many, which are smaller than the smallest groups."""
    labels, before = np.arange(A.shape[0]), np.inf
    while A.shape[0] < before:
        parts = _local_optimum(A, A.sum(axis=1, dtype=float), FINE, threads, rng)
        before, (A, labels) = A.shape[0], _contract(A, parts, labels)
    return _at_most(most, A, labels)


def _at_most(k: int, A: sparse.csr_array, labels: Array) -> Array:
    while A.shape[0] > k:
        A, labels = _contract(A, _absorb_smallest(A, k), labels)
    return labels


def _local_optimum(
    A: sparse.csr_array,
    volumes: Array,
    resolution: float,
    threads: Threads,
    rng: np.random.Generator,
) -> Array:
    """Start with every node alone, and pass over the nodes until few of them move."""
    parts, sizes = np.arange(len(volumes), dtype=np.int32), volumes.copy()
    graph = Pattern.of(A), A.data.astype(np.float32, copy=False)
    scale = resolution / volumes.sum()
    # A large graph is shuffled in runs of nodes, whose ties lie together in memory.
    runs = np.arange(len(parts)) * min(SAMPLE, len(parts)) // len(parts)
    order = np.argsort(rng.permutation(runs[-1] + 1).astype(np.uint16)[runs], kind="stable")
    work = np.zeros(len(parts)), np.empty(len(parts), np.int32)
    for _ in range(PASSES):
        moved = 0
        for rows in row_chunks(A.indptr, NUMBERS_AT_ONCE):  # In turn: each builds on the last.
            threads.check()
            moved += move_nodes(*graph, order[rows], volumes, scale, sizes, parts, *work)
        if moved <= STILL * len(parts):
            break
    return parts


def _absorb_smallest(A: sparse.csr_array, k: int) -> Array:
    """Join some of the smallest parts to the larger part that each is most attached to."""
    volumes = A.sum(axis=1, dtype=float)
    order = np.argsort(volumes, kind="stable")
    count = min(len(order) - k, max(1, int(ABSORBED * len(order))))
    small, large = order[:count], order[count:]
    parts = np.arange(len(order))
    parts[small] = large[:count]  # A part with no useful link keeps the sizes even.
    links = A[small][:, large].tocoo()
    gains = links.data - volumes[small[links.row]] * volumes[large[links.col]] / volumes.sum()
    rising = np.argsort(gains, kind="stable")[np.count_nonzero(gains <= 0) :][::-1]
    best = rising[np.unique(links.row[rising], return_index=True)[1]]
    parts[small[links.row[best]]] = large[links.col[best]]
    return parts


def _contract(A: sparse.csr_array, parts: Array, labels: Array) -> tuple[sparse.csr_array, Array]:
    """The graph of the parts, and the original nodes' labels in it."""
    parts = np.unique(parts, return_inverse=True)[1].astype(np.int32)
    size = parts.max() + 1
    renamed = sparse.csr_array((A.data, parts[A.indices], A.indptr), shape=(len(parts), size))
    rows = np.arange(len(parts) + 1, dtype=A.indptr.dtype)
    join = sparse.csc_array((np.ones(len(parts), A.dtype), parts, rows), (size, len(parts)))
    return join.tocsr() @ renamed, parts[labels]

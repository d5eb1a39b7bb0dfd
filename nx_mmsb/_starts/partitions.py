"""Starting partitions: by multilevel modularity (Louvain), or by clustering a regularised spectrum.

Spectra are poor guides on very sparse graphs, such as grids and collaboration networks. Louvain's
method is at its best there, and has one cost for any number of blocks.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import iadd

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from nx_mmsb._compute.sides import Rows, Side
from nx_mmsb._compute.workers import Threads, row_chunks
from nx_mmsb._kernels import LANES, move_nodes
from nx_mmsb._model import Design, Mode
from nx_mmsb._model.batches import NUMBERS_AT_ONCE, SAMPLE, batches, sample_of
from nx_mmsb._model.covariates.design import DIRECTIONS
from nx_mmsb._types import TINY, Array

#: Each of a node's partners is linked to this many of its others.
SHUFFLES = 3
PASSES = 8
STILL = 0.01  # A pass that moves no more than this share of the nodes is the last.
STALLED = 0.95  # A level that keeps over this share of the parts is the last.
#: The resolution of a fine cut. At 1, modularity joins groups that have fewer than √(ties / 2).
FINE = 16
ABSORBED = 0.3  # The share of the parts that one round joins to larger ones.
ITERATIONS = 6
#: The iteration has at least so many more dimensions, and as many as fill the kernels' vectors.
SPARE_DIMENSIONS = 4
KMEANS_STEPS, POWER_STEPS = 12, 32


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


def score(sides: Sequence[Side], m: Array) -> float:
    """The log-likelihood of the ties between top blocks, each given all the others.

    A tie that is alone between two parts would explain itself. Here it gets the rate of the lone
    ties, as in Good and Turing's estimate.
    """
    total, parts, k = 0.0, m.argmax(axis=1), m.shape[1]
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


def halves(A: sparse.csr_array, parts: Array, rng: np.random.Generator) -> Array:
    """Cut each part g into 2g and 2g + 1, by the leading eigenvector of its own modularity.

    Two small groups may show so, although the noise of a large one hides them in the whole graph.
    """
    is_inside = parts.repeat(np.diff(A.indptr)) == parts[A.indices]
    A = sparse.csr_array((A.data * is_inside, A.indices, A.indptr), A.shape)
    degrees, x = A.sum(axis=1) + TINY, rng.random(len(parts))
    volumes, sizes = np.bincount(parts, degrees)[parts], np.bincount(parts)[parts]
    for _ in range(POWER_STEPS):
        x -= np.bincount(parts, degrees * x)[parts] / volumes
        x = A @ (x / (np.bincount(parts, abs(x))[parts] + TINY)) / (degrees + volumes / sizes)
    return 2 * parts + (x > 0)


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
    graph, scale = Rows.of(A), resolution / volumes.sum()
    # A large graph is shuffled in runs of nodes, whose ties lie together in memory.
    runs = np.arange(len(parts)) * min(SAMPLE, len(parts)) // len(parts)
    order = np.argsort(rng.permutation(runs[-1] + 1).astype(np.uint16)[runs], kind="stable")
    work = np.zeros(len(parts)), np.empty(len(parts), np.int32)
    for _ in range(PASSES):
        moved = 0
        for rows in row_chunks(A.indptr, NUMBERS_AT_ONCE):  # In turn: each builds on the last.
            threads.check()
            moved += move_nodes(graph, order[rows], volumes, scale, sizes, parts, *work)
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


def spectral_start(
    sides: Sequence[Side], kind: str, modes: list[Mode], threads: Threads, rng: np.random.Generator
) -> Array:
    """Each node's cluster in one kind of embedding.

    "communities" groups nodes that are tied to each other. "roles" groups nodes that send to
    and receive from the same others, which finds cyclic and two-sided structure. "levels" does
    the same but also tells nodes apart by how strong their ties are.
    """
    n = len(sides[0].degrees)
    dimensions = min(mode.k for mode in modes)  # B has no higher rank.
    if kind == "communities":
        points = _leading_subspace(_neighbours(sides, threads), n, dimensions, rng)
    else:  # Each mode's points are 0 at the other's nodes.
        operators = (_shared_partners(sides, mode, threads) for mode in modes)
        points = np.sum([_leading_subspace(one, n, dimensions, rng) for one in operators], axis=0)
    return clustered(points, modes, threads, rng, by_angle=kind != "levels")


def covariate_start(
    sides: Sequence[Side],
    design: Design,
    modes: list[Mode],
    threads: Threads,
    rng: np.random.Generator,
) -> Array:
    """Each node's cluster by the covariates, averaged twice over ties."""
    smooth = _neighbours(sides, threads)

    def operator(X: Array) -> Array:
        return smooth(design.times(design.transpose_times(smooth(X))).astype(np.float32))

    dimensions = min(DIRECTIONS, max(mode.k for mode in modes))
    points = _leading_subspace(operator, design.X.shape[0], dimensions, rng)
    return clustered(points, modes, threads, rng, by_angle=True)


def clustered(
    points: Array, modes: list[Mode], threads: Threads, rng: np.random.Generator, by_angle: bool
) -> Array:
    parts = np.empty(len(points), int)
    if by_angle:
        points /= np.linalg.norm(points, axis=1, keepdims=True) + np.float32(1e-20)
    for mode in modes:
        parts[mode.rows] = kmeans(points[mode.rows], mode.k, threads, rng)
    return parts


def _damping(degrees: Array) -> Array:
    """1 / √(degree + mean degree), so that neither hubs nor twigs own an eigenvector."""
    return ((degrees + max(degrees.mean(), 1e-20)) ** -0.5)[:, None]


def _neighbours(sides: Sequence[Side], threads: Threads) -> Callable[[Array], Array]:
    """(L + I/4)² for the symmetrised adjacency L; the shift favours positive eigenvalues."""
    scale = _damping(np.sum([side.degrees for side in sides], axis=0))

    def step(X: Array) -> Array:
        scaled = scale * X
        total = reduce(iadd, (side.ties.times(scaled, threads) for side in sides))
        total *= scale
        total += np.divide(X, 4, out=scaled)
        return total

    return lambda X: step(step(X))


def _shared_partners(
    sides: Sequence[Side], mode: Mode, threads: Threads
) -> Callable[[Array], Array]:
    """Σ L L′ over a mode's sides, where signs and directions cannot cancel."""
    scales = [_damping(side.degrees) for side in sides]

    def apply(X: Array) -> Array:
        total = np.zeros_like(X)
        for side, scale in zip(sides, scales, strict=True):
            if not mode.acts_on(side.incoming):
                continue
            partners = sides[side.opposite].ties.times(scale * X, threads)
            partners *= scales[side.opposite] ** 2
            partners = side.ties.times(partners, threads)
            partners *= scale
            total += partners
        return total

    return apply


def _leading_subspace(
    operator: Callable[[Array], Array], n: int, dimensions: int, rng: np.random.Generator
) -> Array:
    """Leading eigenvectors, scaled by √eigenvalue, by randomised subspace iteration."""
    width = -(-(dimensions + SPARE_DIMENSIONS) // LANES) * LANES
    X = rng.random((n, min(n, width)), np.float32) - np.float32(0.5)
    for _ in range(ITERATIONS):
        X = _orthonormal(operator(X))
    values, vectors = np.linalg.eigh(X.T @ operator(X))
    return X @ (vectors * np.sqrt(np.abs(values)))[:, -dimensions:]


def _orthonormal(X: Array) -> Array:
    """Whiten the columns. Directions beyond the rank of X fade out instead of blowing up."""
    parts = batches(*X.shape)  # So that only a few rows are in double precision at a time.
    doubles = (X[rows].astype(float) for rows in parts)
    values, vectors = np.linalg.eigh(sum(part.T @ part for part in doubles))
    whitening = vectors / np.sqrt(np.abs(values) + 1e-13 * values[-1] + 1e-100)
    out = np.empty(X.shape, np.float32)
    for rows in parts:
        out[rows] = X[rows] @ whitening
    return out


def kmeans(points: Array, k: int, threads: Threads, rng: np.random.Generator) -> Array:
    """Each point's cluster. A cluster may be empty when the points have few distinct values."""
    sample = points[sample_of(len(points))]
    centres = _seed(sample, k, rng)
    labels = np.full(len(sample), -1)
    for _ in range(KMEANS_STEPS):
        previous, labels = labels, _nearest(sample, centres, threads)
        if np.array_equal(labels, previous):
            break
        columns = np.arange(len(sample) + 1)
        members = sparse.csc_array((np.ones(len(sample), "f"), labels, columns), (k, len(sample)))
        sizes = np.bincount(labels, minlength=k)
        centres[sizes > 0] = (members @ sample)[sizes > 0] / sizes[sizes > 0, None]
    return _nearest(points, centres, threads)


def _nearest(points: Array, centres: Array, threads: Threads) -> Array:
    offsets = (centres**2).sum(axis=1) / 2
    chunks = batches(len(points), len(centres))
    labels = threads.map(lambda rows: (points[rows] @ centres.T - offsets).argmax(axis=1), chunks)
    return np.concatenate(list(labels))


def _seed(points: Array, k: int, rng: np.random.Generator) -> Array:
    """Draw a few far-off points for each centre, and keep the one that covers the most."""
    norms, columns = (points**2).sum(axis=1), np.ascontiguousarray(-2 * points.T)
    distances = np.full(len(points), 4 * norms.max() + 1e-20)
    chosen = []
    for draws in rng.random((k, 3 + int(np.log(k)))):
        mass = np.cumsum(distances, dtype=float)
        trials = np.searchsorted(mass, draws * mass[-1])
        after = np.clip(norms + norms[trials, None] + points[trials] @ columns, 0, distances)
        best = after.sum(axis=1).argmin()
        chosen.append(trials[best])
        distances = after[best]
    return points[chosen]

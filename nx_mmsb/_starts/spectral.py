"""Starting points: embed the nodes by a regularised spectrum, cluster them, and soften."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import iadd

import numpy as np
from scipy import sparse

from nx_mmsb._compute.sides import Side
from nx_mmsb._compute.threads import Threads
from nx_mmsb._kernels import LANES
from nx_mmsb._model import Design, Mode
from nx_mmsb._model.batches import batches, sample_of
from nx_mmsb._model.covariates.design import DIRECTIONS
from nx_mmsb._model.data.modes import joined
from nx_mmsb._types import Array

ITERATIONS = 6
#: The iteration has at least so many more dimensions, and as many as fill the kernels' vectors.
SPARE_DIMENSIONS = 4
#: The share of a membership spread over all blocks, in a trusted start and in a guess.
SOFTENING, GUESS_SOFTENING = 0.1, 0.3
KMEANS_STEPS = 12


def spectral_start(
    sides: Sequence[Side], kind: str, modes: list[Mode], threads: Threads, rng: np.random.Generator
) -> Array:
    """Memberships, (n, k), that lean toward the clusters of one kind of embedding.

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
    if kind != "levels":
        points /= np.linalg.norm(points, axis=1, keepdims=True) + np.float32(1e-20)
    return clustered(points, modes, threads, rng)


def covariate_start(
    sides: Sequence[Side],
    design: Design,
    modes: list[Mode],
    threads: Threads,
    rng: np.random.Generator,
) -> Array:
    """Memberships that lean toward the clusters of the covariates, averaged twice over ties."""
    smooth = _neighbours(sides, threads)

    def operator(X: Array) -> Array:
        return smooth(design.times(design.transpose_times(smooth(X))).astype(np.float32))

    dimensions = min(DIRECTIONS, max(mode.k for mode in modes))
    points = _leading_subspace(operator, design.X.shape[0], dimensions, rng)
    points /= np.linalg.norm(points, axis=1, keepdims=True) + np.float32(1e-20)
    return clustered(points, modes, threads, rng)


def clustered(
    points: Array, modes: list[Mode], threads: Threads, rng: np.random.Generator
) -> Array:
    parts = [np.eye(x.k, dtype="f")[kmeans(points[x.rows], x.k, threads, rng)] for x in modes]
    return soften(joined(modes, parts))


def soften(memberships: Array, share: float = GUESS_SOFTENING) -> Array:
    """Spread a share of each row evenly, because EM can never leave an exact zero."""
    softened = (1 - share) * memberships + share / memberships.shape[1]
    return softened / softened.sum(axis=1, keepdims=True)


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

"""k-means with greedy k-means++ seeding, on a sample when the points are many."""

import numpy as np
from scipy import sparse

from nx_mmsb._compute.threads import Threads
from nx_mmsb._model.batches import batches, sample_of
from nx_mmsb._types import Array

ITERATIONS = 12


def kmeans(points: Array, k: int, threads: Threads, rng: np.random.Generator) -> Array:
    """Each point's cluster. A cluster may be empty when the points have few distinct values."""
    sample = points[sample_of(len(points))]
    centres = _seed(sample, k, rng)
    labels = np.full(len(sample), -1)
    for _ in range(ITERATIONS):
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

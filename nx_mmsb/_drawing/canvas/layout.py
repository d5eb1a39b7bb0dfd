"""Positions for the nodes, which keep each block together and the blocks apart."""

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nx_mmsb._drawing.canvas import style
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array

#: A spring layout costs n² a step. In a larger block, nodes lean toward their neighbours instead.
SPRING_NODES = 300
#: Blocks keep this many times the sum of their radii apart.
CLEARANCE = 1.3
#: In pushing nodes apart, so many moves of one node are spent.
MOVES = 400_000


def positions(fitted: Fitted, adjacency: sparse.csr_array, gap: float) -> Array:
    """Points in about the unit square, at least `gap` apart if there is room."""
    m = style.side_by_side(fitted)
    top = m.argmax(axis=1)
    ties = sparse.csr_array(1.0 * (abs(adjacency) + abs(adjacency.T) > 0))
    radii = np.sqrt(np.bincount(top, minlength=m.shape[1]) / len(m))
    centres = _centres(m.T @ (ties @ m), radii)
    # A mixed node sits between its blocks, but nearer to its top one than its shares would put it.
    homes = m**2 @ centres / (m**2).sum(axis=1, keepdims=True)
    outward = ties @ homes / np.maximum(ties.sum(axis=1), 1)[:, None] - homes
    points = homes.copy()
    for g in np.unique(top):
        members = np.flatnonzero(top == g)
        points[members] += radii[g] * _within(ties[members][:, members], outward[members])
    points /= np.ptp(points, axis=0).max() or 1
    return _pushed_apart(points, np.full(len(m), gap / 2), min(80, MOVES // len(m)))


def _centres(between: Array, radii: Array) -> Array:
    """Discs that do not touch, and are near if their blocks have many ties."""
    volumes = between.sum(axis=1) + 1e-300
    pull = between / np.sqrt(np.outer(volumes, volumes)) * (1 - np.eye(len(radii)))
    graph = nx.from_numpy_array(pull / (pull.max() or 1) + 0.02)
    placed = np.array(list(nx.spring_layout(graph, seed=0).values()))
    centres = _pushed_apart(0.7 * placed, CLEARANCE * radii + 0.02, 200)
    centres -= centres.mean(axis=0)
    return centres @ np.linalg.eigh(centres.T @ centres)[1][:, ::-1]  # The long way is across.


def _within(ties: sparse.csr_array, outward: Array) -> Array:
    """A block's nodes, spread over the unit disc. Those with ties elsewhere face that way."""
    n, rng = len(outward), np.random.default_rng(0)
    points = outward / (np.abs(outward).max() or 1) + rng.normal(0, 0.1, outward.shape)
    if n <= SPRING_NODES:
        start = dict(enumerate(points))
        sprung = np.array(
            list(nx.spring_layout(nx.from_scipy_sparse_array(ties), pos=start, seed=0).values())
        )
        u, _, v = np.linalg.svd(sprung.T @ outward)
        points = sprung @ u @ v
    points = points - np.median(points, axis=0)
    distances = np.linalg.norm(points, axis=1, keepdims=True) + 1e-12
    return (
        points
        / distances
        * np.sqrt((distances.argsort(axis=0).argsort(axis=0) + 0.5 * (n > 1)) / n)
    )


def _pushed_apart(points: Array, radii: Array, rounds: int) -> Array:
    points = points + np.random.default_rng(0).normal(0, 1e-6, points.shape)
    for _ in range(rounds):
        p, q = KDTree(points).query_pairs(2 * radii.max(), output_type="ndarray").T
        apart = points[p] - points[q]
        shortfall = (radii[p] + radii[q]) / np.linalg.norm(apart, axis=1) - 1
        push = 0.4 * apart * np.maximum(shortfall, 0)[:, None]
        np.add.at(points, p, push)
        np.add.at(points, q, -push)
    return points

"""Credible regions on the simplex."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from scipy.spatial import ConvexHull

from nx_mmsb._drawing.canvas import style
from nx_mmsb._model.draws import LEVEL, central
from nx_mmsb._types import Array

#: Spreads below this, on a simplex one unit across, are too small to see.
UNSEEN = 1e-3


def draw_regions(ax: Axes, shares: Array, corners: Array, points: Array, colors: Array) -> str:
    """Outline where the draws of `shares`, (draws, nodes, blocks), lie. Returns a note on that."""
    places = shares / shares.sum(axis=2, keepdims=True) @ corners
    chosen = np.argsort(-places.var(axis=0).sum(axis=1), kind="stable")[: style.NAMED_NODES]
    for node in chosen:
        color = tuple(colors[node, :3])
        if len(corners) == 2:
            ends = central(places[:, node, 0])
            ax.plot(ends, [points[node, 1]] * 2, color=color, alpha=0.6, lw=1.2, clip_on=False)
        else:
            region = Polygon(outline(places[:, node]), linewidth=0.5, zorder=2, clip_on=False)
            region.set(facecolor=(*color, 0.06), edgecolor=(*color, 0.45))
            ax.add_patch(region)
    whose = "each node" if len(chosen) == len(points) else f"the {len(chosen)} least certain nodes"
    what = "Lines" if len(corners) == 2 else "Outlines"
    return f"{what} hold {LEVEL:.0%} of the posterior of {whose}."


def outline(places: Array) -> Array:
    """The convex hull of the most central draws, by Mahalanobis distance from their mean."""
    offsets = places - places.mean(axis=0)
    spread = offsets.T @ offsets / len(places) + UNSEEN**2 * np.eye(2)
    distances = np.einsum("ix,xi->i", offsets, np.linalg.solve(spread, offsets.T))
    inner = places[distances <= np.quantile(distances, LEVEL, method="higher")]
    return inner[ConvexHull(inner, qhull_options="QJ").vertices]  # QJ allows for draws in a line.

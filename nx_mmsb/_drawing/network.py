"""The graph, with each node as a pie of its membership."""

from collections.abc import Hashable, Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patheffects import withStroke
from scipy import sparse
from scipy.spatial import KDTree

from nx_mmsb._drawing import coloring, style
from nx_mmsb._input import checks
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array

#: A spring layout costs n² a step. Larger graphs are laid out by membership alone.
SPRING_NODES = 400
MOST_LINES = 50_000
MOST_ARROWS = 300


def draw_network(
    result: MMSBResult,
    G: Any = None,
    *,
    relation: Hashable = None,
    pos: Mapping[Any, Any] | None = None,
    color_by: Any = None,
    block_names: style.BlockNames = None,
    labels: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted ties, with each node as a pie of its membership.

    Of more than 50,000 ties, an even sample is drawn.

    Parameters
    ----------
    result : MMSBResult
        The fit, which holds the ties.
    G : graph, optional
        Supplies the node attribute for `color_by`.
    relation : hashable, optional
        Which of several relations to draw.
    pos : mapping, optional
        Positions, as networkx's layouts return them. By default a spring layout, or beyond 400
        nodes one that gathers each block around a corner of a polygon.
    color_by : hashable or mapping, optional
        Gives each pie a ring in the colour of a node attribute.
    labels : bool, optional
        Whether to name the nodes. By default for up to 40.
    block_names, ax
        As for `draw_simplex`.

    Returns
    -------
    Axes
    """
    fitted = style.fitted_of(result)
    ties, nodes, n = fitted.relation(relation)[0], fitted.data.nodes, len(fitted.data.nodes)
    names = style.names_of_blocks(block_names, fitted.k)
    groups = None if color_by is None else coloring.by_attribute(fitted, G, "color_by", color_by)
    named = n <= style.NAMED_NODES if labels is None else checks.flag("labels", labels)
    radius = min(0.028, 0.19 / np.sqrt(n))
    if pos is None:
        points = _spread(_layout(fitted, ties.adjacency()), radius * (4.2 if named else 2.15))
    else:
        points = _given_positions(pos, fitted)
    radius *= np.ptp(points, axis=0).max() or 1
    ax = style.axes_or_new(ax, 8, 6.4)

    ends = np.unique(ties.ties[:2, :: -(-len(ties.values) // MOST_LINES)], axis=1)
    if ties.directed and ends.shape[1] <= MOST_ARROWS:
        start, way = points[ends[0]], points[ends[1]] - points[ends[0]]
        way *= np.maximum(1 - 1.2 * radius / np.linalg.norm(way, axis=1).clip(1e-12), 0)[:, None]
        arrow: dict[str, Any] = {
            "width": 0.0013,
            "headwidth": 7,
            "headlength": 9,
            "headaxislength": 8,
        }
        ax.quiver(
            *start.T, *way.T, angles="xy", scale_units="xy", scale=1, color="#999999", **arrow
        )
    else:
        alpha = float(np.clip(6 / np.sqrt(ends.shape[1]), 0.02, 0.6))
        lines = LineCollection(list(points[ends.T]), colors="#555555", linewidths=0.5, alpha=alpha)
        ax.add_collection(lines)

    handles, texts = style.patches(style.block_colors(fitted.k)), names
    if groups is not None:
        rings = _wedges(points, np.zeros(n), np.ones(n), 1.3 * radius)
        ax.add_collection(
            PolyCollection(list(rings), facecolors=groups.colors[groups.of_node], zorder=2)
        )
    _add_pies(ax, fitted, points, radius)
    if groups is not None and groups.scale is None:
        for color in groups.colors:
            handles += ax.plot(
                [], [], "o", markerfacecolor="none", markeredgewidth=2, color=tuple(color)
            )
        style.legend(ax, handles, texts + groups.names)
    else:
        style.block_legend(ax, names)
    if named:
        halo = [withStroke(linewidth=2.5, foreground="white")]
        for node, (x, y) in zip(nodes, points, strict=True):
            ax.text(
                x,
                y - 1.35 * radius,
                str(node),
                ha="center",
                va="top",
                fontsize=8,
                path_effects=halo,
                **style.PLAIN,
            )
    low, high = points.min(axis=0) - 2.8 * radius, points.max(axis=0) + 2.8 * radius
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax


def _add_pies(ax: Axes, fitted: Fitted, points: Array, radius: float) -> None:
    """Slivers too thin to see are left out, and the rest fill the pie."""
    m = fitted.memberships
    shares = np.where(m >= np.minimum(0.02, m.max(axis=1, keepdims=True)), m, 0)
    shares /= shares.sum(axis=1, keepdims=True)
    stops = shares.cumsum(axis=1)
    p, g = np.nonzero(shares)
    wedges = _wedges(points[p], stops[p, g] - shares[p, g], stops[p, g], radius)
    rims = _wedges(points, np.zeros(len(m)), np.ones(len(m)), 1.1 * radius)
    ax.add_collection(PolyCollection(list(rims), facecolors="white", zorder=2))
    ax.add_collection(
        PolyCollection(list(wedges), facecolors=style.block_colors(fitted.k)[g], zorder=3)
    )


def _wedges(centres: Array, starts: Array, stops: Array, radius: float) -> Array:
    """Polygons from `starts` to `stops`, in turns clockwise from the top."""
    angles = 2 * np.pi * np.linspace(starts, stops, 40 if len(centres) < 2000 else 12, axis=1)
    arcs = centres[:, None] + radius * np.stack([np.sin(angles), np.cos(angles)], axis=2)
    return np.concatenate([centres[:, None], arcs], axis=1)


def _layout(fitted: Fitted, adjacency: sparse.csr_array) -> Array:
    n, k = fitted.memberships.shape
    corners = style.polygon(k) if k != 2 else np.array([[-0.35, 0], [0.35, 0]])
    sharpened = fitted.memberships**2 / (fitted.memberships**2).sum(axis=1, keepdims=True)
    rng = np.random.default_rng(0)
    turn, reach = 2 * np.pi * rng.random(n), np.sqrt(rng.random(n)) * min(0.25, 1 / k)
    points = sharpened @ corners + reach[:, None] * np.column_stack([np.sin(turn), np.cos(turn)])
    if n > SPRING_NODES:
        return points
    graph = nx.from_scipy_sparse_array(abs(adjacency) + abs(adjacency.T))
    # A faint spring to a hidden centre keeps separate components from flying apart.
    nx.set_edge_attributes(graph, 1.0, "weight")
    graph.add_weighted_edges_from((n, p, 0.15) for p in range(n))
    placed = nx.spring_layout(graph, pos={**dict(enumerate(points)), n: (0, 0)}, seed=0)
    return np.array([placed[p] for p in range(n)])


def _spread(points: Array, gap: float) -> Array:
    """Scale to the unit square, and push apart nodes that are closer than `gap`."""
    points = points / (np.ptp(points, axis=0).max() or 1)
    for _ in range(min(80, 400_000 // len(points))):
        p, q = KDTree(points).query_pairs(gap, output_type="ndarray").T
        apart = points[p] - points[q] + 1e-9
        push = apart * (gap / np.linalg.norm(apart, axis=1, keepdims=True) - 1) * 0.4
        np.add.at(points, p, push)
        np.add.at(points, q, -push)
    return points


def _given_positions(pos: Mapping[Any, Any], fitted: Fitted) -> Array:
    lacking = [node for node in fitted.data.nodes if node not in pos]
    if lacking:
        raise ValueError(
            f"pos has no position for {checks.listing(lacking, 3)}. Give every node one."
        )
    points = checks.array("pos", [pos[node] for node in fitted.data.nodes], "(-inf, inf)")
    if points.shape[1:] != (2,):
        raise ValueError(f"pos must give each node an (x, y); received shape {points.shape[1:]}.")
    return points

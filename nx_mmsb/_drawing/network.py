"""The graph, with each node as a pie of its membership."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from scipy import sparse
from scipy.spatial import KDTree

from nx_mmsb._drawing.canvas import callouts, coloring, style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._drawing.simplex import dot_area
from nx_mmsb._input import checks
from nx_mmsb._model import Relation
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array, Node

MOST_LINES = 50_000
MOST_ARROWS = 300
#: A spring layout costs n² a step. In a larger block, nodes lean toward their neighbours instead.
SPRING_NODES = 300
#: Blocks keep this many times the sum of their radii apart.
CLEARANCE = 1.3
#: In pushing nodes apart, so many moves of one node are spent.
MOVES = 400_000


def draw_network(
    result: MMSBResult,
    G: Any = None,
    *,
    relation: Hashable = None,
    pos: Mapping[Any, Any] | None = None,
    color_by: Any = None,
    block_names: style.BlockNames = None,
    labels: bool | Iterable[Node] | None = None,
    colors: style.Colors = None,
    cmap: Any = None,
    node_size: float | None = None,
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
        Positions, as networkx's layouts return them. By default each block has a disc of its
        own, and mixed nodes lie between.
    color_by : hashable, mapping or Series, optional
        Gives each pie a ring in the colour of a node attribute.
    block_names, labels, colors, cmap, node_size, ax
        As for `draw_simplex`.
    """
    fitted = style.fitted_of(result)
    ties, n = fitted.relation(relation)[0], len(fitted.data.nodes)
    given = G, "color_by", color_by, block_names, colors, cmap
    ((whole, groups),) = coloring.by_mode(fitted, [fitted.all_modes], *given)
    looks = [whole]
    if fitted.estimate.second is not None:
        by_value = color_by is not None and isinstance(colors, Mapping)
        looks = style.Look.by_mode(fitted, block_names, None if by_value else colors)
    labels = callouts.listed(labels)
    named = np.flatnonzero(callouts.labelled_rows(labels, fitted, np.arange(n)))
    area = dot_area(node_size)
    share = min(0.026, 0.15 / np.sqrt(n))  # A pie's radius over the width.
    if pos is None:
        points = positions(fitted, ties.adjacency(), share * (4 if len(named) > n / 2 else 2.3))
    else:
        points = _given_positions(pos, fitted)

    frame = Frame(ax, 8, 6.4)
    ax = frame.ax
    ax.set_axis_off()
    frame.title(style.relation_title(fitted, relation))
    frame.settle()
    for look in looks:
        side = frame.free_side if len(looks) == 1 else "bottom"
        frame.legend(style.patches(look.colors), look.names, look.title, side)
    ring: dict[str, Any] = {"marker": "o", "linestyle": "", "mfc": "none", "mew": 2}
    groups.explain(frame, [Line2D([], [], color=tuple(color), **ring) for color in groups.colors])
    extent = np.ptp(points, axis=0).max() or 1.0
    room = extent * (3 * share + 0.04 * bool(len(named)))
    low, high = points.min(axis=0) - room, points.max(axis=0) + room
    scale = float((frame.size / (high - low)).min())
    spare = (frame.size / scale - (high - low)) / 2 * bool(len(named))  # Labels may use it.
    xlim, ylim = zip(low - spare, high + spare, strict=True)
    ax.set(xlim=xlim, ylim=ylim, aspect="equal")
    radius = share * extent if area is None else np.sqrt(area) / 2 / scale

    _add_ties(ax, ties, points, radius)
    if color_by is not None:
        _add_discs(ax, points, 1.35 * radius, groups.colors[groups.of_node])
    _add_pies(ax, style.side_by_side(fitted), np.vstack([x.colors for x in looks]), points, radius)
    labeller = callouts.Labeller(ax, scale, 0)
    labeller.avoid_dots(scale * points, scale * radius)
    fits = [
        labeller.label(points[p], 1.2 * scale * radius, str(fitted.data.nodes[p])) for p in named
    ]
    callouts.warn_of(fits.count(False), labels)
    return ax


def _add_ties(ax: Axes, ties: Relation, points: Array, radius: float) -> None:
    ends = np.unique(ties.ties[:2, :: len(ties.values) // MOST_LINES + 1], axis=1)
    if ties.symmetry == "directed" and 0 < ends.shape[1] <= MOST_ARROWS:
        start, way = points[ends[0]], points[ends[1]] - points[ends[0]]
        way *= np.maximum(1 - 1.2 * radius / np.linalg.norm(way, axis=1).clip(1e-12), 0)[:, None]
        arrow: dict[str, Any] = {"headwidth": 7, "headlength": 9, "headaxislength": 8}
        arrow |= {"width": 0.0013, "angles": "xy", "scale_units": "xy", "scale": 1}
        ax.quiver(*start.T, *way.T, color=style.ink(0.45), **arrow)
        return
    alpha = float(np.clip(6 / np.sqrt(ends.shape[1] + 1), 0.02, 0.6))
    lines = LineCollection(list(points[ends.T]), alpha=alpha, zorder=1)
    lines.set(color=style.ink(0.7), linewidth=0.05 * style.em())
    ax.add_collection(lines, autolim=False)


def _add_pies(ax: Axes, m: Array, colors: Array, points: Array, radius: float) -> None:
    """Slivers too thin to see are left out, and the rest fill the pie."""
    shares = np.where(m >= np.minimum(0.02, m.max(axis=1, keepdims=True)), m, 0)
    shares /= shares.sum(axis=1, keepdims=True)
    stops = shares.cumsum(axis=1)
    p, g = np.nonzero(shares)
    wedges = _wedges(points[p], stops[p, g] - shares[p, g], stops[p, g], radius)
    _add_discs(ax, points, 1.1 * radius, [style.paper()])
    ax.add_collection(PolyCollection(list(wedges), facecolors=colors[g], lw=0, zorder=3))


def _add_discs(ax: Axes, points: Array, radius: float, colors: Any) -> None:
    discs = _wedges(points, np.zeros(len(points)), np.ones(len(points)), radius)
    ax.add_collection(PolyCollection(list(discs), facecolors=colors, lw=0, zorder=2))


def _wedges(centres: Array, starts: Array, stops: Array, radius: float) -> Array:
    """Polygons from `starts` to `stops`, in turns clockwise from the top."""
    angles = 2 * np.pi * np.linspace(starts, stops, 40 if len(centres) < 2000 else 12, axis=1)
    arcs = centres[:, None] + radius * np.stack([np.sin(angles), np.cos(angles)], axis=2)
    return np.concatenate([centres[:, None], arcs], axis=1)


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
        G = nx.from_scipy_sparse_array(ties)
        sprung = np.array(list(nx.spring_layout(G, pos=dict(enumerate(points)), seed=0).values()))
        u, _, v = np.linalg.svd(sprung.T @ outward)
        points = sprung @ u @ v
    points = points - np.median(points, axis=0)
    distances = np.linalg.norm(points, axis=1, keepdims=True) + 1e-12
    ranks = distances.argsort(axis=0).argsort(axis=0)
    return points / distances * np.sqrt((ranks + 0.5 * (n > 1)) / n)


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

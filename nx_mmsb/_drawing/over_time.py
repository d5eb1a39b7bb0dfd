"""Memberships over time: paths on the simplex, shares against time, and flows between blocks."""

from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import MarkerStyle
from matplotlib.ticker import MaxNLocator

from nx_mmsb._drawing import simplex
from nx_mmsb._drawing.canvas import callouts, coloring, style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._drawing.simplex_panel import Panel, draw_regions
from nx_mmsb._input import checks
from nx_mmsb._model.estimate import LEVEL
from nx_mmsb._results.dynamic import DynamicPosterior, DynamicResult
from nx_mmsb._results.history import History
from nx_mmsb._results.summary.words import MOST_ROWS, plural
from nx_mmsb._types import Array, Node

#: A node gets a path if it travels this far, in total variation, and is among so many furthest.
LEAST_TRAVEL, MOST_PATHS = 0.05, 200
#: By default, this many of those are named.
NAMED = 8
#: A step this long, on a simplex about one unit across, gets this arrowhead.
LEAST_ARROW, ARROWHEAD = 0.15, [(1, 0), (-1, 0.6), (-0.5, 0), (-1, -0.6), (1, 0)]
#: A bar's width in periods. The space between bars, and the least flow, as shares of the height.
BAR, SPACE, LEAST_FLOW = 0.14, 0.15, 0.001


def draw_trajectories(
    dynamic: DynamicResult,
    G: Any = None,
    *,
    posterior: DynamicPosterior | None = None,
    mode: int | None = None,
    color_by: Any = None,
    block_names: style.BlockNames = None,
    labels: bool | Iterable[Node] | None = None,
    colors: style.Colors = None,
    cmap: Any = None,
    node_size: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each node's path on the simplex, from a ring at its first period to a dot at its last.

    Of many nodes that move, the 200 that travel furthest get a path.

    Parameters
    ----------
    dynamic : DynamicResult
        The fit.
    posterior : DynamicPosterior, optional
        From `DynamicResult.sample`. Outlines the 90% credible regions at both ends of the labelled
        nodes' paths. Where the two overlap, the node may not have moved.
    mode : {0, 1}, optional
        With two modes, the one to draw. By default the first.
    labels : bool or list of nodes, optional
        Which nodes to label. By default the eight that travel furthest.
    G, color_by, block_names, colors, cmap, node_size, ax
        As for `draw_simplex`. The default colour is that of the node's last top block.
    """
    history = _history_of(dynamic)
    fitted, area = history.as_of_last_sight(), simplex.dot_area(node_size)
    own = style.modes_of(fitted, mode)[0]
    given = G, "color_by", color_by, block_names, colors, cmap
    ((look, groups),), latest = coloring.by_mode(fitted, [own], *given), own.memberships
    rows, blocks = own.rows, list(range(own.k))
    paths = [m[~np.isnan(m[:, 0]), : own.k] for m in history.memberships.swapaxes(0, 1)[rows]]
    travel = np.array([np.abs(np.diff(m, axis=0)).sum() / 2 for m in paths])
    movers = np.argsort(-travel, kind="stable")[: min(MOST_PATHS, (travel >= LEAST_TRAVEL).sum())]
    named = np.isin(rows, rows[movers[:NAMED]])
    if labels is not None:
        named = callouts.labelled_rows(callouts.listed(labels), fitted, rows)
    tags = simplex.Tags(fitted, rows, named)
    ends = None if posterior is None else _draws_at_the_ends(posterior, history, rows[named])

    frame = Frame.bare(ax, 7.2 if tags.has_key else 6.2, 5.8 if own.k > 2 else 4)
    panel = Panel(frame, latest, blocks, look)
    points = panel.points(latest)
    tags.add_key(frame, latest, given=True)
    way = "A path runs from a ring, in the node's first period, to its dot, in the last."
    if ends is not None:
        shades, places = groups.colors[groups.of_node[named]], points[named]
        for shares in ends:
            draw_regions(frame.ax, shares[..., : own.k], panel.corners, places, shades)
        way += f" Outlines hold {LEVEL:.0%} of the posterior at both ends of a labelled path."
    notes = [way, simplex.projection(blocks, own.k), simplex.PILES * (own.k > 2)]
    simplex.explain(frame, groups, notes)
    panel.close(points)
    faint = float(np.clip(4 / np.sqrt(len(movers) + 1), 0.25, 0.9))
    for p in movers:
        path, color = paths[p] @ panel.corners, tuple(groups.colors[groups.of_node[p]])
        if own.k == 2:
            path[:, 1] = points[p, 1]
        line: dict[str, Any] = {"color": color, "alpha": faint, "clip_on": False, "zorder": 2}
        frame.ax.plot(*path.T, ".-", linewidth=1, markersize=0.35 * style.em(), **line)
        frame.ax.plot(*path[0], "o", mfc=style.paper(), ms=0.45 * style.em(), **line)
        _add_arrowhead(frame.ax, path, line)
    piles = panel.scatter(points, groups, np.arange(len(rows)), area)
    panel.label(points, piles, tags.texts(piles))
    return frame.ax


def _draws_at_the_ends(posterior: Any, history: History, nodes: Array) -> list[Array]:
    """Of some nodes' memberships, in each one's first period and in its last."""
    checks.instance("posterior", posterior, DynamicPosterior, "from dynamic.sample()")
    draws = style.draws_of(posterior._whole, history.whole, "memberships").pooled
    return [draws[:, history.timeline.row[end[nodes], nodes]] for end in history.spans]


def _add_arrowhead(ax: Axes, path: Array, line: dict[str, Any]) -> None:
    """Show the way on a path's longest step, because a corner's dot can hide its ring."""
    steps = np.diff(path, axis=0)
    i = np.hypot(*steps.T).argmax()
    if np.hypot(*steps[i]) > LEAST_ARROW:
        turn = np.degrees(np.arctan2(steps[i, 1], steps[i, 0]))
        head = MarkerStyle(ARROWHEAD).rotated(deg=turn)
        ax.plot(*path[i] + steps[i] / 2, marker=head, markersize=0.8 * style.em(), mew=0, **line)


def draw_shares(dynamic: DynamicResult, nodes: Iterable[Node], ax: Axes | None = None) -> Axes:
    """Draw each of some nodes' shares against time, as stacked bands. A gap is an absence.

    Parameters
    ----------
    dynamic : DynamicResult
        The fit.
    nodes : list of nodes
        Up to 20, such as the first few of `DynamicResult.movers`. Each has a row.
    ax : Axes, optional
        Where to draw. By default a new figure.
    """
    history = _history_of(dynamic)
    nodes = [nodes] if isinstance(nodes, Hashable) and nodes in history.index else list(nodes)
    rows = checks.rows_of("nodes", nodes, history.index)
    checks.integer("The number of nodes", len(rows), 1, MOST_ROWS)
    fitted, x = history.as_of_last_sight(), history.positions
    looks, frame = style.Look.by_mode(fitted, None, None), Frame(ax, 7.5, 1.2 + 0.6 * len(rows))
    ax, half = frame.ax, np.diff(x).min(initial=1) / 2
    which = [int(row not in fitted.modes[0].rows) for row in rows]
    for i, m in enumerate(history.memberships.swapaxes(0, 1)[rows]):
        for g, color in enumerate(looks[which[i]].colors):
            base = i - 0.42 + 0.84 * m[:, :g].sum(axis=1)
            ax.bar(x, 0.84 * m[:, g], 2 * half, base, color=tuple(color), lw=0, snap=True)
    ax.set(xlabel="Period", xlim=(-half, x[-1] + half), ylim=(len(rows) - 0.5, -0.5))
    ax.set_title("Shares in the blocks. A row's height is 100%", fontsize=style.em())
    ax.spines[:].set_visible(False)
    ax.grid(False)
    style.name_ticks(ax, "y", np.arange(len(rows)), nodes, frame.size[1] / len(rows))
    frame.settle()
    for i in sorted(set(which)):
        frame.legend(style.patches(looks[i].colors), looks[i].names, looks[i].title)
    style.name_ticks(ax, "x", x, history.period_names, frame.size[0] / np.ptp(ax.get_xlim()))
    return ax


def draw_flows(
    dynamic: DynamicResult,
    *,
    mode: int | None = None,
    block_names: style.BlockNames = None,
    colors: style.Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an alluvial diagram: the blocks as bars, and the membership that moves as bands.

    A bar's height is the sum of the memberships in its block, on the scale at the left. The part of
    a bar without a band belongs to nodes that are absent from the neighbouring period.

    Parameters
    ----------
    dynamic : DynamicResult
        The fit.
    mode, block_names, colors, ax
        As for `draw_trajectories`.
    """
    history = _history_of(dynamic)
    own = style.modes_of(history.as_of_last_sight(), mode)[0]
    look = style.Look.by_mode(history.first, block_names, colors)[own.index or 0]
    m = history.memberships[:, own.rows, : own.k]
    frame = Frame(ax, 7.5, 4.5)
    ax, sizes = frame.ax, np.nansum(m, axis=1)
    height = sizes.sum(axis=1).max()
    tops = np.cumsum(sizes + SPACE * height / len(look.names), axis=1) - sizes
    for g, color in enumerate(look.colors):
        ax.bar(range(len(m)), sizes[:, g], BAR, tops[:, g], color=tuple(color), lw=0, zorder=2)
    along = np.linspace(0, 1, 30)
    ease = along**2 * (3 - 2 * along)
    for t, (before, after) in enumerate(pairwise(m)):
        moved = flows(before, after)
        starts = tops[t, :, None] + moved.cumsum(axis=1) - moved
        stops = tops[t + 1] + moved.cumsum(axis=0) - moved
        for g, h in np.argwhere(moved > LEAST_FLOW * height):
            edge = starts[g, h] + ease * (stops[g, h] - starts[g, h])
            band: Any = {"color": tuple(look.colors[g]), "alpha": 0.25 if g == h else 0.65, "lw": 0}
            ax.fill_between(t + BAR / 2 + along * (1 - BAR), edge, edge + moved[g, h], **band)
    ax.set(xlabel="Period", xlim=(-BAR - len(m) / 40, len(m) - 1 + BAR), ylabel="Membership")
    ax.invert_yaxis()
    ax.grid(False)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    unit = MaxNLocator(6, steps=[1, 2, 5], integer=True).tick_values(0, height)[1]
    ax.spines["left"].set_bounds(*(ends := tops[0, 0] + np.array([0, unit])))
    ax.set_yticks(ends, ["0", plural(int(unit), "node")], fontsize=style.small())
    frame.settle()
    frame.legend(style.patches(look.colors), look.names, look.title)
    scale = frame.size[0] / np.ptp(ax.get_xlim())
    style.name_ticks(ax, "x", np.arange(len(m)), history.period_names, scale)
    return ax


def flows(before: Array, after: Array) -> Array:
    """The membership that goes from each block to each. A node moves no more than it must."""
    both = ~np.isnan(before[:, 0] + after[:, 0])
    kept = np.minimum(before[both], after[both])
    lost, gained = before[both] - kept, after[both] - kept
    gained /= np.maximum(gained.sum(axis=1, keepdims=True), 1e-300)
    return np.diag(kept.sum(axis=0)) + lost.T @ gained


def _history_of(dynamic: Any) -> History:
    what = "a result of nx_mmsb.fit_dynamic"
    return checks.instance("The first argument", dynamic, DynamicResult, what)._history

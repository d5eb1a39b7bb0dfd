"""Memberships as stacked bars."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nx_mmsb._drawing.canvas import coloring, lettering, style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array, Node

#: Beyond about this many nodes, a bar is the average of a few neighbours.
BARS = 1000


def draw_memberships(
    result: MMSBResult,
    G: Any = None,
    *,
    group_by: Any = None,
    block_names: style.BlockNames = None,
    colors: style.Colors = None,
    mode: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each node as a bar, divided among the blocks by its membership.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    G : graph, optional
        Supplies the node attribute for `group_by`.
    group_by : hashable, mapping or Series, optional
        A node attribute, or a mapping from nodes to values. By default the top block.
    mode : {0, 1}, optional
        With two modes, the one to draw. By default each has a panel, among the ``child_axes``.
    block_names, colors, ax
        As for `draw_simplex`.

    Returns
    -------
    Axes
    """
    fitted = style.fitted_of(result)
    modes = style.modes_of(fitted, mode)
    looks = coloring.by_mode(fitted, modes, G, "group_by", group_by, block_names, colors, None, 6)
    frames = [whole := Frame(ax, 9, (3.8 if fitted.k <= 14 else 5) * len(modes) ** 0.7)]
    if len(modes) > 1:
        whole.ax.set_axis_off()
        whole.settle()
        frames = whole.split([""] * 2, 1)
    for frame, own, look in zip(frames, modes, looks, strict=True):
        _bars(frame, own.memberships, [fitted.data.nodes[row] for row in own.rows], *look)
    return whole.ax


def _bars(
    frame: Frame, m: Array, nodes: list[Node], look: style.Look, groups: coloring.Groups
) -> None:
    ax, n = frame.ax, len(m)
    rows = np.lexsort((-m.max(axis=1), m.argmax(axis=1), groups.of_node))
    starts = np.flatnonzero(np.diff(groups.of_node[rows], prepend=-1))
    edges = np.union1d(np.arange(0, n, -(-n // BARS)), [*starts, n])
    bars = np.add.reduceat(m[rows], edges[:-1]) / np.diff(edges)[:, None]
    tops = bars.cumsum(axis=1)
    for g, color in enumerate(look.colors):
        base = tops[:, g] - bars[:, g]
        ax.stairs(tops[:, g], edges, baseline=base, fill=True, color=tuple(color), linewidth=0)
    if n <= 100:
        ax.vlines(edges, 0, 1, color=style.paper(), linewidth=min(0.8, 20 / n))
    ax.set(xlim=(0, n), ylim=(0, 1), ylabel="Membership", xticks=[])
    ax.tick_params(axis="x", length=0)
    ax.grid(False)

    frame.settle()
    frame.enclose_lettering()
    frame.legend(look.patches(), look.names, look.title)
    scale = frame.size[0] / n
    if groups.scale is None:
        ax.vlines(starts[1:], 0, 1, color=style.ink(), linewidth=1 if len(starts) <= 8 else 0.5)
        widths, above = np.diff(starts, append=n), ax.secondary_xaxis("top")
        names = [groups.names[group] for group in groups.of_node[rows[starts]]]
        lettering.name_ticks(above, "x", starts + widths / 2, names, scale, widths)
        above.tick_params(length=0)
        above.spines[:].set_visible(False)
        above.set_xlabel(groups.title or "", **style.PLAIN)
    if lettering.can_name(n, scale):
        lettering.name_ticks(ax, "x", np.arange(n) + 0.5, [nodes[row] for row in rows], scale)
    else:
        by = f", by {groups.title}" if groups.scale else ""
        ax.set_xlabel(f"{n:,} nodes{by}", **style.PLAIN)
    frame.enclose_lettering()

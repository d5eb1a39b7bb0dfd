"""Memberships as stacked bars."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nx_mmsb._drawing.canvas import coloring, lettering, style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._results.result import MMSBResult

#: Beyond about this many nodes, a bar is the average of a few neighbours.
BARS = 1000


def draw_memberships(
    result: MMSBResult,
    G: Any = None,
    *,
    group_by: Any = None,
    block_names: style.BlockNames = None,
    colors: style.Colors = None,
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
    block_names, colors, ax
        As for `draw_simplex`.

    Returns
    -------
    Axes
    """
    fitted = style.fitted_of(result)
    n, k = fitted.memberships.shape
    look, groups = coloring.look_and_groups(
        fitted, G, "group_by", group_by, block_names, colors, None, 6
    )
    frame = Frame(ax, 9, 3.8 if k <= 14 else 5)
    ax = frame.ax

    rows = fitted.block_order()
    rows = rows[np.argsort(groups.of_node[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(groups.of_node[rows], prepend=-1))
    edges = np.union1d(np.arange(0, n, -(-n // BARS)), [*starts, n])
    bars = np.add.reduceat(fitted.memberships[rows], edges[:-1]) / np.diff(edges)[:, None]
    tops = bars.cumsum(axis=1)
    for g, color in enumerate(look.colors):
        base = tops[:, g] - bars[:, g]
        ax.stairs(tops[:, g], edges, baseline=base, fill=True, color=tuple(color), linewidth=0)
    if n <= 100:
        ax.vlines(edges, 0, 1, color=style.paper(), linewidth=min(0.8, 20 / n))
    ax.set(xlim=(0, n), ylim=(0, 1), ylabel="Membership")
    ax.tick_params(axis="x", length=0)

    ax.grid(False)
    ax.set_xticks([])
    frame.settle()
    frame.legend(look.patches(), look.names, "Block")
    scale = frame.size[0] / n
    if groups.scale is None:
        ax.vlines(starts[1:], 0, 1, color=style.ink(), linewidth=1 if len(starts) <= 8 else 0.5)
        widths, above = np.diff(starts, append=n), ax.secondary_xaxis("top")
        names = [groups.names[group] for group in groups.of_node[rows[starts]]]
        lettering.name_ticks(above, "x", starts + widths / 2, names, scale, widths)
        above.tick_params(length=0)
        above.spines[:].set_visible(False)
        above.set_xlabel(groups.title or "", **style.PLAIN)
    if n <= style.NAMED_NODES and scale >= lettering.LEAST_SCALE * style.small() * lettering.SLACK:
        lettering.name_ticks(
            ax, "x", np.arange(n) + 0.5, [fitted.data.nodes[row] for row in rows], scale
        )
    else:
        ax.set_xlabel(
            f"{n:,} nodes" + (f", by {groups.title}" if groups.scale else ""), **style.PLAIN
        )
    return ax

"""Memberships as stacked bars."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nx_mmsb._drawing import coloring, style
from nx_mmsb._results.result import MMSBResult

#: Beyond about this many nodes, a bar is the average of a few neighbours.
BARS = 1000


def draw_memberships(
    result: MMSBResult,
    G: Any = None,
    *,
    group_by: Any = None,
    block_names: style.BlockNames = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each node as a bar, divided among the blocks by its membership.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    G : graph, optional
        Supplies the node attribute for `group_by`.
    group_by : hashable or mapping, optional
        A node attribute, or a mapping from nodes to values. By default the top block.
    block_names, ax
        As for `draw_simplex`.

    Returns
    -------
    Axes
    """
    fitted = style.fitted_of(result)
    n, k = fitted.memberships.shape
    names = style.names_of_blocks(block_names, k)
    if group_by is None:
        groups = coloring.by_block(fitted, names if k <= 6 else [str(g) for g in range(k)])
    else:
        groups = coloring.by_attribute(fitted, G, "group_by", group_by)
    ax = style.axes_or_new(ax, 9, 3.8 if k <= 14 else 5)

    rows = fitted.block_order()
    rows = rows[np.argsort(groups.of_node[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(groups.of_node[rows], prepend=-1))
    edges = np.union1d(np.arange(0, n, -(-n // BARS)), [*starts, n])
    bars = np.add.reduceat(fitted.memberships[rows], edges[:-1]) / np.diff(edges)[:, None]
    tops = bars.cumsum(axis=1)
    for g, color in enumerate(style.block_colors(k)):
        base = tops[:, g] - bars[:, g]
        ax.stairs(tops[:, g], edges, baseline=base, fill=True, color=tuple(color), linewidth=0)
    if n <= 100:
        ax.vlines(edges, 0, 1, color="white", linewidth=0.8)
    ax.set(xlim=(0, n), ylim=(0, 1), ylabel="Membership")
    ax.tick_params(axis="x", length=0)

    if groups.scale is None:
        ax.vlines(starts[1:], 0, 1, color=style.INK, linewidth=1 if len(starts) <= 8 else 0.5)
        for start, stop in zip(starts, [*starts[1:], n], strict=True):
            name, share = groups.names[groups.of_node[rows[start]]], (stop - start) / n
            if share > 0.015:
                turn = 90 * (len(name) > max(2, 90 * share))
                where = ((start + stop) / 2, 1.015)
                ax.text(
                    *where, name, ha="center", va="bottom", rotation=turn, fontsize=9, **style.PLAIN
                )
    if n <= style.NAMED_NODES:
        nodes = [fitted.data.nodes[row] for row in rows]
        style.name_ticks(ax, "x", np.arange(n) + 0.5, nodes, rotation=90, fontsize=9)
    else:
        ax.set(xticks=[], xlabel=f"{n:,} nodes")
    style.block_legend(ax, names)
    return ax

"""Bar charts: each node's shares, the blocks beside their tree of merges, and how firm each is."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from nx_mmsb._drawing.canvas import coloring, style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._input import checks
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.stability import FIRM, Stability
from nx_mmsb._types import Array, Node

#: Beyond about this many nodes, a bar is the average of a few neighbours.
BARS = 1000
#: The longest bar, beside a tree of width 1.
LONGEST_BAR = 0.3
#: In the colour of the block that they are traded with, members are this faint.
TRADED = 0.4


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
    frame.legend(style.patches(look.colors), look.names, look.title)
    scale = frame.size[0] / n
    if groups.scale is None:
        ax.vlines(starts[1:], 0, 1, color=style.ink(), linewidth=1 if len(starts) <= 8 else 0.5)
        widths, above = np.diff(starts, append=n), ax.secondary_xaxis("top")
        names = [groups.names[group] for group in groups.of_node[rows[starts]]]
        style.name_ticks(above, "x", starts + widths / 2, names, scale, widths)
        above.tick_params(length=0)
        above.spines[:].set_visible(False)
        above.set_xlabel(groups.title or "", **style.PLAIN)
    if style.can_name(n, scale):
        style.name_ticks(ax, "x", np.arange(n) + 0.5, [nodes[row] for row in rows], scale)
    else:
        by = f", by {groups.title}" if groups.scale else ""
        ax.set_xlabel(f"{n:,} nodes{by}", **style.PLAIN)
    frame.enclose_lettering()


def draw_hierarchy(result: MMSBResult, ax: Axes | None = None) -> Axes:
    """Draw the order in which the blocks merge, as a tree that grows from left to right.

    Each block has a bar for its size. The axis says how many blocks are left, so an upright line
    at k cuts the tree into the blocks of ``result.merged(k)``. Two modes have a tree each.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    ax : Axes, optional
        Where to draw. By default a new figure.
    """
    fitted = style.fitted_of(result)
    own, looks = fitted.modes, style.Look.by_mode(fitted, None, None)
    trees = result.hierarchy if len(own) > 1 else [result.hierarchy]
    sizes = [mode.memberships.sum(axis=0) for mode in own]
    count, largest = sum(mode.k for mode in own), max(x.max() for x in sizes)
    frame = Frame(ax, 6.4, min(1.4 + 0.28 * count, 10))
    ax = frame.ax
    names: list[str] = []
    for look, tree, size in zip(looks, trees, sizes, strict=True):
        leaves, lines = _laid_out(tree, len(names), fitted.k)
        rows = len(names) + np.arange(len(leaves))
        ax.add_collection(LineCollection(lines, colors=[style.ink(0.75)], linewidths=0.9))
        ax.barh(rows, -LONGEST_BAR * size[leaves] / largest, height=0.8, color=look.colors[leaves])
        mode = f"{look.title}: " * (len(own) > 1 and not fitted.has_names_by_mode)
        names += [f"{mode}{look.names[g]} ({size[g]:,.0f})" for g in leaves]
    ks = [k for k in (1, 2, 3, 5, 10, 20, 50, 100, 200, 500) if k < 0.8 * fitted.k] + [fitted.k]
    ax.set_xticks([_place(np.sqrt(k * (k + 1)), fitted.k) for k in ks], list(map(str, ks)))
    ax.set(xlim=(-LONGEST_BAR - 0.02, 1.02), ylim=(count - 0.4, -0.6), xlabel="Blocks left")
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.spines["bottom"].set_bounds(0, 1)
    style.name_ticks(ax, "y", np.arange(count), names, frame.size[1] / count)
    frame.title("How the blocks merge (size in nodes)")
    return ax


def _place(left: float, k: int) -> float:
    """Where one of so many blocks goes. The last merges matter most, so it is a log scale."""
    return float(1 - np.log(left) / np.log(k + 1))


def _laid_out(tree: Array, first_row: int, k: int) -> tuple[list[int], list[Array]]:
    """The leaves from top to bottom, and each merge's bracket."""
    members = [[g] for g in range(len(tree) + 1)]
    for i, j in tree[:, :2].astype(int):
        first, second = sorted([members[i], members[j]], key=min)
        members.append(first + second)
    points = [(0.0, float(first_row + row)) for row in np.argsort(members[-1])]
    lines = []
    for step, (i, j) in enumerate(tree[:, :2].astype(int)):
        x, (a, b) = _place(len(tree) + 1 - step, k), (points[i], points[j])
        lines.append(np.array([a, (x, a[1]), (x, b[1]), b]))
        points.append((x, (a[1] + b[1]) / 2))
    return members[-1], [*lines, np.array([points[-1], (1, points[-1][1])])]


def draw_stability(stability: Stability, ax: Axes | None = None) -> Axes:
    """Draw a bar for each block, whose solid part is `Stability.blocks`.

    The rest of the bar is the members that other runs take from the block or add to it, by the
    block that they are traded with. The firmest block is at the top.

    Parameters
    ----------
    stability : Stability
        From `MMSBResult.stability`.
    ax : Axes, optional
        Where to draw. By default a new figure.
    """
    checks.instance("stability", stability, Stability, "from result.stability()")
    looks = style.Look.by_mode(stability._fitted, None, None)
    bars = []  # Each block's name, its number, its mode's look, and every block's share of its bar.
    for mode, (look, shares) in enumerate(zip(looks, stability._trades, strict=True)):
        suffix = f", mode {mode + 1}" * (len(looks) > 1 and not stability._fitted.has_names_by_mode)
        order = np.argsort(-np.diag(shares), kind="stable")
        bars += [(look.names[g] + suffix, g, look, shares[g]) for g in order]
    frame = Frame(ax, 6.4, min(1.3 + 0.32 * len(bars), 9))
    ax = frame.ax
    ax.set(xlim=(0, 1), ylim=(len(bars) - 0.4, -0.6), xlabel="Stability")
    names = [name for name, *_ in bars]
    style.name_ticks(ax, "y", np.arange(len(bars)), names, frame.size[1] / len(bars))
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    frame.title(f"Solid: found again. Faint: traded with the block named. Firm from {FIRM}")
    frame.settle()
    size = min(style.small(), 0.7 * frame.size[1] / len(bars))
    for row, (_, g, look, shares) in enumerate(bars):
        blocks = [g, *(h for h in np.argsort(-shares, kind="stable") if h != g and shares[h] > 0)]
        widths, colors = shares[blocks], look.colors[blocks]
        lefts, colors[1:, 3] = widths.cumsum() - widths, TRADED
        ax.barh(row, widths, left=lefts, color=colors, edgecolor=style.paper(), linewidth=0.6)
        for h, left, width in zip(blocks[1:], lefts[1:], widths[1:], strict=True):
            room = width * frame.size[0]
            names = [look.names[h], *[str(h)] * (not stability._fitted.names)]
            for name in [x for x in names if style.size_of(x, size)[0] < room][:1]:
                centred = {"ha": "center", "va": "center", **style.PLAIN}
                ax.text(left + width / 2, row, name, centred, fontsize=size, color=style.ink())
    ax.plot([FIRM, FIRM], [0, 0.02], color=style.ink(), transform=ax.get_xaxis_transform())
    return ax

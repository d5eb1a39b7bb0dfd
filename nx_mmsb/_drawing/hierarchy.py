"""The tree in which a fit's blocks merge."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from nx_mmsb._drawing.canvas import lettering, style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array

#: The longest bar, beside a tree of width 1.
BARS = 0.3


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

    Returns
    -------
    Axes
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
        ax.barh(rows, -BARS * size[leaves] / largest, height=0.8, color=look.colors[leaves])
        mode = f"{look.title}: " * (len(own) > 1 and not fitted.has_names_by_mode)
        names += [f"{mode}{look.names[g]} ({size[g]:,.0f})" for g in leaves]
    ks = [k for k in (1, 2, 3, 5, 10, 20, 50, 100, 200, 500) if k < 0.8 * fitted.k] + [fitted.k]
    ax.set_xticks([_place(np.sqrt(k * (k + 1)), fitted.k) for k in ks], list(map(str, ks)))
    ax.set(xlim=(-BARS - 0.02, 1.02), ylim=(count - 0.4, -0.6), xlabel="Blocks left")
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.spines["bottom"].set_bounds(0, 1)
    lettering.name_ticks(ax, "y", np.arange(count), names, frame.size[1] / count)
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

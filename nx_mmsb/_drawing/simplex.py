"""Memberships as points on the simplex."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ternary
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nx_mmsb._drawing import callouts, coloring, regions, style
from nx_mmsb._drawing.coloring import Groups
from nx_mmsb._input import checks
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array

MARKERS = "os^DvPX"
#: With three chosen blocks, a node is drawn if this much of its membership is in them.
LEAST_SHARE = 0.5


def draw_simplex(
    result: MMSBResult,
    G: Any = None,
    *,
    color_by: Any = None,
    blocks: Sequence[int] | None = None,
    block_names: style.BlockNames = None,
    labels: bool | None = None,
    posterior: Posterior | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each node at its membership: the nearer a corner, the more it is in that block.

    Two blocks give a line, three a triangle, and more a regular polygon.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    G : graph, optional
        Supplies the node attribute for `color_by`.
    color_by : hashable or mapping, optional
        A node attribute, or a mapping from nodes to values. By default the top block.
    blocks : sequence of int, optional
        Show only these blocks, usually three, and the nodes that are mostly in them.
    block_names : sequence or mapping, optional
        Names for the blocks, such as `MMSBResult.match_labels` returns.
    labels : bool, optional
        Whether to number the points and give a key. By default for up to 40 nodes.
    posterior : Posterior, optional
        From `MMSBResult.sample`. Outlines each node's 90% credible region, or on a large graph
        those of the 40 least certain nodes.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    fitted = style.fitted_of(result)
    names = style.names_of_blocks(
        block_names, fitted.k, "Block {}" if fitted.k <= 12 or blocks else "{}"
    )
    shown = list(range(fitted.k)) if blocks is None else _chosen(blocks, fitted.k)
    groups = (
        coloring.by_block(fitted, names)
        if color_by is None
        else coloring.by_attribute(fitted, G, "color_by", color_by)
    )
    rows = np.flatnonzero(fitted.memberships[:, shown].sum(axis=1) >= LEAST_SHARE)
    numbered = len(rows) <= style.NAMED_NODES if labels is None else checks.flag("labels", labels)
    draws = None if posterior is None else style.draws_of(posterior, fitted, "memberships")
    ax = style.axes_or_new(ax, 7.6 if numbered else 6.4, 5.6 if len(shown) > 2 else 4.2)

    panel = _Panel(fitted.memberships[rows][:, shown], shown, names, groups, rows)
    tags = callouts.tags_for(fitted.data.nodes)[rows]
    corners, points = panel.draw(ax, tags if numbered else None, room=0.042)
    notes = [_projection(shown, fitted.k)]
    if draws is not None and len(shown) > 1:
        shares, colors = draws.pooled[:, rows[:, None], shown], groups.colors[groups.of_node[rows]]
        notes.append(regions.draw_regions(ax, shares, corners, points, colors))
    if numbered:
        callouts.add_key(ax, tags, [fitted.data.nodes[row] for row in rows])
    _explain(ax, groups if color_by is not None else None, "\n".join(filter(None, notes)), color_by)
    return ax


def draw_simplices(
    results: Mapping[Any, MMSBResult],
    G: Any = None,
    *,
    color_by: Any = None,
    block_names: style.BlockNames = None,
    labels: bool | None = None,
    columns: int = 3,
    ax: Axes | None = None,
) -> Axes:
    """Draw several fits of the same nodes side by side, with their corners aligned.

    Each fit's blocks are matched to those of the first, by the members that they share.

    Parameters
    ----------
    results : mapping
        The panels' titles, and their fits, which all have the same k.
    G, color_by, block_names, labels
        As for `draw_simplex`. Names, numbers and default colours follow the first fit.
    columns : int
        Panels in a row.
    ax : Axes, optional
        The area to fill. The panels are its ``child_axes``.

    Returns
    -------
    Axes
    """
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    if not isinstance(results, Mapping) or not results:
        raise TypeError("results must map each panel's title to a fit, as in {'esteem': result}.")
    fits = {title: style.fitted_of(result) for title, result in results.items()}
    first = next(iter(fits.values()))
    if any(fit.k != first.k for fit in fits.values()):
        raise ValueError(
            f"The fits have k = {[fit.k for fit in fits.values()]}. Use one k for all."
        )
    rows = {
        t: checks.rows_of(f"The fit {t!r}", f.data.nodes, first.data.index) for t, f in fits.items()
    }
    names, n = style.names_of_blocks(block_names, first.k), len(first.data.nodes)
    groups = (
        coloring.by_block(first, names)
        if color_by is None
        else coloring.by_attribute(first, G, "color_by", color_by)
    )
    numbered = n <= style.NAMED_NODES if labels is None else checks.flag("labels", labels)
    columns = min(checks.integer("columns", columns, 1), len(fits))
    lines = -(-len(fits) // columns)
    ax = style.axes_or_new(ax, 3.7 * columns + 1.4 * numbered, 3.7 * lines + 0.5)
    ax.set_axis_off()
    tags = callouts.tags_for(first.data.nodes)

    for i, (title, fit) in enumerate(fits.items()):
        line, column = divmod(i, columns)
        inset = ax.inset_axes((column / columns, 1 - (line + 1) / lines, 1 / columns, 0.9 / lines))
        own = rows[title]
        order = linear_sum_assignment(first.memberships[own].T @ fit.memberships, maximize=True)[1]
        panel = _Panel(fit.memberships[:, order], list(range(first.k)), names, groups, own)
        panel.draw(inset, tags[own] if numbered else None, room=0.068)
        inset.set_title(str(title), fontsize=11, fontweight="bold", **style.PLAIN)
    if numbered:
        callouts.add_key(ax, tags, first.data.nodes)
    note = _projection(list(range(first.k)), first.k)
    _explain(ax, groups if color_by is not None else None, note, color_by)
    return ax


@dataclass(frozen=True)
class _Panel:
    m: Array  # The drawn nodes' memberships in the drawn blocks.
    blocks: list[int]
    names: list[str]
    groups: Groups
    rows: Array

    def draw(self, ax: Axes, tags: Array | None, room: float) -> tuple[Array, Array]:
        """Returns where the corners and the nodes are."""
        m = self.m / self.m.sum(axis=1, keepdims=True)
        corners = _frame(ax, len(self.blocks))
        points = m @ corners
        if len(self.blocks) <= 2:
            points[:, 1] = _piled(points[:, 0])
        ax.set_aspect("equal")
        ax.set_axis_off()
        everything = np.vstack([corners, points])
        low, high = everything.min(axis=0), everything.max(axis=0)
        margin = 3.6 * room if tags is not None else 0.1
        longest = max(len(self.names[block]) for block in self.blocks)
        side = margin + 0.5 * room * longest * (len(corners) > 3)
        ax.set(xlim=(low[0] - side, high[0] + side), ylim=(low[1] - margin, high[1] + margin))

        size = float(np.clip(8000 / max(len(m), 1), 3, 42 if room < 0.05 else 26))
        of_node = self.groups.of_node[self.rows]
        look: dict[str, Any] = {"s": size, "zorder": 3, "linewidths": 0.5 * (size > 15)}
        look |= {"edgecolors": "white", "alpha": 0.95 if size > 15 else 0.6}
        markers = np.array([_marker(self.groups, group) for group in of_node])
        for marker in np.unique(markers):
            own = markers == marker
            ax.scatter(
                *points[own].T, color=self.groups.colors[of_node[own]], marker=marker, **look
            )
        blocked = self._name_corners(ax, corners, room, 2.6 * room if tags is not None else 0.05)
        if tags is not None:
            callouts.tag_points(ax, points, tags, room, blocked, corners)
        return corners, points

    def _name_corners(self, ax: Axes, corners: Array, room: float, gap: float) -> Array:
        """Write each block's name beyond its corner. Returns spots that the names cover."""
        spots = []
        for block, corner in zip(self.blocks, corners, strict=True):
            if len(corners) > 3:
                outward = corner / np.linalg.norm(corner)
            else:
                outward = np.array([0, 1 if corner[1] > 0 else -1])
            side = int(np.sign(np.round(outward[0], 1)))
            spot, name = corner + gap * outward, self.names[block]
            color = (*style.block_colors(block + 1)[block, :3], 0.25)
            ax.text(
                spot[0],
                spot[1],
                name,
                ha=("center", "left", "right")[side],
                va="center",
                fontsize=10 if len(corners) <= 12 else 8,
                bbox={"boxstyle": "round,pad=0.25", "facecolor": color, "linewidth": 0},
                **style.PLAIN,
            )
            width = 0.42 * room * len(name)
            spots.append(spot + np.outer(np.linspace(side - 1, side + 1, 9) * width / 2, (1, 0)))
        return np.vstack(spots)


def _frame(ax: Axes, k: int) -> Array:
    """Draw the outline, and return the corners."""
    if k == 3:
        _, triangle = ternary.figure(ax=ax, scale=1)
        triangle.set_background_color("white", alpha=0)
        triangle.gridlines(multiple=0.25, color=style.FAINT, linewidth=0.5, zorder=0)
        triangle.boundary(linewidth=0.9, axes_colors=dict.fromkeys("blr", "#555555"), zorder=1)
        return np.array([ternary.project_point(corner) for corner in np.eye(3)[[2, 0, 1]]])
    corners = style.polygon(k) if k > 3 else np.array([[0.0, 0.0], [1.0, 0.0]])[:k]
    ax.plot(*np.vstack([corners, corners[:1]]).T, color="#555555", linewidth=0.9, zorder=1)
    if k == 2:
        for share in (0.25, 0.5, 0.75):
            ax.plot([share, share], [0, -0.012], color="#555555", linewidth=0.9)
            ax.text(
                share, -0.022, f"{share:.0%}", ha="center", va="top", fontsize=8, color="#555555"
            )
    return corners


def _piled(x: Array) -> Array:
    """Heights that stack nodes with about the same membership, as in a dot plot."""
    order = np.argsort(x, kind="stable")
    bins = np.round(x[order] * 40)
    rank = np.empty(len(x))
    rank[order] = np.arange(len(x)) - np.searchsorted(bins, bins)
    crowd = np.bincount(np.round(x * 40).astype(int))[np.round(x * 40).astype(int)]
    if crowd.max(initial=0) <= 15:
        return 0.018 + 0.03 * rank
    # Too many to stack: scatter them evenly, up to a height that grows with the crowd.
    return 0.012 + 0.45 * np.sqrt(crowd / crowd.max()) * (rank * 0.618034 % 1)


def _marker(groups: Groups, group: int) -> str:
    """A few groups differ in shape too, so that they survive printing in grey."""
    return MARKERS[group] if len(groups.names) <= len(MARKERS) else "o"


def _chosen(blocks: Sequence[int], k: int) -> list[int]:
    chosen = [checks.integer("Each of blocks", block, 0, k - 1) for block in blocks]
    if len(chosen) < 2 or len(set(chosen)) < len(chosen):
        raise ValueError(f"blocks must be two or more different blocks; received {blocks!r}.")
    return chosen


def _projection(shown: list[int], k: int) -> str:
    notes = []
    if len(shown) < k:
        notes.append(
            f"{len(shown)} of {k} blocks, rescaled to sum to 1; only nodes at least half in them."
        )
    if len(shown) > 3:
        notes.append(
            "Projection: a node is the average of the corners, weighted by its membership,\n"
            "so different mixtures can meet at one point."
        )
    if len(shown) == 2:
        notes.append("Share of membership in the right-hand block. Height only keeps nodes apart.")
    return "\n".join(notes)


def _explain(ax: Axes, groups: Groups | None, note: str, color_by: Any) -> None:
    """The note and the legend, under the picture."""
    if note:
        ax.text(
            0.5, 0, note, transform=ax.transAxes, ha="center", va="top", fontsize=8, color="#555555"
        )
    if groups is None:
        return
    if groups.scale is not None:
        bar = ax.figure.colorbar(
            groups.scale, cax=ax.inset_axes((-0.02, 0.4, 0.025, 0.5)), location="left"
        )
        bar.set_label("" if isinstance(color_by, Mapping) else str(color_by), **style.PLAIN)
        return
    handles = [
        Line2D([], [], linestyle="", marker=_marker(groups, group), color=tuple(color))
        for group, color in enumerate(groups.colors)
    ]
    columns = max(1, min(len(handles), 76 // (5 + max(map(len, groups.names)))))
    if len(handles) <= 4:
        columns = len(handles)
    below = 0.5 + 1.1 * len(note.splitlines())
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": below}
    style.legend(
        ax, handles, groups.names, ncols=columns, handletextpad=0.1, columnspacing=1, **place
    )

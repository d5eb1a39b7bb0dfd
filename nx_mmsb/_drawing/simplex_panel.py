"""One simplex: its outline, its corners' names, and nodes as dots. Sizes are in points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ternary
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.path import Path
from scipy.spatial import ConvexHull, KDTree

from nx_mmsb._drawing.canvas import style
from nx_mmsb._drawing.canvas.callouts import Labeller
from nx_mmsb._drawing.canvas.coloring import Groups
from nx_mmsb._drawing.canvas.frame import Frame, write
from nx_mmsb._model.estimate import LEVEL, central
from nx_mmsb._types import Array

#: A pile is counted if it has two nodes, and at least this share of all.
PILE = 0.01
#: Up to this many corners have their names beside them in full size.
ROOMY_CORNERS = 12
#: On a line, nodes are put in so many bins, and stacked if no bin has more than the second figure.
BINS, TALLEST = 40, 18
#: Spreads below this, on a simplex one unit across, are too small to see.
UNSEEN = 1e-3


@dataclass(frozen=True, eq=False)
class Pile:
    """Nodes that lie on each other."""

    members: Array
    centre: Array
    radius: float


class Panel:
    def __init__(
        self, frame: Frame, m: Array, blocks: list[int], look: style.Look, beside: float = 0
    ) -> None:
        """Draw the outline, and make room for the corners' names and for labels `beside` them.

        `m` has a column for each of `blocks`.
        """
        self.frame, self.ax, self.look, self.blocks = frame, frame.ax, look, blocks
        self.corners = self._outline(m)
        self.ax.set(aspect="equal", xticks=[], yticks=[])
        self.ax.set_axis_off()
        self.size = style.em() if len(blocks) <= ROOMY_CORNERS else 0.75 * style.em()
        self.gap = 1.1 * style.em()
        widest = max(style.size_of(look.names[g], self.size)[0] for g in blocks)
        self.padding = self.gap + 1.7 * self.size
        self.side_padding = max(
            1.5 * style.em(), min(beside, frame.size[0] / 7) * (len(blocks) == 3)
        )
        if len(blocks) > 3:  # Long names are broken to leave the polygon half of the width.
            self.side_padding = min(self.gap + widest + 0.6 * self.size, frame.size[0] / 4)
        frame.margins += np.tile([self.side_padding, self.padding], 2) * (1, 1, 1, len(blocks) > 2)

    def points(self, m: Array) -> Array:
        points = m / m.sum(axis=-1, keepdims=True) @ self.corners
        if len(self.blocks) <= 2 and m.ndim == 2:
            points[:, 1] = _heights(points[:, 0], 0.7 * self.frame.size[1] / self.frame.size[0])
        return points

    def close(self, points: Array) -> None:
        """Fix the limits, once all the margins are reserved, and name the corners."""
        everything = np.vstack([self.corners, points.reshape(-1, 2)])
        low, high = everything.min(axis=0) - 0.001, everything.max(axis=0) + 0.001
        if is_line := len(self.blocks) <= 2:  # With room above for counts and labels.
            high += 0.1 * (len(self.blocks) == 1), 0.08
        self.scale = float((self.frame.size / (high - low)).min())
        spare = (self.frame.size / self.scale - (high - low))[0] / 2  # Labels may use it.
        self.ax.set(xlim=(low[0] - spare, high[0] + spare), ylim=(low[1], high[1]))
        padding = np.array([self.side_padding, self.padding * (not is_line)])
        self.labeller = Labeller(self.ax, self.scale, padding)
        edges = np.linspace(
            self.corners, np.roll(self.corners, 1, axis=0), 400 // len(self.blocks) + 2
        )
        self.labeller.avoid(self.scale * edges.reshape(-1, 2), 0.6, strictly=False)
        self._name_corners()

    def scatter(
        self, points: Array, groups: Groups, rows: Array, node_size: float | None
    ) -> list[Pile]:
        """A dot for each node, and a larger one with a count wherever many lie on each other."""
        area = node_size or float(np.clip(80 / max(len(points), 1), 0.05, 0.42) * style.em() ** 2)
        radius, of_node = np.sqrt(area) / 2, groups.of_node[rows]
        if node_size is None:  # A small simplex has small dots.
            radius = min(radius, self.scale / 70)
            if len(self.blocks) <= 2 and len(points) <= style.NAMED_NODES:  # Rows keep apart.
                radius = min(radius, self.scale * points[:, 1].min(initial=1) / 2)
        look: dict[str, Any] = {"s": node_size or 4 * radius**2, "zorder": 3, "clip_on": False}
        look["linewidths"] = 0.4 * (radius > 2)
        piles = _piles(self.scale * points, radius, counted=len(self.blocks) > 2)
        alpha = np.full(len(points), 0.95 if radius > 2 else 0.6)
        self.shapes = of_node * _has_shapes(groups)
        self.colors = groups.colors[of_node]
        for pile in (pile for pile in piles if len(pile.members) > 1):
            self._count(pile)
            alpha[pile.members] = 0
        for shape in np.unique(self.shapes):
            own = self.shapes == shape
            shades = {"color": self.colors[own], "alpha": alpha[own]}
            shades["edgecolors"] = np.tile(style.paper(), (own.sum(), 1))
            self.ax.scatter(*points[own].T, marker=style.MARKERS[shape], **look | shades)
        self.labeller.avoid_dots(np.array([pile.centre for pile in piles]).reshape(-1, 2), radius)
        if len(self.blocks) <= 2 and (len(points) > style.NAMED_NODES or radius <= 2):
            self._count_stacks(points, radius)
        return piles

    def label(self, points: Array, piles: Sequence[Pile], texts: Sequence[str]) -> int:
        """Label the piles that have a text. Returns how many found no room.

        In a pile of several groups, a text with a line for each member shows their marks.
        """
        lost = 0
        for pile, text in (both for both in zip(piles, texts, strict=True) if both[1]):
            marks = [
                {"marker": style.MARKERS[self.shapes[i]], "color": tuple(self.colors[i]), "mew": 0}
                for i in (pile.members if len(pile.members) == text.count("\n") + 1 else ())
            ]
            marks *= any(mark != marks[0] for mark in marks)
            lost += not self.labeller.label(pile.centre / self.scale, pile.radius, text, marks)
        return lost

    def _count(self, pile: Pile) -> None:
        """A ring of the pile's colours, round its count."""
        (x, y), text = pile.centre / self.scale, str(len(pile.members))
        colors, counts = np.unique(self.colors[pile.members], axis=0, return_counts=True)
        turns, most = 360 * np.cumsum([0, *counts]) / counts.sum(), tuple(colors[counts.argmax()])
        dot: dict[str, Any] = {"markeredgewidth": 0, "clip_on": False, "zorder": 4}
        for color, start, stop in zip(colors, turns, turns[1:], strict=False):
            wedge = Path.wedge(start, stop)  # Two corners keep the marker at the circle's size.
            whole = Path.make_compound_path(wedge, Path([(1, 1), (-1, -1)], [Path.MOVETO] * 2))
            self.ax.plot(x, y, marker=whole, color=tuple(color), ms=2 * pile.radius, **dot)
        self.ax.plot(x, y, marker="o", color=most, ms=1.5 * pile.radius, **dot)
        size = min(0.75 * style.em(), 1.7 * pile.radius / style.size_of(text, 1)[0])
        look: dict[str, Any] = {"ha": "center", "va": "center_baseline", "zorder": 5}
        self.ax.text(x, y, text, fontsize=size, color=style.ink_on(most), **look)
        self.labeller.avoid(pile.centre[None], 0.75 * pile.radius, strictly=True)

    def _count_stacks(self, points: Array, radius: float) -> None:
        """On a line, the size of each stack that is too crowded to count, and holds a tenth."""
        bins = np.round(points[:, 0] * BINS).astype(int)
        sizes = np.bincount(bins)
        for i in np.flatnonzero(sizes > max(TALLEST, len(points) / 10)):
            top = np.array([i / BINS, points[bins == i, 1].max()])
            self.labeller.label(top, radius, f"{sizes[i]:,} nodes")

    def _outline(self, m: Array) -> Array:
        ax, k, line = self.ax, len(self.blocks), {"linewidth": 0.9, "zorder": 1, "clip_on": False}
        if k == 3:
            _, triangle = ternary.figure(ax=ax, scale=1)
            triangle.set_background_color("white", alpha=0)
            triangle.gridlines(multiple=0.25, color=style.ink(0.3), linewidth=0.5, zorder=0)
            triangle.boundary(axes_colors=dict.fromkeys("blr", style.ink(0.65)), **line)
            return np.array([ternary.project_point(corner) for corner in np.eye(3)[[2, 0, 1]]])
        angles = 2 * np.pi * np.arange(k) / k  # Clockwise from the top, one unit across.
        ring = np.column_stack([np.sin(angles), np.cos(angles)]) / 2
        ring = ring if k > 3 else np.array([[0.0, 0.0], [1.0, 0.0]])[:k]
        ax.add_line(Line2D(*np.vstack([ring, ring[:1]]).T, color=style.ink(0.65), **line))  # type: ignore[arg-type, misc]
        for share in (0.25, 0.5, 0.75) if k == 2 else ():
            ax.plot(share, 0, marker=3, color=style.ink(0.65), markersize=3, clip_on=False)
            below: dict[str, Any] = {"ha": "center", "va": "top", "color": style.ink(0.75)}
            write(ax, (share, 0), (0, -5), f"{share:.0%}", fontsize=0.8 * style.em(), **below)
        return ring[np.argsort(style.ring_order(m))]

    def _name_corners(self) -> None:
        """Each block's name beyond its corner, unless it would cover another."""
        taken, k = np.empty((0, 4)), len(self.blocks)
        room = self.side_padding - self.gap if k > 3 else self.scale / 2 + self.side_padding / 2
        widest = max(style.size_of(self.look.names[g], 1)[0] for g in self.blocks) + 0.5
        size = float(np.clip(room / widest, 0.7 * style.em(), self.size))
        for block, corner in zip(self.blocks, self.corners, strict=True):
            name = style.wrapped(self.look.names[block], size, room)
            half = style.size_of(name, size) / 2 + 0.2 * size
            if k > 3:
                way = corner / np.linalg.norm(corner)
                offset = way * self.gap + half * np.clip(2 * way, -1, 1)
            else:  # A name at the bottom moves inward, as far as it has to.
                inward = (
                    np.sign(np.round(0.5 - corner[0], 3))
                    * max(half[0] - self.side_padding, 0)
                    * (k > 1)
                )
                offset = np.array([inward, (self.gap + half[1]) * (1 if corner[1] > 0 else -1)])
            centre = self.scale * corner + offset
            if (np.abs(centre - taken[:, :2]) < 0.9 * (half + taken[:, 2:])).all(axis=1).any():
                continue
            taken = np.vstack([taken, [*centre, *half]])
            box = {"boxstyle": "round,pad=0.2", "fc": (*self.look.colors[block, :3], 0.3), "lw": 0}
            look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": size, "bbox": box}
            write(self.ax, corner, offset, name, **look)
        self.labeller.avoid(taken[:, :2], taken[:, 2:], strictly=True)


def handles(groups: Groups) -> list[Artist]:
    shapes = np.arange(len(groups.colors)) * _has_shapes(groups)
    return [
        dot(style.MARKERS[shape], tuple(color))
        for shape, color in zip(shapes, groups.colors, strict=True)
    ]


def dot(marker: str, color: Any) -> Artist:
    return Line2D([], [], linestyle="", marker=marker, color=color, markersize=0.6 * style.em())


def _has_shapes(groups: Groups) -> bool:
    """A few groups differ in shape too, so that they survive printing in grey."""
    return len(groups.names) <= len(style.MARKERS) and groups.scale is None


def _piles(points: Array, radius: float, counted: bool) -> list[Pile]:
    """Every node in one pile, the largest first. A large dot holds all the nodes that it hides."""
    tree, free = KDTree(points), np.full(len(points), True)
    piles: list[Pile] = []
    least = max(2, PILE * len(points))
    _, first, crowds = np.unique(
        np.round(points / radius), axis=0, return_index=True, return_counts=True
    )
    for i in first[np.argsort(-crowds, kind="stable")][: int(4 / PILE) * counted]:
        near = np.array(tree.query_ball_point(points[i], 1.2 * radius))
        near = near[free[near]]
        if len(near) < least:
            continue
        large = max(radius, style.em() * min(0.4 + 0.25 * np.log10(2 * len(near)), 1.1))
        centre = points[near].mean(axis=0)
        for pile in [x for x in piles if np.hypot(*centre - x.centre) < 1.1 * (large + x.radius)]:
            near, large = np.append(near, pile.members), max(large, pile.radius)
            piles.remove(pile)
        centre = points[near].mean(axis=0)
        hidden = np.array(tree.query_ball_point(centre, large + radius / 2), int)
        piles.append(Pile(np.union1d(near, hidden[free[hidden]]), centre, large))
        free[piles[-1].members] = False
    piles.sort(key=lambda pile: -len(pile.members))
    return piles + [Pile(np.array([i]), points[i], radius) for i in np.flatnonzero(free)]


def _heights(x: Array, room: float) -> Array:
    """Heights that stack nodes with about the same membership, as in a dot plot."""
    if len(x) <= style.NAMED_NODES:  # In either half, each has a row of its own for its name.
        place = x.argsort(kind="stable").argsort()
        row = np.where(x < 0.5, place, len(x) - 1 - place) + 1
        return row * min(room / row.max(initial=1), 0.05)
    order, bins = np.argsort(x, kind="stable"), np.round(x * BINS).astype(int)
    rank = np.empty(len(x))
    rank[order] = np.arange(len(x)) - np.searchsorted(bins[order], bins[order])
    crowd = np.bincount(bins)[bins]
    if crowd.max(initial=0) <= TALLEST:
        return 0.02 + 0.03 * rank
    # Too many to stack: scatter them evenly, up to a height that grows with the crowd.
    return 0.012 + 0.45 * np.sqrt(crowd / crowd.max()) * (rank * style.GOLDEN % 1)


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

"""One simplex: its outline, its corners' names, and nodes as dots. Sizes are in points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ternary
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.path import Path
from scipy.spatial import KDTree

from nx_mmsb._drawing.canvas import lettering, style
from nx_mmsb._drawing.canvas.callouts import Labeller
from nx_mmsb._drawing.canvas.coloring import Groups
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._types import Array

MARKERS = "os^DvPX"
#: A pile is counted if it has two nodes, and at least this share of all.
PILE = 0.01
#: Up to this many corners have their names beside them in full size.
ROOMY_CORNERS = 12


@dataclass(frozen=True)
class Pile:
    """Nodes that lie on each other."""

    members: Array
    radius: float


class Panel:
    def __init__(self, frame: Frame, m: Array, blocks: list[int], look: style.Look) -> None:
        """Draw the outline, and make room for the names. `m` has a column for each of `blocks`."""
        self.frame, self.ax, self.look, self.blocks = frame, frame.ax, look, blocks
        self.corners = self._outline(m)
        self.ax.set(aspect="equal", xticks=[], yticks=[])
        self.ax.set_axis_off()
        self.size = style.em() if len(blocks) <= ROOMY_CORNERS else 0.75 * style.em()
        self.gap = 1.2 * style.em()
        widest = (
            max(lettering.size_of(look.names[g], self.size)[0] for g in blocks) + 0.6 * self.size
        )
        self.padding = self.gap + 1.7 * self.size
        sideways = self.gap + widest if len(blocks) > 3 else 2 * style.em()
        frame.margins += (sideways, self.padding, sideways, self.padding * (len(blocks) > 2))
        self.side_padding = sideways

    def points(self, m: Array) -> Array:
        points = m / m.sum(axis=-1, keepdims=True) @ self.corners
        if len(self.blocks) <= 2 and m.ndim == 2:
            points[:, 1] = _heights(points[:, 0])
        return points

    def close(self, points: Array) -> None:
        """Fix the limits, once all the margins are reserved, and name the corners."""
        everything = np.vstack(
            [self.corners, points.reshape(-1, 2), [self.corners[0] + 0.1 * (len(self.blocks) <= 2)]]
        )
        low, high = everything.min(axis=0), everything.max(axis=0)
        self.ax.set(xlim=(low[0] - 0.001, high[0] + 0.001), ylim=(low[1] - 0.001, high[1] + 0.001))
        self.scale = float((self.frame.size / (high - low)).min())
        self.labeller = Labeller(self.ax, self.scale, min(self.padding, self.side_padding))
        edges = np.linspace(
            self.corners, np.roll(self.corners, 1, axis=0), 400 // len(self.blocks) + 2
        )
        self.labeller.avoid(self.scale * edges.reshape(-1, 2), np.array([0.3, 0.3]), strictly=False)
        self._name_corners()

    def scatter(
        self,
        points: Array,
        groups: Groups,
        rows: Array,
        second: Array | None,
        node_size: float | None,
    ) -> list[Pile]:
        """A dot for each node, and a larger one with a count wherever many lie on each other."""
        area = node_size or float(np.clip(80 / max(len(points), 1), 0.05, 0.42) * style.em() ** 2)
        radius, of_node = np.sqrt(area) / 2, groups.of_node[rows]
        look: dict[str, Any] = {
            "s": area,
            "zorder": 3,
            "clip_on": False,
            "edgecolors": [style.paper()],
        }
        look |= {"linewidths": 0.4 * (radius > 2), "alpha": 0.95 if radius > 2 else 0.6}
        shapes = second[rows] * 1 if second is not None else of_node * _has_shapes(groups)
        for shape in np.unique(shapes):
            own = shapes == shape
            self.ax.scatter(
                *points[own].T, color=groups.colors[of_node[own]], marker=MARKERS[shape], **look
            )
        piles = _piles(self.scale * points, radius, counted=len(self.blocks) > 2)
        for pile in (pile for pile in piles if len(pile.members) > 1):
            counts = (
                [len(pile.members)]
                if second is None
                else np.bincount(second[rows[pile.members]], minlength=2)
            )
            self._count(
                points[pile.members].mean(axis=0),
                pile.radius,
                groups.colors,
                of_node[pile.members],
                "+".join(map(str, counts)),
            )
        self.labeller.avoid(self.scale * points, np.array([radius, radius]), strictly=False)
        return piles

    def label(self, points: Array, piles: Sequence[Pile], texts: Sequence[str]) -> int:
        """Label the piles that have a text. Returns how many found no room."""
        chosen = [i for i, text in enumerate(texts) if text]
        places = np.array([points[piles[i].members].mean(axis=0) for i in chosen])
        return self.labeller.label(
            places, np.array([piles[i].radius for i in chosen]), [texts[i] for i in chosen]
        )

    def _count(self, place: Array, radius: float, colors: Array, of_node: Array, text: str) -> None:
        """A ring of the pile's colours, round its count."""
        groups, counts = np.unique(of_node, return_counts=True)
        turns = 360 * np.cumsum([0, *counts]) / counts.sum()
        dot: dict[str, Any] = {
            "markersize": 2 * radius,
            "markeredgewidth": 0,
            "clip_on": False,
            "zorder": 4,
        }
        for group, start, stop in zip(groups, turns, turns[1:], strict=False):
            wedge = Path.wedge(start, stop)
            whole = Path(
                np.vstack([wedge.vertices, [[1, 1], [-1, -1]]]),
                [*np.asarray(wedge.codes), Path.MOVETO, Path.MOVETO],
            )
            self.ax.plot(*place, marker=whole, color=tuple(colors[group]), **dot)
        middle: dict[str, Any] = dot | {
            "markersize": 1.5 * radius,
            "color": tuple(colors[groups[counts.argmax()]]),
        }
        self.ax.plot(*place, marker="o", **middle)
        size = min(0.75 * style.em(), 1.6 * radius / lettering.size_of(text, 1)[0])
        ink = style.ink_on(colors[groups[counts.argmax()]])
        self.ax.text(
            place[0],
            place[1],
            text,
            ha="center",
            va="center_baseline",
            fontsize=size,
            color=ink,
            zorder=5,
        )
        self.labeller.avoid(self.scale * place[None], np.array([0.85 * radius] * 2), strictly=True)

    def _outline(self, m: Array) -> Array:
        ax, k, line = self.ax, len(self.blocks), {"linewidth": 0.9, "zorder": 1, "clip_on": False}
        if k == 3:
            _, triangle = ternary.figure(ax=ax, scale=1)
            triangle.set_background_color("white", alpha=0)
            triangle.gridlines(multiple=0.25, color=style.ink(0.3), linewidth=0.5, zorder=0)
            triangle.boundary(axes_colors=dict.fromkeys("blr", style.ink(0.65)), **line)
            return np.array([ternary.project_point(corner) for corner in np.eye(3)[[2, 0, 1]]])
        ring = style.polygon(k) if k > 3 else np.array([[0.0, 0.0], [1.0, 0.0]])[:k]
        ax.add_line(Line2D(*np.vstack([ring, ring[:1]]).T, color=style.ink(0.65), **line))  # type: ignore[arg-type, misc]
        for share in (0.25, 0.5, 0.75) if k == 2 else ():
            ax.plot(share, 0, marker=3, color=style.ink(0.65), markersize=3, clip_on=False)
            below: dict[str, Any] = {
                "xytext": (0, -5),
                "textcoords": "offset points",
                "ha": "center",
                "va": "top",
            }
            ax.annotate(
                f"{share:.0%}",
                (share, 0),
                fontsize=0.8 * style.em(),
                color=style.ink(0.75),
                **below,
            )
        return ring[np.argsort(style.ring_order(m))]

    def _name_corners(self) -> None:
        """Each block's name beyond its corner, unless it would cover another."""
        taken, k = np.empty((0, 4)), len(self.blocks)
        for block, corner in zip(self.blocks, self.corners, strict=True):
            name = self.look.names[block]
            name = (
                name
                if k > 3
                else lettering.wrapped(name, self.size, 0.55 * self.scale + self.side_padding)
            )
            half = lettering.size_of(name, self.size) / 2 + 0.2 * self.size
            if k > 3:
                way = corner / np.linalg.norm(corner)
                offset = way * (self.gap + np.abs(way) @ half)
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
            box = {
                "boxstyle": "round,pad=0.2",
                "facecolor": (*self.look.colors[block, :3], 0.3),
                "linewidth": 0,
            }
            place: dict[str, Any] = {
                "xytext": tuple(offset),
                "textcoords": "offset points",
                "ha": "center",
                "va": "center",
            }
            self.ax.annotate(
                name, tuple(corner), fontsize=self.size, bbox=box, **place, **style.PLAIN
            )
        self.labeller.avoid(taken[:, :2], taken[:, 2:], strictly=True)


def handles(groups: Groups, shaped: bool) -> list[Artist]:
    shapes = np.arange(len(groups.colors)) * (shaped and _has_shapes(groups))
    return [
        dot(MARKERS[shape], tuple(color))
        for shape, color in zip(shapes, groups.colors, strict=True)
    ]


def dot(marker: str, color: Any) -> Artist:
    return Line2D([], [], linestyle="", marker=marker, color=color, markersize=0.6 * style.em())


def _has_shapes(groups: Groups) -> bool:
    """A few groups differ in shape too, so that they survive printing in grey."""
    return len(groups.names) <= len(MARKERS) and groups.scale is None


def _piles(points: Array, radius: float, counted: bool) -> list[Pile]:
    """Every node in one pile. A counted pile has all the nodes that its large dot covers."""
    tree, free = KDTree(points), np.full(len(points), True)
    piles: list[Pile] = []
    least = max(2, PILE * len(points))
    _, first, crowds = np.unique(
        np.round(points / (2 * radius)), axis=0, return_index=True, return_counts=True
    )
    for i in first[np.argsort(-crowds, kind="stable")][: int(4 / PILE) * counted]:
        near = np.array(tree.query_ball_point(points[i], 1.2 * radius))
        if not free[i] or free[near].sum() < least:
            continue
        large = max(radius, style.em() * min(0.5 + 0.25 * np.log10(free[near].sum() * 2), 1.1))
        centre = points[near].mean(axis=0)
        if any(
            np.linalg.norm(centre - points[x.members].mean(axis=0)) < 0.9 * (large + x.radius)
            for x in piles
        ):
            continue
        near = np.union1d(near, tree.query_ball_point(centre, large - radius / 2)).astype(int)
        piles.append(Pile(near[free[near]], large))
        free[near] = False
    return piles + [Pile(np.array([i]), radius) for i in np.flatnonzero(free)]


def _heights(x: Array) -> Array:
    """Heights that stack nodes with about the same membership, as in a dot plot."""
    order, bins = np.argsort(x, kind="stable"), np.round(x * 40).astype(int)
    rank = np.empty(len(x))
    rank[order] = np.arange(len(x)) - np.searchsorted(bins[order], bins[order])
    crowd = np.bincount(bins)[bins]
    if crowd.max(initial=0) <= 18:
        return 0.02 + 0.03 * rank
    # Too many to stack: scatter them evenly, up to a height that grows with the crowd.
    return 0.012 + 0.45 * np.sqrt(crowd / crowd.max()) * (rank * style.GOLDEN % 1)

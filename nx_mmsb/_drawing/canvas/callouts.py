"""Label points so that no label covers another, and give a key. Sizes are in points.

A label keeps its distance from its point in points, so it stays put when the figure is resized.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D, ScaledTranslation

from nx_mmsb._drawing.canvas import style
from nx_mmsb._drawing.canvas.frame import Frame, shifted, write
from nx_mmsb._input import checks
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.words import plural
from nx_mmsb._types import Array, Node
from nx_mmsb._warnings import MMSBWarning, warn

#: A key takes at most this share of the width.
KEY_SHARE = 0.45
#: A label may be this many type sizes from its point. Beyond the second figure, a line leads to it.
GAPS, FAR = np.geomspace(0.25, 12, 20), 0.5
#: The ways in which a label may lie from its point.
ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)


def listed(labels: Any) -> bool | list[Node] | None:
    if labels is None or isinstance(labels, bool | np.bool_):
        return labels if labels is None else bool(labels)
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise TypeError(f"labels must be True, False or a list of nodes; received {labels!r}.")
    return list(labels)


def labelled_rows(labels: Any, fitted: Fitted, rows: Array) -> Array:
    """Which of the `rows` get a label."""
    if isinstance(labels := listed(labels), list):
        return np.isin(rows, checks.rows_of("labels", labels, fitted.data.index))
    return np.full(len(rows), len(rows) <= style.NAMED_NODES if labels is None else labels)


def warn_of(lost: int, asked_for: Any) -> None:
    if lost and asked_for:
        remedy = "Enlarge the Axes, or name fewer in labels=."
        warn(f"There is no room for {plural(lost, 'label')}. {remedy}", MMSBWarning)


class Labeller:
    """Finds free spots on an Axes whose unit of data takes `scale` points."""

    def __init__(self, ax: Axes, scale: float, padding: Array | float) -> None:
        """Labels may reach beyond the Axes by the `padding`, and are smaller on a small Axes."""
        self.ax, self.scale = ax, scale
        self.limits = scale * np.array([ax.get_xlim(), ax.get_ylim()]).T
        self.limits += np.outer([-1, 1], padding)
        longest = np.ptp(self.limits, axis=0).max()
        self.size = float(np.clip(longest / 32, 0.65 * style.em(), style.small()))
        self.hard, self.soft, self.dots = np.empty((3, 0, 4))  # As centres and half-sizes.

    def avoid(self, centres: Array, half_sizes: Array | float, strictly: bool) -> None:
        """`centres` are in points."""
        boxes = np.hstack([centres, np.broadcast_to(half_sizes, centres.shape)])
        if strictly:
            self.hard = np.vstack([self.hard, boxes])
        else:
            self.soft = np.vstack([self.soft, boxes[:: len(boxes) // 500 + 1]])

    def avoid_dots(self, centres: Array, radius: float) -> None:
        """A few stay in sight. Among many, a label covers as few as it can."""
        are_few = len(centres) <= style.NAMED_NODES
        self.avoid(centres, 0.8 * radius, strictly=are_few)
        self.dots = self.hard[len(self.hard) - len(centres) * are_few :]

    def label(self, point: Array, radius: float, text: str, marks: Sequence[Any] = ()) -> bool:
        """Write lines of text by a dot, each after any mark. Returns whether there was room."""
        indent = self.size * bool(marks)
        half = (style.size_of(text, self.size) + np.array([indent, 0])) / 2
        pad = self.size / 4 * bool(marks)  # A box tells the marks from dots.
        ways = np.tile(np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), (len(GAPS), 1))
        gaps = np.repeat(GAPS, len(ANGLES)) * self.size
        # A label's nearest corner, or the middle of a side, is at the end of its line.
        ends = ways * (radius + gaps)[:, None]
        offsets = ends + (half + pad) * np.clip(3 * ways, -1, 1)
        spots = self.scale * point + offsets
        lines = self.scale * point + np.linspace(ways * (radius + 1), ends, 12)
        inside = ((spots - half >= self.limits[0]) & (spots + half <= self.limits[1])).all(axis=1)
        free = np.flatnonzero(inside & (_overlaps(spots, half + pad, self.hard) == 0))
        if not len(free):
            return False
        crossed = sum(_overlaps(step, np.full(2, 0.5), self.hard) for step in lines[:, free])
        cost = gaps[free] + 8 * np.sqrt(_overlaps(spots[free], half, self.soft))
        # A label as near to another dot could be taken for that one's. Level ones read best.
        others = self.dots[np.hypot(*(self.dots[:, :2] - self.scale * point).T) > radius]
        is_unclear = (
            _overlaps(spots[free], half + gaps[free, None, None].clip(0, self.size), others) > 0
        )
        cost += self.size * (
            3 * crossed + 6 * np.sign(crossed) + 4 * is_unclear + np.abs(ways[free, 1]) / 2
        )
        best = free[cost.argmin()]
        self.avoid(spots[[best]], half + pad, strictly=True)

        if gaps[best] > FAR * self.size or "\n" in text:
            self.avoid(lines[:, best], 0.5, strictly=True)
            line = {"arrowstyle": "-", "linewidth": 0.5, "color": style.ink(0.7), "shrinkA": 0}
            self.ax.annotate(
                "",
                tuple(point),
                tuple(ends[best]),
                textcoords="offset points",
                arrowprops=line | {"shrinkB": radius},
            )
        if marks:
            data: Any = self.ax.transData
            where = Affine2D().scale(1 / 72) + self.ax.figure.dpi_scale_trans
            where += ScaledTranslation(point[0], point[1], data)
            box = FancyBboxPatch(offsets[best] - half, 2 * half[0], 2 * half[1], f"round,pad={pad}")
            box.set_zorder(5)
            box.set(fc=style.paper(), ec=style.ink(0.5), lw=0.5, clip_on=False, transform=where)
            self.ax.add_artist(box)
        side = 1 if marks else int(np.round(np.clip(3 * ways[best, 0], -1, 1)))
        look: dict[str, Any] = {"ha": ("center", "left", "right")[side], "va": "center_baseline"}
        look["path_effects"] = [withStroke(linewidth=self.size / 4, foreground=style.paper())]
        for i, words in enumerate(text.split("\n")):
            x, y = offsets[best] + half * (-side, 1) - (0, (i + 0.5) * style.LEADING * self.size)
            write(self.ax, point, (x + indent, y), words, fontsize=self.size, zorder=6, **look)
            if marks:
                where = shifted(self.ax, self.ax.transData, x + indent / 2, y)
                mark = marks[i] | {"ms": 0.55 * self.size, "zorder": 6, "clip_on": False}
                self.ax.plot(*point, transform=where, **mark)
        return True


def _overlaps(centres: Array, half: Array, boxes: Array) -> Array:
    """The area that a box at each centre would share with the `boxes`."""
    reach = half + boxes[:, 2:] - np.abs(centres[:, None] - boxes[:, :2])
    return np.clip(reach, 0, 2 * np.minimum(half, boxes[:, 2:])).prod(axis=2).sum(axis=1)


def add_key(frame: Frame, names: Sequence[object]) -> bool:
    """List the names by number, to the right. Returns whether there was room."""
    texts = [str(name).replace("\n", " ") for name in names]
    width, height = frame.size + np.array([0, frame.margins[1::2].sum()])
    for size in style.small() * np.linspace(1, style.LEAST_SCALE, 4):
        count = -(-len(texts) // max(int(0.9 * height / (1.25 * size)), 1))
        rows, numbers = -(-len(texts) // count), style.size_of(f" {len(texts)}", size)[0]
        columns = [texts[start : start + rows] for start in range(0, len(texts), rows)]
        widths = [numbers + size + max(style.size_of(text, size)[0] for text in x) for x in columns]
        if sum(widths) <= KEY_SHARE * width:
            break
    else:
        return False
    for c, (column, room) in enumerate(zip(columns, widths, strict=True)):
        edge = frame.reserve("right", room)
        for row, name in enumerate(column):
            y, look = 1.25 * size * ((rows - 1) / 2 - row), {"va": "center", "fontsize": size}
            number = str(c * rows + row + 1)
            write(frame.ax, (1, 0.5), (numbers, y), number, edge, ha="right", **look)
            write(frame.ax, (1, 0.5), (numbers + 0.4 * size, y), name, edge, **look)
    return True

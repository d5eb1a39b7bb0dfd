"""Label points so that no label covers another, and give a key. Sizes are in points.

A label keeps its distance from its point in points, so it stays put when the figure is resized.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.transforms import ScaledTranslation

from nx_mmsb._drawing.canvas import lettering, style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._input import checks
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array

#: A key takes at most this share of the width.
KEY_SHARE = 0.45
#: A label may be this many type sizes from its point. Beyond the second figure, a line leads to it.
GAPS, FAR = np.arange(0.1, 6, 0.45), 0.9


def labelled_rows(labels: Any, fitted: Fitted, rows: Array) -> Array:
    """Which of the `rows` get a label."""
    if labels is None or isinstance(labels, bool | np.bool_):
        return np.full(len(rows), len(rows) <= style.NAMED_NODES if labels is None else labels)
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise TypeError(f"labels must be True, False or a list of nodes; received {labels!r}.")
    return np.isin(rows, checks.rows_of("labels", labels, fitted.data.index))


class Labeller:
    """Finds free spots on an Axes whose unit of data takes `scale` points."""

    def __init__(self, ax: Axes, scale: float, padding: float) -> None:
        """Labels may reach beyond the Axes by the `padding`."""
        self.ax, self.scale, self.size = ax, scale, 0.8 * style.em()
        self.limits = scale * np.array([ax.get_xlim(), ax.get_ylim()]).T + [[-padding], [padding]]
        self.hard, self.soft = np.empty((2, 0, 4))  # Boxes, as centres and half-sizes.

    def avoid(self, centres: Array, half_sizes: Array, strictly: bool) -> None:
        """`centres` are in points."""
        boxes = np.hstack([centres, np.broadcast_to(half_sizes, centres.shape)])
        if strictly:
            self.hard = np.vstack([self.hard, boxes])
        else:
            self.soft = np.vstack([self.soft, boxes[:: len(boxes) // 500 + 1]])

    def label(self, points: Array, radii: Array, texts: Sequence[str]) -> int:
        """Returns how many labels found no room."""
        angles = np.linspace(0, 2 * np.pi, 16, endpoint=False) - np.pi / 2
        ways = np.tile(np.column_stack([np.cos(angles), np.sin(angles)]), (len(GAPS), 1))
        gaps, lost = np.repeat(GAPS, len(angles)) * self.size, 0
        for point, radius, text in zip(points, radii, texts, strict=True):
            half = lettering.size_of(text, self.size) / 2
            offsets = ways * ((radius + gaps) + (half / (np.abs(ways) + 1e-9)).min(axis=1))[:, None]
            spots = self.scale * point + offsets
            outside = ((spots - half < self.limits[0]) | (spots + half > self.limits[1])).any(
                axis=1
            )
            blocked = outside | (_overlaps(spots, 1.05 * half, self.hard) > 0)
            cost = gaps + 8 * np.sqrt(_overlaps(spots, half, self.soft))
            if blocked.all():
                lost += 1
                continue
            best = np.where(blocked, np.inf, cost).argmin()
            self.avoid(spots[[best]], half, strictly=True)
            line = None
            if gaps[best] > FAR * self.size:
                line = {
                    "arrowstyle": "-",
                    "linewidth": 0.4,
                    "color": style.ink(0.6),
                    "shrinkA": 0,
                    "shrinkB": radius,
                }
            self.ax.annotate(
                text,
                tuple(point),
                tuple(offsets[best]),
                textcoords="offset points",
                arrowprops=line,
                ha="center",
                va="center",
                fontsize=self.size,
                path_effects=[withStroke(linewidth=self.size / 4, foreground=style.paper())],
                zorder=6,
                **style.PLAIN,
            )
        return lost


def _overlaps(centres: Array, half: Array, boxes: Array) -> Array:
    """The area that a box at each centre would share with the `boxes`."""
    reach = half + boxes[:, 2:] - np.abs(centres[:, None] - boxes[:, :2])
    return np.clip(reach, 0, 2 * np.minimum(half, boxes[:, 2:])).prod(axis=2).sum(axis=1)


def add_key(frame: Frame, names: Sequence[object]) -> bool:
    """List the names by number, to the right. Returns whether there was room."""
    texts = [str(name).replace("\n", " ") for name in names]
    width, height = frame.size + np.array([0, frame.margins[1::2].sum()])
    for size in style.small() * np.linspace(1, lettering.LEAST_SCALE, 4):
        count = -(-len(texts) // max(int(0.9 * height / (1.25 * size)), 1))
        rows, numbers = -(-len(texts) // count), lettering.size_of(f" {len(texts)}", size)[0]
        columns = [texts[start : start + rows] for start in range(0, len(texts), rows)]
        widths = [
            numbers + size + max(lettering.size_of(text, size)[0] for text in x) for x in columns
        ]
        if sum(widths) <= KEY_SHARE * width:
            break
    else:
        return False
    for c, (column, room) in enumerate(zip(columns, widths, strict=True)):
        edge = frame.reserve("right", room)
        for row, name in enumerate(column):
            for text, dx, align in (
                (str(c * rows + row + 1), 0, "right"),
                (name, 0.4 * size, "left"),
            ):
                shift = np.array([numbers + dx, 1.25 * size * ((rows - 1) / 2 - row)]) / 72
                where = edge + ScaledTranslation(
                    shift[0], shift[1], frame.ax.figure.dpi_scale_trans
                )
                frame.ax.text(
                    1,
                    0.5,
                    text,
                    transform=where,
                    ha=align,
                    va="center",
                    fontsize=size,
                    **style.PLAIN,
                )
    return True

"""The area of one Axes, shared between a picture and its legends. Sizes are in points."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox, ScaledTranslation, Transform

from nx_mmsb._drawing.canvas import style
from nx_mmsb._input import checks
from nx_mmsb._types import Array

SIDES = ("left", "bottom", "right", "top")
#: Where a legend meets the picture, and with which of its own sides.
ANCHORS = {
    "right": ((1, 0.5), "center left"),
    "bottom": ((0.5, 0), "upper center"),
    "top": ((0.5, 1), "lower center"),
}
#: A legend takes at most this share of the area's width, or of its height.
LEGEND_SHARE = 0.36


def new_figure(width: float, height: float) -> Figure:
    """So many inches at a font size of 10, unless the user has set ``figure.figsize``."""
    is_set = list(plt.rcParams["figure.figsize"]) != list(plt.rcParamsDefault["figure.figsize"])
    size = width * style.em() / 10, height * style.em() / 10
    return plt.figure(figsize=None if is_set else size, layout="constrained")


def columns_for(size: Array, count: int, aspect: float = 1.0) -> int:
    """How many panels in a row let each be largest, if it is `aspect` times as wide as high."""
    columns = np.arange(count) + 1
    sides = np.minimum(size[0] / columns, aspect * size[1] / np.ceil(count / columns))
    return int(columns[sides.argmax()])


def shifted(ax: Axes, transform: Transform, x: float, y: float) -> Transform:
    return transform + ScaledTranslation(x / 72, y / 72, ax.figure.dpi_scale_trans)


def write(ax: Axes, point: Any, offset: Any, text: str, of: Any = None, **look: Any) -> None:
    """Text at an offset from a point, which is in the data's coordinates or in those `of`."""
    where = shifted(ax, of or ax.transData, *offset)
    ax.text(point[0], point[1], text, transform=where, **look, **style.PLAIN)


class Frame:
    """Places an Axes within its own area, less the margins that are reserved for other things.

    So nothing reaches into a neighbour's area but tick labels and titles, as in any plot.
    """

    def __init__(self, ax: Axes | None, width: float, height: float) -> None:
        """Without an Axes, make a figure of this size."""
        ax = new_figure(width, height).add_subplot() if ax is None else ax
        self.ax = checks.instance("ax", ax, Axes, "one Matplotlib Axes")
        self.margins = np.zeros(4)
        self.columns = 1.0  # The Axes takes the first of so many.
        self.is_fixed = False  # Whether another frame has made room for what this one holds.
        self._earlier: Any = self.ax.get_axes_locator()
        if isinstance(self._earlier, Frame):  # Of a picture that has been cleared away.
            self._earlier = self._earlier._earlier
        self._root: Any = self.ax.figure.figure
        self.ax.set_axes_locator(self)

    @classmethod
    def bare(cls, ax: Axes | None, width: float, height: float) -> "Frame":
        """Without axes, and settled."""
        (frame := cls(ax, width, height)).ax.set_axis_off()
        frame.settle()
        return frame

    def settle(self) -> None:
        """Let any layout engine place the Axes, so that `size` is about what it will be."""
        if (engine := self._root.get_layout_engine()) is not None and self._earlier is None:
            engine.execute(self._root)

    def __call__(self, ax: Any, renderer: Any) -> Bbox:
        area = self._area(renderer)
        margins = self.margins.reshape(2, 2) / self._page * (not self.is_fixed)
        margins *= np.minimum(0.9 * np.array(area.size) / np.maximum(margins.sum(axis=0), 1e-9), 1)
        width, height = area.size - margins.sum(axis=0)
        return Bbox.from_bounds(
            area.x0 + margins[0, 0], area.y0 + margins[0, 1], width / self.columns, height
        )

    def _area(self, renderer: Any) -> Bbox:
        return (
            self._earlier(self.ax, renderer)
            if self._earlier
            else self.ax.get_position(original=True)
        )

    @property
    def _page(self) -> Array:
        return self.ax.figure.bbox.size * 72 / self._root.dpi

    @property
    def size(self) -> Array:
        """The width and the height that are left for the picture."""
        return self._page * self(self.ax, None).size

    @property
    def free_side(self) -> str:
        """Where a legend takes least from the picture."""
        return "right" if self.size[0] > max(1.2 * self.size[1], 36 * style.em()) else "bottom"

    def reserve(self, side: str, points: float, of: Axes | None = None) -> Transform:
        """Widen a margin. Returns the Axes' coordinates, shifted to where the new part begins."""
        i = SIDES.index(side)
        x, y = self.margins[i] * np.array([(-1, 0), (0, -1), (1, 0), (0, 1)][i])
        self.margins[i] += points
        return shifted(self.ax, (of or self.ax).transAxes, x, y)

    def split(self, titles: Sequence[str], columns: int | None = None) -> list["Frame"]:
        """Panels under these titles, which fill what is left. They are the Axes' children."""
        self.ax.set_axis_off()
        self.ax.apply_aspect(self(self.ax, None))
        columns = columns or columns_for(self.size, len(titles))
        lines, panels = -(-len(titles) // columns), []
        for i, title in enumerate(titles):
            place = i % columns / columns, 1 - (i // columns + 1) / lines, 1 / columns, 1 / lines
            panel = Frame(self.ax.inset_axes(place), 0, 0)
            panels.append(panel)
            if not title:
                continue
            text = style.wrapped(title, 1.15 * style.em(), panel.size[0])
            top = place[0] + place[2] / 2, place[1] + place[3]
            look = {"ha": "center", "va": "top", "weight": "bold"}
            write(panel.ax, top, (0, -style.em() / 3), text, self.ax.transAxes, **look)
            panel.reserve("top", style.size_of(text, style.em())[1] + style.em() / 2)
        return panels

    def enclose_lettering(self) -> None:
        """A panel gets no room from the layout engine, so it makes its own for tick labels."""
        if self._earlier is not None:
            outer = self.ax.get_tightbbox(bbox_extra_artists=self.ax.child_axes)
            inner = self.ax.bbox
            assert outer is not None
            needed = np.append(inner.p0 - outer.p0, outer.p1 - inner.p1) * 72 / self._root.dpi
            self.margins = np.maximum(self.margins, needed + style.em() / 2)

    def title(self, text: str) -> None:
        if text:
            self.ax.set_title(style.wrapped(text, 1.2 * style.em(), self.size[0]), **style.PLAIN)

    def note(self, text: str) -> None:
        """Small print under the picture."""
        if text:
            size = 0.8 * style.em()
            lines = style.wrapped(text, size, self.size[0] + 2 * self.margins[::2].min())
            self.reserve("bottom", size / 4)
            where = self.reserve("bottom", style.size_of(lines, size)[1] + size / 4)
            look: dict[str, Any] = {"ha": "center", "va": "top", "color": style.ink(0.75)}
            self.ax.text(0.5, 0, lines, transform=where, fontsize=size, **look, **style.PLAIN)

    def legend(
        self, handles: Sequence[Artist], labels: Sequence[str], title: str = "", side: str = "right"
    ) -> None:
        """A legend to the right, below or above, in smaller type if need be, or else a note."""
        room = self.size * ((LEGEND_SHARE, 1) if side == "right" else (1, LEGEND_SHARE))
        room[0] += 2 * self.margins[::2].min() * (side != "right")
        for size in style.small() * np.linspace(1, style.LEAST_SCALE, 4):
            widest = max(style.size_of(label, size)[0] for label in labels) + 2.4 * size
            rows = max(int(room[1] / (1.4 * size)) - 1 - bool(title), 1)
            columns = (
                -(-len(labels) // rows)
                if side == "right"
                else min(len(labels), max(int(room[0] / widest), 1))
            )
            # As few as give that many rows.
            columns = -(-len(labels) // -(-len(labels) // columns))
            if columns * widest <= room[0] and columns * rows >= len(labels):
                break
        else:
            self.note(f"There is no room to name the {len(labels)} colours.")
            return
        look: dict[str, Any] = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 1}
        look |= {"labelspacing": 0.3, "borderpad": 0, "frameon": False, "fontsize": size}
        anchor, look["loc"] = ANCHORS[side]
        # Matplotlib would drop a label that starts with an underscore, so they are set afterwards.
        box = Legend(self.ax, handles, ["-"] * len(labels), ncols=columns, **look)
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set(text=label, **style.PLAIN)
        box.set_title(
            style.wrapped(title, size, max(room[0], columns * widest)),
            FontProperties(size=size, weight="bold"),
        )
        box.get_title().set(**style.PLAIN)
        if self.ax.legend_ is not None:
            self.ax.add_artist(self.ax.legend_).set_clip_on(False)
        self.ax.legend_ = box
        extent = box.get_window_extent().size * 72 / self._root.dpi + size
        box.set_bbox_to_anchor(anchor, self.reserve(side, extent[int(side != "right")]))

    def colorbar(self, colors: ScalarMappable, label: str, of: Axes | None = None) -> None:
        """A scale to the right of the picture, or of the last of its `columns`."""
        size, (width, height) = style.small(), self.size
        self.reserve("right", 0.6 * size)
        where = self.reserve("right", 0, of)
        bar = self.ax.figure.colorbar(
            colors, cax=self.ax.inset_axes((1, 0.15, 0.035, 0.7), transform=where)
        )
        label = style.wrapped(label, size, 0.9 * min(height, width - 7 * size))
        bar.set_label(label, fontsize=size, **style.PLAIN)
        bar.ax.tick_params(labelsize=0.9 * size)
        bar.ax.grid(False)
        bar.ax.locator_params(nbins=4 if min(width, height) > 20 * size else 2)
        figures = max(
            style.size_of(tick.get_text(), 0.9 * size)[0] for tick in bar.ax.get_yticklabels()
        )
        self.reserve(
            "right", 0.035 * min(width, height) + figures + style.size_of(label, size)[1] + 14
        )

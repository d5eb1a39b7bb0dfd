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

from nx_mmsb._drawing.canvas import lettering, style
from nx_mmsb._types import Array

SIDES = ("left", "bottom", "right", "top")
#: A legend takes at most this share of the area's width, or of its height.
LEGEND_SHARE = 0.36


def new_figure(width: float, height: float) -> Figure:
    """A figure of so many inches at a font size of 10, and in proportion at any other."""
    return plt.figure(
        figsize=(width * style.em() / 10, height * style.em() / 10), layout="constrained"
    )


class Frame:
    """Places an Axes within its own area, less the margins that are reserved for other things.

    So nothing reaches into a neighbour's area but tick labels and titles, as in any plot.
    """

    def __init__(self, ax: Axes | None, width: float, height: float) -> None:
        """Without an Axes, make a figure of this size."""
        if ax is not None and not isinstance(ax, Axes):
            raise TypeError(f"ax must be one Matplotlib Axes; received {type(ax).__name__}.")
        self.ax = new_figure(width, height).add_subplot() if ax is None else ax
        self.margins = np.zeros(4)
        self.columns = 1.0  # The Axes takes the first of so many.
        self.is_fixed = False  # Whether another frame has made room for what this one holds.
        self._earlier: Any = self.ax.get_axes_locator()
        self._root: Any = self.ax.figure.figure
        self.ax.set_axes_locator(self)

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

    def reserve(self, side: str, points: float, of: Axes | None = None) -> Transform:
        """Widen a margin. Returns the Axes' coordinates, shifted to where the new part begins."""
        i = SIDES.index(side)
        shift = self.margins[i] * np.array([(-1, 0), (0, -1), (1, 0), (0, 1)][i]) / 72
        self.margins[i] += points
        return (of or self.ax).transAxes + ScaledTranslation(
            shift[0], shift[1], self._root.dpi_scale_trans
        )

    def title(self, text: str) -> None:
        if text:
            self.ax.set_title(
                lettering.wrapped(text, 1.2 * style.em(), self.size[0]), **style.PLAIN
            )

    def note(self, text: str) -> None:
        """Small print under the picture."""
        if text:
            size = 0.8 * style.em()
            lines = lettering.wrapped(text, size, self.size[0] + 2 * self.margins[::2].min())
            where = self.reserve("bottom", lettering.size_of(lines, size)[1] + size / 2)
            look: dict[str, Any] = {
                "ha": "center",
                "va": "top",
                "fontsize": size,
                "color": style.ink(0.75),
            }
            self.ax.text(0.5, 0, lines, transform=where, **look, **style.PLAIN)

    def legend(
        self, handles: Sequence[Artist], labels: Sequence[str], title: str = "", side: str = "right"
    ) -> None:
        """A legend to the right or at the bottom, in smaller type if need be, or else a note."""
        room = self.size * ((LEGEND_SHARE, 1) if side == "right" else (1, LEGEND_SHARE))
        room[0] += 2 * self.margins[::2].min() * (side == "bottom")
        for size in style.small() * np.linspace(1, lettering.LEAST_SCALE, 4):
            widest = max(lettering.size_of(label, size)[0] for label in labels) + 2.4 * size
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
        look: dict[str, Any] = {
            "handlelength": 1,
            "handletextpad": 0.4,
            "columnspacing": 1,
            "labelspacing": 0.3,
        }
        look |= {"loc": "center left" if side == "right" else "upper center", "borderpad": 0}
        # Matplotlib would drop a label that starts with an underscore, so they are set afterwards.
        box = Legend(
            self.ax,
            handles,
            ["-"] * len(labels),
            ncols=columns,
            frameon=False,
            fontsize=size,
            **look,
        )
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set(text=label, **style.PLAIN)
        box.set_title(
            lettering.wrapped(title, size, max(room[0], columns * widest)),
            FontProperties(size=size, weight="bold"),
        )
        box.get_title().set(**style.PLAIN)
        if self.ax.legend_ is not None:
            self.ax.add_artist(self.ax.legend_).set_clip_on(False)
        self.ax.legend_ = box
        extent = box.get_window_extent().size * 72 / self._root.dpi + size
        where = self.reserve(side, extent[int(side == "bottom")])
        box.set_bbox_to_anchor((1, 0.5) if side == "right" else (0.5, 0), where)

    def colorbar(self, colors: ScalarMappable, label: str, of: Axes | None = None) -> None:
        """A scale to the right of the picture, or of the last of its `columns`."""
        size, (width, height) = style.small(), self.size
        self.reserve("right", 0.6 * size)
        where = self.reserve("right", 0, of)
        bar = self.ax.figure.colorbar(
            colors, cax=self.ax.inset_axes((1, 0.15, 0.035, 0.7), transform=where)
        )
        label = lettering.wrapped(label, size, 0.9 * min(height, width - 7 * size))
        bar.set_label(label, fontsize=size, **style.PLAIN)
        bar.ax.tick_params(labelsize=0.9 * size)
        bar.ax.grid(False)
        bar.ax.locator_params(nbins=4)
        figures = max(
            lettering.size_of(tick.get_text(), 0.9 * size)[0] for tick in bar.ax.get_yticklabels()
        )
        self.reserve(
            "right", 0.035 * min(width, height) + figures + lettering.size_of(label, size)[1] + 14
        )

"""What the matrix pictures share: the colour scale, and the strips that mark blocks."""

from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Colormap, LinearSegmentedColormap, Normalize, PowerNorm
from matplotlib.image import AxesImage

from nx_mmsb._drawing.canvas import lettering, style
from nx_mmsb._types import Array

#: A strip's width, as a share of the picture's.
STRIP = 0.018


@dataclass(frozen=True)
class Shading:
    cmap: Colormap
    norm: Normalize

    @classmethod
    def of(cls, values: Array, cmap: Any, top: float | None = None) -> Self:
        """From paper to ink on a square-root scale, or blue and red about 0 for signed values."""
        finite = values[np.isfinite(values)]
        top = np.abs(finite).max(initial=0) if top is None else top
        if (finite < 0).any():
            return cls(colormaps.get_cmap(cmap or "RdBu_r"), CenteredNorm(halfrange=top))
        default = LinearSegmentedColormap.from_list("ink", [style.paper(), style.ink()])
        return cls(colormaps.get_cmap(cmap or default), PowerNorm(0.5, vmin=0, vmax=top or 1))

    def label(self, quantity: str) -> str:
        return f"{quantity} (square-root scale)" if isinstance(self.norm, PowerNorm) else quantity


def add_strips(ax: Axes, top: Array, left: Array) -> None:
    """Colours along the top and left edges of an image, which keeps its coordinates."""
    (x0, x1), (y1, y0), aspect = ax.get_xlim(), ax.get_ylim(), float(ax.get_aspect())
    across = STRIP * max(x1 - x0, aspect * (y1 - y0))
    down, look = across / aspect, cast(Any, {"interpolation": "nearest", "aspect": aspect})
    ax.imshow(top[None], extent=(x0, x1, y0 - 0.4 * down, y0 - 1.4 * down), **look)
    ax.imshow(left[:, None], extent=(x0 - 1.4 * across, x0 - 0.4 * across, y1, y0), **look)
    ax.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], color=style.ink(), lw=0.6, clip_on=False)
    ax.set(xlim=(x0 - 1.4 * across, x1), ylim=(y1, y0 - 1.4 * down))
    ax.spines[:].set_visible(False)
    ax.grid(False)
    ax.patch.set_visible(False)
    ax.xaxis.tick_top()
    ax.xaxis.set_label_position("top")
    ax.tick_params(which="both", length=0)


def add_shared_scale(image: AxesImage, axes: list[Axes], label: str) -> None:
    """One colour bar for several panels: beside them, or under them in an upright figure."""
    figure, size = axes[0].figure, style.small()
    width, height = 72 * np.array(figure.bbox.size) / figure.dpi
    side, length = ("right", height) if width > height else ("bottom", width)
    shrink = min(0.7, 20 * size / length)
    bar = figure.colorbar(image, ax=axes, location=side, shrink=shrink, panchor=False)
    bar.set_label(lettering.wrapped(label, size, 0.7 * length), fontsize=size)
    bar.ax.tick_params(labelsize=0.9 * size)
    bar.ax.locator_params(nbins=2)


def points_per_unit(ax: Axes, size: Array) -> Array:
    """Along x and y, for an image that keeps its aspect within this `size`."""
    spans = np.abs([np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim()) * float(ax.get_aspect())])
    return (size / spans).min() * np.array([1, ax.get_aspect()])

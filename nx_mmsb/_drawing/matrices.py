"""What the two matrix pictures share: the colour scale, and the strips that mark blocks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, PowerNorm

from nx_mmsb._types import Array

STRIP = 0.018


def shading(values: Array, top: float | None = None) -> dict[str, Any]:
    """White to black on a square-root scale, or blue and red about 0 for signed values."""
    finite = values[np.isfinite(values)]
    if top is None:
        top = np.abs(finite).max(initial=0)
    if (finite < 0).any():
        return {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=top)}
    return {"cmap": "Greys", "norm": PowerNorm(0.5, vmin=0, vmax=top or 1)}


def add_strips(ax: Axes, top: Array, left: Array) -> None:
    """Colours along the top and left edges of a square image, which keeps its coordinates."""
    (start, stop), width = ax.get_xlim(), STRIP * np.ptp(ax.get_xlim())
    outer, inner = start - 1.4 * width, start - 0.4 * width
    ax.imshow(top[None], extent=(start, stop, inner, outer), interpolation="nearest")
    ax.imshow(left[:, None], extent=(outer, inner, stop, start), interpolation="nearest")
    ax.plot(
        [start, stop, stop, start, start],
        [start, start, stop, stop, start],
        "k",
        lw=0.6,
        clip_on=False,
    )
    ax.set(xlim=(outer, stop), ylim=(stop, outer))
    ax.spines[:].set_visible(False)
    ax.xaxis.tick_top()
    ax.xaxis.set_label_position("top")
    ax.tick_params(length=0)

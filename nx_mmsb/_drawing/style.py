"""What all pictures share: colours, names, legends and plain text."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgba_array
from matplotlib.legend import Legend
from matplotlib.patches import Patch

from nx_mmsb._input import checks
from nx_mmsb._model.draws import Draws
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array

#: Okabe and Ito's colour-blind-safe set, then colours from Paul Tol's schemes.
_COLORS = """
    #0072B2 #E69F00 #009E73 #CC79A7 #56B4E9 #D55E00 #F0E442 #332288 #999933 #882255
    #99DDFF #117733 #FFAABB #555555 #44BB99 #AA4499 #BBCC33 #663333 #EEDD88 #AAAAAA
"""
PALETTE = to_rgba_array(_COLORS.split())
INK, FAINT = "#222222", "#BBBBBB"
#: Keeps a "$" in a name from starting a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
#: Up to this many nodes are named in a picture.
NAMED_NODES = 40
MOST_LEGEND_ROWS = 24
#: The level of the intervals and regions that are drawn.
LEVEL = 0.9

BlockNames = Sequence[Any] | Mapping[int, Any] | None


def block_colors(k: int) -> Array:
    """A block's colour depends on its number alone. Beyond twenty, colours repeat."""
    return PALETTE[np.arange(k) % len(PALETTE)]


def fitted_of(result: Any) -> Fitted:
    if not isinstance(result, MMSBResult):
        raise TypeError(
            f"The first argument must be a result of nx_mmsb.fit; received {type(result).__name__}."
        )
    return result._fitted


def draws_of(posterior: Any, fitted: Fitted, name: str) -> Draws:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior must come from result.sample(); received {type(posterior).__name__}."
        )
    if not np.array_equal(posterior._fitted.estimate.gamma, fitted.estimate.gamma):
        raise ValueError("posterior was sampled from another fit. Pass this result's own sample().")
    return posterior._reported(name)


def axes_or_new(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is None:
        return plt.subplots(figsize=(width, height), layout="compressed")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes; received {type(ax).__name__}.")
    return ax


def names_of_blocks(names: BlockNames, k: int, default: str = "Block {}") -> list[str]:
    if names is None or isinstance(names, Mapping):
        for block in names or {}:
            checks.integer("A key of block_names", block, 0, k - 1)
        return [str((names or {}).get(g, default.format(g))) for g in range(k)]
    if isinstance(names, str) or len(names) != k:
        raise ValueError(
            f"block_names must have {k} names, one for each block; received {names!r}."
        )
    return [str(name) for name in names]


def name_ticks(
    ax: Axes, axis: str, places: Iterable[float], names: Sequence[Any], **text: Any
) -> None:
    labels = [str(name) for name in names]
    getattr(ax, f"set_{axis}ticks")(list(places), labels, **PLAIN, **text)


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **place: Any) -> Legend:
    """A legend, by default to the right, whose labels appear exactly as they are given."""
    place = place or {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    place.setdefault("ncols", -(-len(labels) // MOST_LEGEND_ROWS))
    # Matplotlib would drop a label that starts with an underscore, so they are set afterwards.
    box = ax.legend(handles, ["-"] * len(labels), frameon=False, fontsize=9, **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN)
    return box


def patches(colors: Array) -> list[Artist]:
    return [Patch(color=tuple(color)) for color in colors]


def block_legend(ax: Axes, names: Sequence[str]) -> None:
    """Name the blocks' colours, unless there are too many for the colours to identify them."""
    if len(names) <= 2 * len(PALETTE):
        legend(ax, patches(block_colors(len(names))), names)


def colorbar(ax: Axes, colors: ScalarMappable, label: str) -> None:
    bar = ax.figure.colorbar(colors, cax=ax.inset_axes((1.03, 0.2, 0.03, 0.6)))
    bar.set_label(label, fontsize=9, **PLAIN)
    bar.ax.tick_params(labelsize=8)


def polygon(k: int) -> Array:
    """The corners of a regular polygon one unit across, clockwise from the top."""
    angles = 2 * np.pi * np.arange(k) / k
    return np.column_stack([np.sin(angles), np.cos(angles)]) / 2

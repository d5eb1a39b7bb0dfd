"""The block matrix."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from nx_mmsb._drawing import matrices
from nx_mmsb._drawing.canvas import lettering, style
from nx_mmsb._drawing.canvas.frame import Frame, new_figure
from nx_mmsb._input import checks
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.summary.words import quantity
from nx_mmsb._types import Array

#: Up to this k, a cell can hold an interval.
INTERVALS = 10
#: What the rows and the columns are.
AXES = {
    "directed": ("Sender", "Receiver"),
    "undirected": ("", ""),
    "two-mode": ("First mode", "Second mode"),
}


def draw_blocks(
    result: MMSBResult,
    *,
    relation: Hashable = None,
    block_names: style.BlockNames = None,
    posterior: Posterior | None = None,
    colors: style.Colors = None,
    cmap: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `MMSBResult.block_probabilities` as a heat map, with the sender's block as the row.

    The cells show their figures if there is room.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    relation : hashable, optional
        Which of several relations to draw.
    posterior : Posterior, optional
        From `MMSBResult.sample`. Adds each cell's 90% interval, for up to ten blocks.
    cmap : str or Colormap, optional
        By default from the background's colour to that of the text.
    block_names, colors, ax
        As for `draw_simplex`.

    Returns
    -------
    Axes
    """
    fitted = style.fitted_of(result)
    j, look = fitted.data.relation_index(relation), style.Look.of(fitted, block_names, colors, 6)
    ends = None
    if posterior is not None:
        ends = style.draws_of(posterior, fitted, "rates").interval(style.LEVEL)[:, j]
        if fitted.k > INTERVALS:
            raise ValueError(
                f"The cells of {fitted.k} blocks are too small for intervals. Leave posterior= "
                "out, and use posterior.to_pandas('blocks')."
            )
    shading, frame = matrices.Shading.of(fitted.rates[j], cmap), Frame(ax, 6.2, 5.2)
    image = _heat_map(frame, fitted, j, look, shading)
    note = "" if ends is None else f", with {style.LEVEL:.0%} intervals"
    frame.colorbar(image, shading.label(quantity(fitted.estimate.families[j]) + note))
    _letter(frame, image, look, ends)
    return frame.ax


def draw_relations(
    result: MMSBResult,
    *,
    block_names: style.BlockNames = None,
    colors: style.Colors = None,
    cmap: Any = None,
    columns: int = 4,
) -> Array:
    """Draw every relation's `MMSBResult.block_probabilities`. Those of one family share a scale.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    block_names, colors, cmap
        As for `draw_blocks`.
    columns : int
        Panels in a row.

    Returns
    -------
    array of Axes
    """
    fitted = style.fitted_of(result)
    look, count = style.Look.of(fitted, block_names, colors, 0), len(fitted.rates)
    lines = -(-count // checks.integer("columns", columns, 1))
    columns = -(-count // lines)
    kinds = [quantity(family) for family in fitted.estimate.families]
    shared = len(set(kinds)) == 1 and (kinds[0].startswith("Prob") or count == 1)
    figure = new_figure(columns * (2.7 if shared else 3.6) + shared, 2.9 * lines)
    frames = [Frame(figure.add_subplot(lines, columns, j + 1), 0, 0) for j in range(count)]
    images = []
    for j, frame in enumerate(frames):
        shading = matrices.Shading.of(fitted.rates if shared else fitted.rates[j], cmap)
        images.append(_heat_map(frame, fitted, j, look, shading))
        if not shared:
            frame.colorbar(images[-1], shading.label(kinds[j]))
    axes = [frame.ax for frame in frames]
    if shared:
        bar = figure.colorbar(images[0], ax=axes, shrink=0.8 / lines, aspect=20)
        bar.set_label(
            lettering.wrapped(shading.label(kinds[0]), style.small(), 15 * style.em()),
            fontsize=style.small(),
        )
    for frame, image in zip(frames, images, strict=True):
        _letter(frame, image, look, None, settle=frame is frames[0])
    return np.array(axes)


def _heat_map(
    frame: Frame, fitted: Fitted, j: int, look: style.Look, shading: matrices.Shading
) -> AxesImage:
    ax, rates = frame.ax, fitted.rates[j]
    image = ax.imshow(rates, shading.cmap, shading.norm, interpolation="nearest", aspect="equal")
    matrices.add_strips(ax, look.colors[: rates.shape[1]], look.colors[: len(rates)])
    rows, columns = AXES[fitted.data.network.relations[j].symmetry]
    ax.set(xlabel=columns, ylabel=rows)
    frame.title(style.relation_title(fitted, fitted.data.names[j]))
    return image


def _letter(
    frame: Frame, image: AxesImage, look: style.Look, ends: Array | None, settle: bool = True
) -> None:
    """Name the rows and columns, and write the figures in the cells if they fit."""
    ax, rates = frame.ax, np.asarray(image.get_array())
    for again in (False, True):  # The names take room from the cells.
        cell = matrices.points_per_unit(ax, frame.size)[0]
        for axis, count in zip("yx", rates.shape, strict=True):
            lettering.name_ticks(ax, axis, np.arange(count), look.names[:count], cell)
        if settle and not again:
            frame.settle()
    size = min(1.1 * style.em(), cell / 3.5)
    if size < lettering.LEAST_SCALE * style.small() and ends is None:
        return
    for (g, h), rate in np.ndenumerate(rates):
        ink: dict[str, Any] = {
            "ha": "center",
            "color": style.ink_on(image.to_rgba(np.array([rate]))[0]),
        }
        ax.text(
            h, g, _figure(rate), va="center" if ends is None else "bottom", fontsize=size, **ink
        )
        if ends is not None:
            one_line = cell > 8.5 * 0.7 * style.em()
            interval = (" to " if one_line else " to\n").join(map(_figure, ends[:, g, h]))
            small = min(style.small(), cell / (8.5 if one_line else 5.2))
            ax.text(h, g + 0.04, interval, va="top", fontsize=small, **ink)


def _figure(rate: float) -> str:
    if 0.001 <= abs(rate) < 10:
        return f"{rate:.3f}"
    if 0.00001 <= abs(rate) < 1:
        return np.format_float_positional(rate, precision=1, fractional=False)
    return f"{rate:.0e}" if 0 < abs(rate) < 1 else f"{rate:,.0f}"

"""The block matrix."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from nx_mmsb._drawing import adjacency
from nx_mmsb._drawing.canvas import style
from nx_mmsb._drawing.canvas.frame import Frame, new_figure
from nx_mmsb._input import checks
from nx_mmsb._model.estimate import LEVEL, central
from nx_mmsb._results.export import frames
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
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
    """Draw the ties between blocks as a heat map, with the sender's block as the row.

    The cells show `MMSBResult.block_probabilities`, which are for pure members. With degree
    correction or pair covariates those are only rates, so the cells show ``expected`` from
    ``to_pandas("blocks")`` instead: the model's mean over the pairs, by their top blocks.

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
    """
    fitted = style.fitted_of(result)
    j = fitted.data.relation_index(relation)
    looks = style.Look.by_mode(fitted, block_names, colors, 6)
    (values, note), ends = _figures(fitted, j), None
    if posterior is not None:
        draws = style.draws_of(posterior, fitted, "rates")
        if fitted.k > INTERVALS:
            raise ValueError(
                f"The cells of {fitted.k} blocks are too small for intervals. Leave posterior= "
                "out, and use posterior.to_pandas('blocks')."
            )
        ends, note = draws.interval()[:, j], f"{note}, with {LEVEL:.0%} intervals"
        if fitted.relation(relation)[1].is_scaled:
            ends = central(posterior._expected(j))
    shading, frame = adjacency.Shading.of(values, cmap), Frame(ax, 6.2, 5.2)
    image = _heat_map(frame, fitted, j, values, looks, shading)
    frame.note(f"{note}.")
    frame.colorbar(image, shading.label(fitted.families[j].quantity))
    _letter(frame, image, looks, ends)
    return frame.ax


def draw_relations(
    result: MMSBResult,
    *,
    block_names: style.BlockNames = None,
    colors: style.Colors = None,
    cmap: Any = None,
    columns: int = 4,
) -> Array:
    """Draw every relation as `draw_blocks` does. Probabilities share a scale.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    block_names, colors, cmap
        As for `draw_blocks`.
    columns : int
        The most panels in a row.

    Returns
    -------
    array of Axes
    """
    fitted = style.fitted_of(result)
    looks, count = style.Look.by_mode(fitted, block_names, colors, 0), len(fitted.rates)
    lines = -(-count // checks.integer("columns", columns, 1))
    columns = -(-count // lines)
    values, notes = zip(*(_figures(fitted, j) for j in range(count)), strict=True)
    kinds = [family.quantity for family in fitted.families]
    shared = count == 1 or all(family.is_binary for family in fitted.families)
    figure = new_figure(columns * (2.7 if shared else 3.6) + shared, 2.9 * lines)
    columns = min(columns, max(int(72 * figure.get_figwidth() / (12 * style.em())), 1))
    lines = -(-count // columns)
    frames = [Frame(figure.add_subplot(lines, columns, j + 1), 0, 0) for j in range(count)]
    images = []
    for j, frame in enumerate(frames):
        shading = adjacency.Shading.of(np.array(values) if shared else values[j], cmap)
        images.append(_heat_map(frame, fitted, j, values[j], looks, shading))
        frame.note(notes[j] * (len(set(notes)) > 1))
        if not shared:
            frame.colorbar(images[-1], shading.label(kinds[j]))
    axes = [frame.ax for frame in frames]
    figure.supxlabel(f"{notes[0]}." * (len(set(notes)) == 1), size=0.8 * style.em())
    if shared:
        adjacency.add_shared_scale(images[0], axes, shading.label(kinds[0]))
    for frame, image in zip(frames, images, strict=True):
        _letter(frame, image, looks, None, settle=frame is frames[0])
    return np.array(axes)


def _figures(fitted: Fitted, j: int) -> tuple[Array, str]:
    """What the cells hold, and whom that is for."""
    model = fitted.relation(fitted.data.names[j])[1]
    if not model.is_scaled:
        return fitted.rates[j], "Between pure members"
    means = frames.densities(frames.expected(fitted, j), frames.between_blocks(fitted, j)[1])
    return means, "The model's mean over each block's nodes"


def _heat_map(
    frame: Frame,
    fitted: Fitted,
    j: int,
    values: Array,
    looks: list[style.Look],
    shading: adjacency.Shading,
) -> AxesImage:
    ax = frame.ax
    image = ax.imshow(values, shading.cmap, shading.norm, interpolation="nearest", aspect="equal")
    adjacency.add_strips(ax, looks[-1].colors, looks[0].colors)
    rows, columns = AXES[fitted.data.network.relations[j].symmetry]
    if not fitted.has_names_by_mode:
        ax.set(xlabel=columns, ylabel=rows)
    frame.title(style.relation_title(fitted, fitted.data.names[j]))
    return image


def _letter(
    frame: Frame, image: AxesImage, looks: list[style.Look], ends: Array | None, settle: bool = True
) -> None:
    """Name the rows and columns, and write the figures in the cells if they fit."""
    ax, rates = frame.ax, np.asarray(image.get_array())
    for again in (False, True):  # The names take room from the cells.
        cell = adjacency.points_per_unit(ax, frame.size)[0]
        for axis, look in (("y", looks[0]), ("x", looks[-1])):
            names = look.names
            if axis == "y" and cell > 3 * style.em():  # There is room for a second line.
                names = [style.wrapped(x, style.small(), max(cell, 4 * style.em())) for x in names]
            style.name_ticks(ax, axis, np.arange(len(names)), names, cell)
        if settle and not again:
            frame.settle()
    size = min(1.1 * style.em(), cell / 3.5)
    if size < style.LEAST_SCALE * style.small() and ends is None:
        return
    for g, h in np.argwhere(~np.isnan(rates)):  # Some blocks have no pairs.
        rate = rates[g, h]
        ink: dict[str, Any] = {"ha": "center", "color": style.ink_on(image.to_rgba(rates[g])[h])}
        ax.text(
            h, g, _figure(rate), va="center" if ends is None else "bottom", fontsize=size, **ink
        )
        if ends is not None:
            one_line = cell > 8.5 * 0.7 * style.em()
            bounds = ends[:, g, h] * (abs(ends[:, g, h]) > min(abs(rate) / 100, 0.001))
            interval = (" to " if one_line else " to\n").join(map(_figure, bounds + 0))
            small = min(style.small(), cell / (8.5 if one_line else 5.2))
            ax.text(h, g + 0.04, interval, va="top", fontsize=small, **ink)


def _figure(rate: float) -> str:
    if 0.001 <= abs(rate) < 10:
        return f"{rate:.3f}"
    if 0.00001 <= abs(rate) < 1:
        return np.format_float_positional(rate, precision=1, fractional=False)
    return f"{rate:.0e}" if 0 < abs(rate) < 1 else f"{rate:,.0f}"

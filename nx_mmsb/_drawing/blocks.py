"""The block matrix."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nx_mmsb._drawing import matrices, style
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.summary import quantity

#: Up to this k, each cell shows its figure.
FIGURES = 10
#: Up to this k, an interval fits on one line.
ONE_LINE = 4


def draw_blocks(
    result: MMSBResult,
    *,
    relation: Hashable = None,
    block_names: style.BlockNames = None,
    posterior: Posterior | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `MMSBResult.block_probabilities` as a heat map, with the sender's block as the row.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    relation : hashable, optional
        Which of several relations to draw.
    posterior : Posterior, optional
        From `MMSBResult.sample`. Adds each cell's 90% interval, for up to ten blocks.
    block_names, ax
        As for `draw_simplex`.

    Returns
    -------
    Axes
    """
    fitted = style.fitted_of(result)
    ties, model = fitted.relation(relation)
    k = fitted.k
    names = style.names_of_blocks(block_names, k, "Block {}" if k <= 6 else "{}")
    ends = None
    if posterior is not None:
        ends = style.draws_of(posterior, fitted, "rates").interval(style.LEVEL)
        ends = ends[:, fitted.data.relation_index(relation)]
        if k > FIGURES:
            raise ValueError(
                f"The cells of {k} blocks are too small for intervals. Leave posterior= out, and "
                "use posterior.to_pandas('blocks')."
            )
    ax = style.axes_or_new(ax, 6.2, 5.2)

    look = matrices.shading(model.rates)
    image = ax.imshow(model.rates, interpolation="nearest", **look)
    matrices.add_strips(ax, style.block_colors(k), style.block_colors(k))
    step = -(-k // 25)
    turned = max(map(len, names)) * min(k, 25) > 56
    size = 9 if k <= FIGURES else 7
    style.name_ticks(ax, "x", range(0, k, step), names[::step], fontsize=size, rotation=90 * turned)
    style.name_ticks(ax, "y", range(0, k, step), names[::step], fontsize=size)
    if ties.directed:
        ax.set(xlabel="Receiver", ylabel="Sender")
    if k <= FIGURES:
        light = image.to_rgba(model.rates)[..., :3].mean(axis=2) > 0.5
        for (g, h), rate in np.ndenumerate(model.rates):
            color = style.INK if light[g, h] else "white"
            ink: dict[str, Any] = {"ha": "center", "color": color}
            place = "center" if ends is None else "bottom"
            ax.text(h, g, _figure(rate), va=place, fontsize=min(11, 70 / k), **ink)
            if ends is not None:
                interval = (" to\n" if k > ONE_LINE else " to ").join(map(_figure, ends[:, g, h]))
                ax.text(h, g + 0.04, interval, va="top", fontsize=min(9, 52 / k), **ink)
    note = "" if ends is None else f", with {style.LEVEL:.0%} intervals"
    style.colorbar(ax, image, quantity(model.family) + note)
    return ax


def _figure(rate: float) -> str:
    if 0.001 <= abs(rate) < 10:
        return f"{rate:.3f}"
    return f"{rate:.0e}" if 0 < abs(rate) < 1 else f"{rate:,.0f}"

"""Which blocks are firm, and with which others the rest trade members."""

import numpy as np
from matplotlib.axes import Axes

from nx_mmsb._drawing.canvas import lettering, style
from nx_mmsb._drawing.canvas.frame import Frame
from nx_mmsb._results.stability import FIRM, Stability

#: In the colour of the block that they are traded with, members are this faint.
TRADED = 0.4


def draw_stability(stability: Stability, ax: Axes | None = None) -> Axes:
    """Draw a bar for each block, whose solid part is `Stability.blocks`.

    The rest of the bar is the members that other runs take from the block or add to it, by the
    block that they are traded with. The firmest block is at the top.

    Parameters
    ----------
    stability : Stability
        From `MMSBResult.stability`.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    if not isinstance(stability, Stability):
        raise TypeError(
            f"stability must come from result.stability(); received {type(stability).__name__}."
        )
    looks = style.Look.by_mode(stability._fitted, None, None)
    bars = []  # Each block's name, its number, its mode's look, and every block's share of its bar.
    for mode, (look, shares) in enumerate(zip(looks, stability._trades, strict=True)):
        suffix = f", mode {mode + 1}" * (len(looks) > 1 and not stability._fitted.has_names_by_mode)
        order = np.argsort(-np.diag(shares), kind="stable")
        bars += [(look.names[g] + suffix, g, look, shares[g]) for g in order]
    frame = Frame(ax, 6.4, min(1.3 + 0.32 * len(bars), 9))
    ax = frame.ax
    ax.set(xlim=(0, 1), ylim=(len(bars) - 0.4, -0.6), xlabel="Stability")
    names = [name for name, *_ in bars]
    lettering.name_ticks(ax, "y", np.arange(len(bars)), names, frame.size[1] / len(bars))
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    frame.title(f"Solid: found again. Faint: traded with the block named. Firm from {FIRM}")
    frame.settle()
    size = min(style.small(), 0.7 * frame.size[1] / len(bars))
    for row, (_, g, look, shares) in enumerate(bars):
        blocks = [g, *(h for h in np.argsort(-shares, kind="stable") if h != g and shares[h] > 0)]
        widths, colors = shares[blocks], look.colors[blocks]
        lefts, colors[1:, 3] = widths.cumsum() - widths, TRADED
        ax.barh(row, widths, left=lefts, color=colors, edgecolor=style.paper(), linewidth=0.6)
        for h, left, width in zip(blocks[1:], lefts[1:], widths[1:], strict=True):
            room = width * frame.size[0]
            names = [look.names[h], *[str(h)] * (not stability._fitted.names)]
            for name in [x for x in names if lettering.size_of(x, size)[0] < room][:1]:
                centred = {"ha": "center", "va": "center", **style.PLAIN}
                ax.text(left + width / 2, row, name, centred, fontsize=size, color=style.ink())
    ax.plot([FIRM, FIRM], [0, 0.02], color=style.ink(), transform=ax.get_xaxis_transform())
    return ax

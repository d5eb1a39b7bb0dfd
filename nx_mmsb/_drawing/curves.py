"""Line plots: convergence, the choice of k, and precision against recall."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nx_mmsb._drawing import style
from nx_mmsb._model.methods import METHODS
from nx_mmsb._results.result import MMSBResult, Selection

BLUE, ORANGE = map(tuple, style.PALETTE[:2])


def draw_convergence(result: MMSBResult, *, ax: Axes | None = None) -> Axes:
    """Draw `MMSBResult.trace`, the objective at each sweep.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    trace = style.fitted_of(result).estimate.trace
    ax = _line_axes(ax)
    ax.plot(np.arange(len(trace)) + 1, trace, color=BLUE, marker="." if len(trace) < 60 else "")
    is_bound = METHODS[result.method].visits_every_pair
    objective = "Lower bound" if is_bound else "Leave-one-out objective"
    outcome = "converged" if result.converged else "did not converge"
    ax.set(xlabel="Sweep", ylabel=objective, title=f"The {result.method} method {outcome}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def draw_selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw the score of each k, with a standard error either side, and mark the best.

    Parameters
    ----------
    selection : Selection
        What `select_k` returned, or `MMSBResult.selection`.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    if not isinstance(selection, Selection):
        raise TypeError(
            "draw_selection takes what select_k returns, or result.selection after k='auto'; "
            f"received {type(selection).__name__}."
        )
    ax = _line_axes(ax)
    ks, scores = list(selection.scores), list(selection.scores.values())
    errors = list(selection.standard_errors.values()) if selection.criterion == "cv" else None
    ax.errorbar(ks, scores, errors, color=BLUE, marker="o", markersize=4, capsize=2)
    ax.axvline(selection.k, color=ORANGE, linestyle="--", linewidth=1, zorder=0)
    names = {"evidence": "Penalised log evidence", "bic": "BIC", "cv": "Held-out log-likelihood"}
    score = names[selection.criterion]
    ax.set(xlabel="Number of blocks, k", ylabel=f"{score} (higher is better)")
    ax.set_title(f"Best: k = {selection.k}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def draw_precision_recall(
    result: MMSBResult,
    labels: Mapping[Any, Any],
    *,
    relation: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `MMSBResult.precision_recall` for the π and φ networks and for the data.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    labels : mapping
        A label, or a list or set of labels, for some of the nodes.
    relation : hashable, optional
        Which of several relations to score.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    style.fitted_of(result)
    looks: dict[Any, dict[str, Any]] = {
        "pi": {"label": "Estimated from π", "color": BLUE},
        "phi": {"label": "Estimated from φ", "color": ORANGE, "linestyle": "--"},
        "observed": {
            "label": "Observed ties",
            "color": style.INK,
            "marker": "D",
            "markevery": [-1],
        },
    }
    curves = {using: result.precision_recall(labels, using, relation)[:2] for using in looks}
    ax = _line_axes(ax)
    for using, (precision, recall) in curves.items():
        if len(recall):
            shown = np.unique(np.geomspace(1, len(recall), 1000).round().astype(int)) - 1
            ax.plot(recall[shown], precision[shown], **looks[using])
    # All pairs together have the precision of a guess.
    ax.axhline(curves["pi"][0][-1], color="#888888", linestyle=":", label="Chance")
    ax.set(xscale="log", xlabel="Recall of pairs that share a label", ylabel="Precision")
    ax.set_ylim(0, 1.03)
    ax.legend(frameon=False, fontsize=9)
    return ax


def _line_axes(ax: Axes | None) -> Axes:
    ax = style.axes_or_new(ax, 5.8, 3.9)
    ax.spines[["top", "right"]].set_visible(False)
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax

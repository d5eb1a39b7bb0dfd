"""Diagnostic plots: convergence, the choice of k, precision and recall, and goodness of fit."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nx_mmsb._drawing.canvas import style
from nx_mmsb._drawing.canvas.frame import Frame, columns_for, new_figure
from nx_mmsb._input import checks
from nx_mmsb._model.estimate import LEVEL
from nx_mmsb._results.dynamic import DynamicResult
from nx_mmsb._results.evaluation import Check, checks_of
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.selection import Selection
from nx_mmsb._types import Array, Seed


def draw_convergence(result: MMSBResult, *, ax: Axes | None = None) -> Axes:
    """Draw how far the estimates still moved, beside the tolerance that they had to stay under.

    The faint lines are the movements of the memberships, B and α between checks. The firm one is
    the distance that the largest of them is estimated to have left. A fit from a file of format
    version 1 has no such record, and shows `MMSBResult.trace` instead.

    Parameters
    ----------
    result : MMSBResult
        The fit.
    ax : Axes, optional
        Where to draw. By default a new figure.
    """
    estimate, frame = style.fitted_of(result).estimate, _line_frame(ax)
    ax = frame.ax
    if len(estimate.movements):
        seen = np.where(estimate.movements > 0, estimate.movements, np.nan)
        sweeps, *parts, left, tolerance = seen.T
        ax.plot(sweeps, left, ".-", color=style.ink(), label="Still to go", zorder=3)
        for i, name in enumerate(("Memberships", "B", "α ÷ 10")):
            ax.plot(sweeps, parts[i], color=tuple(style.PALETTE[i]), lw=0.9, alpha=0.8, label=name)
        ax.axhline(np.nan_to_num(tolerance[-1]), c=style.ink(0.6), ls="--", lw=1, label="Tolerance")
        ax.set(yscale="log" if np.isfinite(left).any() else "linear", ylabel="Movement")
    else:
        ax.plot(np.arange(len(estimate.trace)) + 1, estimate.trace, ".-", color=style.BLUE)
        is_bound = estimate.method.visits_every_pair
        ax.set_ylabel("Lower bound" if is_bound else "Leave-one-out objective")
    ax.set_xlabel("Sweep")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    verdict = "converged" if result.converged else "did not converge"
    frame.title(f"The {result.method} method {verdict}")
    if len(estimate.movements):
        frame.legend(*ax.get_legend_handles_labels())
    return ax


def draw_selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw the score of each k, with a standard error either side, and mark the best.

    Parameters
    ----------
    selection : Selection
        What `select_k` returned, or `MMSBResult.selection`.
    ax : Axes, optional
        Where to draw. By default a new figure.
    """
    checks.instance("selection", selection, Selection, "from select_k, or result.selection")
    frame = _line_frame(ax)
    ax, pairs = frame.ax, isinstance(selection.k, tuple)
    lines: dict[Any, list[Any]] = {}  # With two modes, one for each k of the first.
    for k in selection.scores:
        lines.setdefault(k[0] if pairs else None, []).append(k)
    for (first, ks), color in zip(lines.items(), style.block_colors(len(lines)), strict=True):
        errors = [selection.standard_errors[k] for k in ks] if selection.criterion == "cv" else None
        points = [k[1] if pairs else k for k in ks], [selection.scores[k] for k in ks], errors
        look: Any = {"color": tuple(color), "marker": "o", "ms": 0.4 * style.em(), "capsize": 2}
        ax.errorbar(*points, label=str(first), **look)
    ax.axvline(selection.k[1] if pairs else selection.k, c=style.ink(0.6), ls="--", lw=1, zorder=0)
    if pairs:
        frame.legend(*ax.get_legend_handles_labels(), "First mode")
    names = {"evidence": "Penalised log evidence", "bic": "BIC", "cv": "Held-out log-likelihood"}
    score = names[selection.criterion]
    ax.set(xlabel="Blocks of the second mode" if pairs else "Number of blocks, k", ylabel=score)
    ax.set_title(f"Best (highest): k = {selection.k}")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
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
    """
    style.fitted_of(result)
    looks: dict[Any, dict[str, Any]] = {
        "pi": {"label": "Estimated from π", "color": style.BLUE},
        "phi": {"label": "Estimated from φ", "color": style.ORANGE, "linestyle": "--"},
        "observed": {"label": "Observed ties", "c": style.ink(), "marker": "D", "markevery": [-1]},
    }
    curves = {using: result.precision_recall(labels, using, relation)[:2] for using in looks}
    frame = _line_frame(ax)
    ax = frame.ax
    frame.title(style.relation_title(result._fitted, relation))
    for using, (precision, recall) in curves.items():
        if len(recall):
            shown = np.unique(np.geomspace(1, len(recall), 1000).round().astype(int)) - 1
            ax.plot(recall[shown], precision[shown], **looks[using])
    # All pairs together have the precision of a guess.
    ax.axhline(curves["pi"][0][-1], color=style.ink(0.5), linestyle=":", label="Chance")
    ax.set(xscale="log", xlabel="Recall of pairs that share a label", ylabel="Precision")
    ax.set_ylim(0, 1.03)
    ax.legend(frameon=False, fontsize=style.small())
    return ax


def _line_frame(ax: Axes | None) -> Frame:
    frame = Frame(ax, 5.8, 3.9)
    frame.ax.spines[["top", "right"]].set_visible(False)
    frame.ax.ticklabel_format(axis="y", useOffset=False)
    return frame


def draw_goodness_of_fit(
    result: MMSBResult | DynamicResult,
    *,
    simulations: int | None = None,
    seed: Seed = None,
    relation: Hashable = None,
) -> Array:
    """Compare the network with networks simulated from the fit, as ergm's ``gof`` does.

    There is a panel for each statistic of `MMSBResult.goodness_of_fit`, which gives the numbers.
    Where the observed line leaves the simulated range, the model misses something.

    Parameters
    ----------
    result : MMSBResult or DynamicResult
        A fit of ties or counts. A count above 0 is a tie.
    simulations : int, optional
        How many networks to draw. By default 100, or as few as 20 if they are large.
    seed : int, Generator, RandomState or random.Random, optional
        Makes the picture repeatable.
    relation : hashable, optional
        Which of several relations to check.

    Returns
    -------
    array of Axes
    """
    periods = result._history.periods if isinstance(result, DynamicResult) else {}
    fits = list(periods.values()) or [style.fitted_of(result)]
    found = checks_of(fits, relation, simulations, seed)
    figure = new_figure(10, 0.4 + 2.9 * -(-len(found) // 3))
    columns = columns_for(figure.get_size_inches(), len(found), 1.3)
    figure.suptitle(style.relation_title(result._fitted, relation), **style.PLAIN)
    axes = [
        figure.add_subplot(-(-len(found) // columns), columns, i + 1) for i in range(len(found))
    ]
    for ax, check in zip(axes, found, strict=True):
        _draw(ax, check)
    handles, labels = axes[0].get_legend_handles_labels()
    look: dict[str, Any] = {"fontsize": style.small(), "handlelength": 1, "columnspacing": 1}
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, **look)
    for ax, check in zip(axes, found, strict=True):
        _name_values(Frame(ax, 0, 0), check)
    return np.array(axes)


def _draw(ax: Axes, check: Check) -> None:
    table, simulated, places = check.columns(), check.found[1:], np.arange(len(check.values))
    for low, high, alpha, label in (
        (simulated.min(axis=0), simulated.max(axis=0), 0.2, f"{len(simulated)} simulations"),
        (table["low"], table["high"], 0.5, f"Central {LEVEL:.0%}"),
    ):
        # An edge keeps a narrow range in sight.
        ax.bar(places, high - low, 0.7, low, fc=style.BLUE, ec=style.BLUE, alpha=alpha, label=label)
    joined = (len(places) - (check.values[-1] == "no path")) * (check.of is not None)
    for part, line in ((slice(joined), ".-"), (slice(joined, None), ".")):
        if len(places[part]):
            label = "Observed" * (part.start is None)
            ax.plot(places[part], table["observed"][part], line, c=style.ink(), lw=1.2, label=label)
    ax.set(xlabel=check.name, xlim=(-1, len(places)), xticks=[])
    if check.of is None:
        ax.set(yscale="symlog", ylabel="Count", ylim=(0, 3 * check.found.max()))
        digits = len(str(int(check.found.max())))
        ax.set_yticks([0, *10.0 ** np.arange(1, digits, digits // 6 + 1)])
    else:
        ax.set(ylabel=f"Share of {check.of}", ylim=(0, 1.08 * check.found.max() or 1))
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.spines[["top", "right"]].set_visible(False)


def _name_values(frame: Frame, check: Check) -> None:
    """Every kind of triad, or evenly spaced values. A bin goes by its start."""
    frame.settle()
    count, names = len(check.values), [str(value).split("–")[0] for value in check.values]
    unit = frame.size[0] / (count + 1)
    shown, note = np.arange(count), " (in bins)" * any("–" in str(x) for x in check.values)
    frame.ax.set_xlabel(style.wrapped(check.name + note, style.em(), 1.1 * frame.size[0]))
    if check.of is not None:
        room = (max(map(len, names[:-1]), default=1) + 1) * style.small()
        shown = shown[:: int(np.ceil(room / unit))]
        if names[-1] == "no path":
            shown = np.append(shown[(count - 1 - shown) * unit > 1.2 * room], count - 1)
            names[-1] = "∞"
    style.name_ticks(frame.ax, "x", shown, [names[i] for i in shown], unit)

"""The observed network against networks simulated from the fit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nx_mmsb._drawing.canvas import lettering, style
from nx_mmsb._drawing.canvas.frame import Frame, columns_for, new_figure
from nx_mmsb._model.estimate import LEVEL
from nx_mmsb._results.dynamic import DynamicResult
from nx_mmsb._results.evaluation.goodness import Check, checks_of
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array, Seed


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
    frame.ax.set_xlabel(lettering.wrapped(check.name + note, style.em(), 1.1 * frame.size[0]))
    if check.of is not None:
        room = (max(map(len, names[:-1]), default=1) + 1) * style.small()
        shown = shown[:: int(np.ceil(room / unit))]
        if names[-1] == "no path":
            shown = np.append(shown[(count - 1 - shown) * unit > 1.2 * room], count - 1)
            names[-1] = "∞"
    lettering.name_ticks(frame.ax, "x", shown, [names[i] for i in shown], unit)

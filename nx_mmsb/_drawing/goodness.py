"""The observed network against networks simulated from the fit."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nx_mmsb._drawing.canvas import style
from nx_mmsb._drawing.canvas.frame import new_figure
from nx_mmsb._input import checks
from nx_mmsb._results.evaluation.goodness import Check, checks_of
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._types import Array, Seed

#: A statistic with more values than this is put in bins that widen as they go.
MOST_VALUES = 40
#: The most labels along an axis.
TICKS = 7


def draw_goodness_of_fit(
    result: MMSBResult,
    *,
    simulations: int | None = None,
    seed: Seed = None,
    relation: Hashable = None,
) -> Array:
    """Compare the network with networks simulated from the fit, as ergm's ``gof`` does.

    The panels show degrees, the partners that the two ends of a tie share (in either direction),
    distances and, if the network is directed, how many ties are returned. Where the observed line
    leaves the simulated range, the model misses something. On a large network, shared partners and
    distances come from samples. Pairs that were not observed are left out of the simulations too.

    Parameters
    ----------
    result : MMSBResult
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
    count = None if simulations is None else checks.integer("simulations", simulations, 2)
    rng = np.random.default_rng(checks.entropy(seed))
    found = checks_of(style.fitted_of(result), relation, count, rng)
    rows = -(-len(found) // 3)
    figure = new_figure(10, 0.4 + 2.9 * rows)
    figure.suptitle(style.relation_title(result._fitted, relation), **style.PLAIN)
    axes = [figure.add_subplot(rows, 3, i + 1) for i in range(len(found))]
    for ax, check in zip(axes, found, strict=True):
        _draw(ax, check)
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return np.array(axes)


def _draw(ax: Axes, check: Check) -> None:
    shares, names, doubling = _columns(check)
    observed, simulated, places = shares[0], shares[1:], np.arange(len(names))
    central = np.quantile(simulated, [(1 - style.LEVEL) / 2, (1 + style.LEVEL) / 2], axis=0)
    for (low, high), alpha, label in (
        ((simulated.min(axis=0), simulated.max(axis=0)), 0.2, f"All {len(simulated)} simulations"),
        (central, 0.5, f"The central {style.LEVEL:.0%}"),
    ):
        # An edge keeps a narrow range in sight.
        ax.bar(
            places,
            high - low,
            0.7,
            low,
            color=style.BLUE,
            edgecolor=style.BLUE,
            alpha=alpha,
            label=label,
        )
    joined = len(names) - (check.name == "Distance")  # "No path" is not on the scale.
    ax.plot(places[:joined], observed[:joined], ".-", color=style.ink(), lw=1.2, label="Observed")
    ax.plot(places[joined:], observed[joined:], ".", color=style.ink())

    ticks = np.array(MaxNLocator(TICKS, integer=True).tick_values(0, max(joined - 1, 1)), int)
    last = joined - 1 if joined == len(names) else joined - 1 - joined // TICKS
    shown = [*ticks[(ticks >= 0) & (ticks <= last)], *places[joined:]]
    ax.set_xticks(shown, [names[i] for i in shown])
    note = " (widening bins)" if doubling else ""
    ax.set(xlabel=check.name + note, ylabel=f"Share of {check.of}", xlim=(-1, len(names)))
    ax.set_ylim(0, 1.08 * shares.max() or 1)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.spines[["top", "right"]].set_visible(False)


def _columns(check: Check) -> tuple[Array, list[str], bool]:
    """The shares to draw, their labels, and whether the values were put in bins."""
    shares = check.shares
    if check.name == "Returned":
        return shares[:, 1:], ["both ways"], False
    starts = np.arange(int(check.name == "Distance"), shares.shape[1])
    if doubling := len(starts) > MOST_VALUES:  # Two bins to each doubling.
        starts = np.unique([starts[0], *2 ** np.arange(0, np.log2(starts[-1]), 0.5).astype(float)])
        starts = np.unique(starts.round().astype(int))
    binned, names = np.add.reduceat(shares, starts, axis=1), list(map(str, starts))
    if check.name == "Distance":
        return np.column_stack([binned, shares[:, 0]]), [*names, "no\npath"], doubling
    return binned, names, doubling

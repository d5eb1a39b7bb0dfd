"""The covariates' effects, and the expected shares across one covariate's range."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from nx_mmsb._drawing.canvas import lettering, style
from nx_mmsb._drawing.canvas.frame import Frame, new_figure
from nx_mmsb._input import checks
from nx_mmsb._model.draws import Draws
from nx_mmsb._results.export import coefficients
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.posterior import Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.summary.words import short
from nx_mmsb._types import Array

#: The most effects of node covariates, counting each block's, and the fewest covariates.
MOST_DOTS, FEWEST_ROWS = 60, 5
#: The bands come from this many evenly spaced draws.
BAND_DRAWS = 200


def draw_coefficients(
    result: MMSBResult,
    posterior: Posterior | None = None,
    *,
    covariate: Hashable = None,
    block_names: style.BlockNames = None,
    colors: style.Colors = None,
) -> Array:
    """Draw the covariates' effects, and how one covariate changes the expected shares.

    A number's effect is shown for a round amount of it, which its label gives. The expected shares
    are averages over the nodes, each keeping its other covariates.

    Parameters
    ----------
    result : MMSBResult
        A fit with `covariates` or `pair_covariates`.
    posterior : Posterior, optional
        From `MMSBResult.sample`. Adds 90% intervals.
    covariate : hashable, optional
        The node covariate whose range is shown. By default the one with the strongest effect.
    block_names, colors
        As for `draw_simplex`.

    Returns
    -------
    array of Axes
        Those that apply of: the node covariates, the expected shares, the pair covariates.
    """
    fitted = style.fitted_of(result)
    has_nodes, terms = fitted.estimate.effects is not None, fitted.data.terms
    if not (has_nodes or terms):
        raise ValueError(
            "The fit has no effects to draw. Pass covariates=, with k above 1, or "
            "pair_covariates= to fit."
        )
    look = style.Look.of(fitted, block_names, colors)
    beta, alpha, gamma = (
        None if posterior is None else style.draws_of(posterior, fitted, name)
        for name in ("beta", "alpha", "pair_effects")
    )
    rows = (
        coefficients.strongest(fitted, max(MOST_DOTS // fitted.k, FEWEST_ROWS)) if has_nodes else []
    )
    place = _chosen(fitted, covariate) if has_nodes or covariate is not None else 0
    dots = max(len(rows) * (fitted.k + 1), len(terms) * (len(fitted.rules) + 1) + 24 * has_nodes)
    figure = new_figure(9.5 if has_nodes else 5.5, float(np.clip(1.4 + dots / 9, 2.4, 9)))
    mosaic: Any = [["nodes", "shares"]] * has_nodes + [["nodes"] * has_nodes + ["pairs"]] * bool(
        terms
    )
    axes = figure.subplot_mosaic(mosaic)
    if has_nodes:
        _node_effects(axes["nodes"], fitted, rows, beta, look.colors)
        _shares(axes["shares"], fitted, place, beta, alpha, look.colors)
        Frame(axes["shares"], 0, 0).legend(look.patches(), look.names, "Block")
    if terms:
        _pair_effects(axes["pairs"], fitted, gamma)
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    return np.array(list(axes.values()))


def _chosen(fitted: Fitted, covariate: Hashable) -> int:
    """The place among the variables of the one named, or else of the strongest."""
    coding = fitted.data.coding
    if coding is None or fitted.estimate.effects is None:
        raise ValueError("The fit has no effects of node covariates. Leave covariate= out.")
    if covariate is None:
        strengths = coefficients.strengths(fitted)
        return int(np.argmax([strengths[own].max() for _, own, _ in coding.places()]))
    names = [variable.label for variable in coding.variables]
    return names.index(checks.choice("covariate", covariate, names))


def _node_effects(
    ax: Axes, fitted: Fitted, rows: list[int], draws: Draws | None, colors: Array
) -> None:
    assert fitted.data.coding is not None
    names, amounts = coefficients.node_names(fitted), np.ones(len(coefficients.node_names(fitted)))
    for variable, own, _ in fitted.data.coding.places():
        amounts[own] = _round(variable.unit)
    labels = [_label(names[i], amounts[i]) for i in rows]
    effects = (coefficients.node_effects(fitted) * amounts[:, None])[rows]
    ends = None if draws is None else (draws.interval(style.LEVEL) * amounts[:, None])[:, rows]
    _dots(ax, labels, effects, ends, colors)
    ax.set_xlabel("Effect on the log expected share" + _note(draws))


def _pair_effects(ax: Axes, fitted: Fitted, draws: Draws | None) -> None:
    data = fitted.data
    amounts = np.array([_round(term.unit) for term in data.network.relations[0].terms])
    labels = [_label(label.name, x) for label, x in zip(data.terms, amounts, strict=True)]
    ends = None if draws is None else (draws.interval(style.LEVEL) * amounts).swapaxes(1, 2)
    marks = _dots(ax, labels, (coefficients.pair_effects(fitted) * amounts).T, ends, None)
    ax.set_xlabel("Effect on the log rate of ties" + _note(draws))
    if len(data.names) > 1:
        Frame(ax, 0, 0).legend(marks, [str(name) for name in data.names], "Relation")


def _dots(
    ax: Axes, labels: list[str], values: Array, ends: Array | None, colors: Array | None
) -> list[Artist]:
    """A row for each label, with a dot for each column of `values`: in its colour, or its shape."""
    count = values.shape[1]
    marks: list[Artist] = []
    ax.axvline(0, color=style.ink(0.3), linewidth=0.8)
    for g in range(count):
        heights = np.arange(len(labels)) + (g - (count - 1) / 2) * 0.7 / count
        color = style.ink() if colors is None else tuple(colors[g])
        if ends is not None:
            ax.hlines(heights, *ends[:, :, g], color=color, linewidth=1.2)
        marker = "os^Dv"[g % 5] if colors is None else "o"
        marks += ax.plot(values[:, g], heights, marker, color=color, markersize=4)
    for row in range(1, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color=style.ink(0.3), alpha=0.15, linewidth=0)
    ax.set_yticks(range(len(labels)), labels, **style.PLAIN)
    ax.grid(False, axis="y")
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    return marks


def _shares(
    ax: Axes, fitted: Fitted, place: int, beta: Draws | None, alpha: Draws | None, colors: Array
) -> None:
    curve = coefficients.ShareCurve(fitted, place)
    variable, colors = curve.variable, colors[: curve.mode.k]
    shares, ends = curve.at(fitted.estimate.alpha, coefficients.node_effects(fitted)), None
    if beta is not None and alpha is not None:
        step = -(-len(beta.pooled) // BAND_DRAWS)
        drawn = list(map(curve.at, alpha.pooled[::step], beta.pooled[::step]))
        ends = np.quantile(drawn, [(1 - style.LEVEL) / 2, (1 + style.LEVEL) / 2], axis=0)
    for g, color in enumerate(map(tuple, colors)):
        if variable.levels is None:
            ax.plot(curve.values, shares[:, g], color=color)
            if ends is not None:
                ax.fill_between(curve.values, *ends[:, :, g], color=color, alpha=0.2, linewidth=0)
            continue
        places = curve.values + (g - (fitted.k - 1) / 2) * 0.8 / fitted.k
        ax.bar(places, shares[:, g], 0.8 / fitted.k, color=color)
        if ends is not None:
            ax.vlines(places, *ends[:, :, g], color=style.ink(), linewidth=1)
    if variable.levels is not None:
        levels = [short(level) for level in variable.levels]
        lettering.name_ticks(ax, "x", curve.values, levels, 20 * style.em() / len(levels))
    ax.set_xlabel(_label(variable.label, 1), **style.PLAIN)
    ax.set(ylabel="Expected share", ylim=(0, None))
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def _round(unit: float) -> float:
    return 10.0 ** round(np.log10(unit))


def _label(name: Hashable, amount: float) -> str:
    text = f"column {name}" if isinstance(name, int) else short(name, 32)
    return text if amount == 1 else f"{text}, per {amount:,.10g}"


def _note(draws: Draws | None) -> str:
    return "" if draws is None else f"\nwith {style.LEVEL:.0%} intervals"

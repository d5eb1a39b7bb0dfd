"""The covariates' effects, and the expected shares across one covariate's range."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nx_mmsb._drawing.canvas import style
from nx_mmsb._drawing.canvas.frame import Frame, new_figure
from nx_mmsb._drawing.simplex_panel import dot
from nx_mmsb._model import Draws
from nx_mmsb._model.estimate import LEVEL, central
from nx_mmsb._results.export import coefficients
from nx_mmsb._results.export.coefficients import Contrast, Scenario
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.posterior import BAND_DRAWS, Posterior
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.summary.words import short
from nx_mmsb._types import Array

#: The most effects of node covariates, counting each block's, and the fewest covariates.
MOST_DOTS, FEWEST_ROWS = 60, 5
#: A number's effect is for one of its units, unless its values are this many powers of ten away.
POWERS = 2
#: A curve has this many points, each an average over at most so many nodes.
POINTS, NODES = 30, 1000


def draw_coefficients(
    result: MMSBResult,
    posterior: Posterior | None = None,
    *,
    covariate: Hashable = None,
    block_names: style.BlockNames = None,
    colors: style.Colors = None,
) -> Array:
    """Draw the covariates' effects, and how one covariate changes the expected shares.

    The dots and lines are the ``"effects"`` table of the `posterior`, or else of the result. If a
    number runs to hundreds or to hundredths, its effect is for a round amount, which its label
    gives. The expected shares are averages over the nodes, each keeping its other covariates.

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
    looks = style.Look.by_mode(fitted, block_names, colors)
    beta, alpha, eta = (
        None if posterior is None else style.draws_of(posterior, fitted, name)
        for name in ("beta", "alpha", "pair_effects")
    )
    rows = coefficients.contrasts(fitted, max(MOST_DOTS // fitted.k, FEWEST_ROWS)) * has_nodes
    if has_nodes or covariate is not None:
        what_if = Scenario(fitted, _strongest(fitted) if covariate is None else covariate, NODES)
    lines = {  # The height that each panel needs, in dots.
        "nodes": (4 + sum(row.mode.k + 1 for row in rows)) * has_nodes,
        "shares": 12 * has_nodes,
        "pairs": (2 + len(coefficients.pair_names(fitted)) * (len(fitted.rules) + 1)) * bool(terms),
    }
    panels = [name for name, height in lines.items() if height]
    height = max(lines["nodes"], lines["shares"] + lines["pairs"] + 8 * len(panels[1:]))
    figure = new_figure(9.5 if has_nodes else 5.5, float(np.clip(1.4 + height / 9, 2.4, 9)))
    if has_nodes and figure.get_figwidth() > figure.get_figheight():
        mosaic: Any = [["nodes", name] for name in panels[1:]]
    else:
        mosaic = [[name] for name in panels]
    axes = figure.subplot_mosaic(mosaic, height_ratios=[lines[row[-1]] for row in mosaic])
    if has_nodes:
        _node_effects(axes["nodes"], fitted, rows, beta, looks)
        _shares(axes["shares"], what_if, fitted, beta, alpha, looks)
    if terms:
        _pair_effects(axes["pairs"], fitted, eta)
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    if posterior is not None:
        figure.supxlabel(f"Posterior means, with {LEVEL:.0%} intervals", size=style.small())
    frames = {name: Frame(axes[name], 0, 0) for name in panels}
    frames[panels[0]].settle()
    for i in sorted({row.mode.index or 0 for row in rows}):
        marks = [dot(_marker(g), tuple(color)) for g, color in enumerate(looks[i].colors)]
        frames["nodes"].legend(marks, looks[i].names, looks[i].title * len(looks[1:]), "top")
    if terms and len(fitted.rules) > 1:
        marks = [dot(_marker(j), style.ink()) for j in range(len(fitted.rules))]
        frames["pairs"].legend(marks, list(map(str, fitted.data.names)), "Relation")
    return np.array([axes[name] for name in panels])


def _strongest(fitted: Fitted) -> Hashable:
    assert fitted.data.coding is not None
    strengths = coefficients.strengths(fitted)
    return max(fitted.data.coding.places(), key=lambda x: strengths[x[1]].max())[0].label


def _node_effects(
    ax: Axes, fitted: Fitted, rows: list[Contrast], draws: Draws | None, looks: list[style.Look]
) -> None:
    assert fitted.data.coding is not None
    amounts = np.ones(len(fitted.data.coding.names))
    for variable, own, _ in fitted.data.coding.places():
        amounts[own] = _round(variable.unit)
    for i, row in enumerate(rows):
        values = row.of(coefficients.node_effects(fitted) if draws is None else draws.mean)
        ends = draws and central(row.of(draws.pooled))
        _dots(ax, i, values, ends, amounts[row.column], looks[row.mode.index or 0].colors)
    _name_rows(ax, [_label(row.label, amounts[row.column]) for row in rows])
    ax.set_xlabel("Effect on the\nlog expected share")


def _pair_effects(ax: Axes, fitted: Fitted, draws: Draws | None) -> None:
    names, inks = coefficients.pair_names(fitted), np.array([style.ink()] * len(fitted.rules))
    units = [term.unit for term in fitted.data.network.relations[0].terms]
    amounts = np.resize(list(map(_round, units)), len(names))
    values = coefficients.pair_effects(fitted) if draws is None else draws.mean
    for i, amount in enumerate(amounts):
        _dots(ax, i, values[:, i], draws and draws.interval()[..., i], amount, inks)
    _name_rows(ax, list(map(_label, names, amounts)))
    ax.set_xlabel("Effect on the\nlog rate of ties")


def _dots(ax: Axes, row: int, values: Array, ends: Any, amount: float, colors: Array) -> None:
    for g, (value, color) in enumerate(zip(amount * values, map(tuple, colors), strict=True)):
        height = row + (g - (len(values) - 1) / 2) * 0.75 / len(values)
        if ends is not None:
            ax.hlines(height, *amount * ends[:, g], color=color, linewidth=0.12 * style.em())
        ax.plot(value, height, _marker(g), color=color, markersize=0.45 * style.em())


def _name_rows(ax: Axes, labels: list[str]) -> None:
    ax.axvline(0, color=style.ink(0.4), linewidth=0.8, zorder=1)
    for row in range(1, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color=style.ink(0.3), alpha=0.15, linewidth=0)
    room = 0.3 * 72 * ax.figure.bbox.width / ax.figure.dpi
    labels = [
        label.replace(" (vs ", "\n(vs ").replace(", per ", ",\nper ")
        if style.size_of(label, style.small())[0] > room
        else label
        for label in labels
    ]
    ax.set_yticks(range(len(labels)), labels, fontsize=style.small(), **style.PLAIN)
    ax.grid(False, axis="y")
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def _shares(ax: Axes, curve: Scenario, fitted: Fitted, beta: Any, alpha: Any, looks: Any) -> None:
    """`beta` and `alpha` are any draws."""
    variable, k, seen = curve.variable, curve.mode.k, curve.design.X[:, curve.own]
    values: Any = variable.origin + variable.unit * np.linspace(seen.min(), seen.max(), POINTS)
    values = values if variable.levels is None else np.arange(len(variable.levels))

    def at(alpha: Array, effects: Array) -> list[Array]:
        return [curve.shares(alpha, effects, x).mean(axis=0) for x in variable.levels or values]

    drawn = np.array([at(fitted.estimate.alpha, coefficients.node_effects(fitted))])
    if beta is not None:
        step = -(-len(beta.pooled) // BAND_DRAWS)
        drawn = np.array(list(map(at, alpha.pooled[::step], beta.pooled[::step])))
    shares, ends = drawn.mean(axis=0), None if beta is None else central(drawn)
    for g, color in enumerate(map(tuple, looks[curve.mode.index or 0].colors)):
        look: dict[str, Any] = {"color": color, "marker": _marker(g), "ms": 0.45 * style.em()}
        if variable.levels is None:
            ax.plot(values, shares[:, g], markevery=(2 + g % 6, 6), **look)
            if ends is not None:
                ax.fill_between(values, *ends[:, :, g], color=color, alpha=0.2, linewidth=0)
            continue
        places = values + (g - (k - 1) / 2) * 0.8 / k
        ax.bar(places, shares[:, g], 0.8 / k, color=color, alpha=0.4)
        ax.plot(places, shares[:, g], linestyle="", **look)
        if ends is not None:
            ax.vlines(places, *ends[:, :, g], color=color, linewidth=0.12 * style.em())
    if variable.levels is not None:
        levels = [short(level) for level in variable.levels]
        style.name_ticks(ax, "x", values, levels, 20 * style.em() / len(levels))
    ax.set_xlabel(_label(variable.label, 1), **style.PLAIN)
    ax.set(ylabel="Expected share", ylim=(0, None))
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def _marker(g: int) -> str:
    return style.MARKERS[g % len(style.MARKERS)]


def _round(unit: float) -> float:
    power = round(np.log10(unit))
    return 10.0**power if abs(power) >= POWERS else 1.0


def _label(name: Hashable, amount: float) -> str:
    text = f"column {name}" if isinstance(name, int) else short(name, 64)
    return text if amount == 1 else f"{text}, per {amount:,.10g}"

"""What the summary says about covariates."""

from collections.abc import Iterator

import numpy as np

from nx_mmsb._input.graphs.values import as_number
from nx_mmsb._model.data import modes
from nx_mmsb._model.parameters.families import Bernoulli
from nx_mmsb._results.export import coefficients
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.tables import MOST_COLUMNS, MOST_ROWS, Table
from nx_mmsb._results.summary.words import in_words, plural, short, signed


def tables(fitted: Fitted) -> Iterator[Table]:
    if fitted.estimate.effects is not None:
        yield from _node_tables(fitted)
    if fitted.data.terms:
        yield _pair_table(fitted)


def _node_tables(fitted: Fitted) -> Iterator[Table]:
    effects, shown = coefficients.node_effects(fitted), coefficients.contrasts(fitted, MOST_ROWS)
    caption = "Effects of node covariates on each block's log expected share"
    if len(shown) < (count := len(coefficients.contrasts(fitted))):
        caption += f" (the strongest {len(shown)} of {count:,})"
    for mode in fitted.estimate.modes:
        own = [(row.label, row.of(effects)) for row in shown if row.mode is mode]
        if mode.k <= MOST_COLUMNS:
            header = [short(name, 12) for name in fitted.labels_of(mode)]
            rows = [[label, *map(signed, x)] for label, x in own]
        else:
            header = ["most for block", "effect", "least for block", "effect"]
            rows = [
                [label, str(x.argmax()), signed(x.max()), str(x.argmin()), signed(x.min())]
                for label, x in own
            ]
        if rows:
            where = "" if mode.index is None else f", in the {modes.NAMES[mode.index]}"
            yield Table(caption + where, [["", *header], *rows], 0)


def _pair_table(fitted: Fitted) -> Table:
    data, effects = fitted.data, coefficients.pair_effects(fitted)
    caption = "Effects of pair covariates on the log rate of ties"
    header = ["effect", "rate times"] if len(effects) == 1 else [short(x, 12) for x in data.names]
    rows = [["", *header]]
    for name, row in zip(coefficients.pair_names(fitted), effects.T, strict=True):
        times = [f"{np.exp(min(x, 700)):.{_digits(x)}g}" for x in row if len(row) == 1]
        rows.append([short(name, 32), *map(signed, row), *times])
    return Table(caption, rows, 0)


def notes(fitted: Fitted) -> Iterator[str]:
    data = fitted.data
    variables = data.coding.variables if data.coding else ()
    if data.terms:
        shifted = [f"{x.name} is at its mean, {x.origin:.4g}" for x in data.terms if x.origin]
        but = f", except that {in_words(shifted)}" if shifted else ""
        yield f"block_probabilities are rates, for a pair whose covariates are all 0{but}."
        tied = [isinstance(family, Bernoulli) for family in fitted.estimate.families]
        if (fitted.estimate.rates[tied] > 1).any():
            yield "A rate above 1 means that a tie is all but certain. Predictions stop at 0.99."
    for label in (label for label in data.terms if label.kind == "reverse"):
        yield f"{label.name!r} is reciprocity: each tie is modelled given the one that returns it."
    gaps = [f"{v.label} for {plural(v.missing, 'node')}" for v in variables if v.missing]
    gaps += [
        f"{x.name} for {plural(x.missing, 'node' if x.kind in ('same', 'difference') else 'pair')}"
        for x in data.terms
        if x.missing
    ]
    if gaps:
        yield f"Missing values, each marked by an indicator: {in_words(gaps, MOST_COLUMNS)}."
    if len(variables) > MOST_ROWS:  # Such as counts of words, which are no codes.
        variables = ()
    for variable in variables:
        if variable.like_codes:
            yield (
                f"{variable.name!r} was read as a number, but has only a few whole values. If they "
                "are codes for categories, convert them to text."
            )
        levels = variable.levels or ()
        if len(levels) > 2 and np.isfinite(list(map(as_number, levels))).mean() > 0.5:
            yield (
                f"{variable.name!r} was read as {len(levels)} categories. If it is a quantity, "
                "convert it to numbers."
            )
    if data.terms or fitted.estimate.effects:
        yield "For the effects' intervals, use result.sample().to_pandas('effects')."


def _digits(effect: float) -> int:
    """Enough that a factor near 1 does not print as 1."""
    return int(np.clip(2 - np.log10(abs(effect) + 1e-12), 3, 9))

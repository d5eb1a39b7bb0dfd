"""What the summary says about covariates, returned ties, and weights."""

from collections.abc import Iterator

import numpy as np

from nx_mmsb._input.graphs.measurements import as_number
from nx_mmsb._model.data import modes
from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.parameters.families import Bernoulli, NegativeBinomial, Normal, Poisson
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._results.export import coefficients
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.words import (
    MOST_COLUMNS,
    MOST_ROWS,
    Table,
    in_words,
    plural,
    short,
    signed,
)

#: An excess of returned ties is worth advice if it is this share of the ties, and beyond chance by
#: so many standard deviations.
MORE_RETURNED, DEVIATIONS = 0.1, 3
BURSTY = "family='negative_binomial'"
#: Counts this many times what the ties' means allow are not Poisson. Nor are those whose variance
#: is over the second figure times their mean.
EXCESS, DISPERSED = 1.5, 3.0
#: Values with more skewness than this are not normal.
SKEWED = 2.0
#: Confidences that average less than this are taken for weights on another scale.
FAINT = 0.1


def effect_tables(fitted: Fitted) -> Iterator[Table]:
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


def covariate_notes(fitted: Fitted) -> Iterator[str]:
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


def returned_notes(fitted: Fitted) -> Iterator[str]:
    for name in fitted.data.names:
        relation, model = fitted.relation(name)
        if relation.symmetry != "directed" or not isinstance(model.family, Bernoulli):
            continue
        p, q, replicates = relation.ties
        back, seen = relation.values_in(replicates, q, p)
        if not (ties := relation.values * seen).any():
            continue
        chances = model.bounded(model.raw_means(q, p))
        if relation.reciprocal:
            alone, both = (part.raw_means(p, q) for part in model.parts)
            chances = both / (alone + both + 1e-300)
        observed, expected = np.average([back, chances], axis=1, weights=ties)
        # A mutual pair holds two of the ties.
        deviation = np.sqrt(2 * expected * (1 - expected) / ties.sum())
        where = "" if name is None else f" in {short(name)}"
        note = (
            f"{observed:.0%} of the ties{where} are returned, and the fit expects {expected:.0%}."
        )
        if relation.reciprocal:
            yield note
        elif observed - expected > max(MORE_RETURNED, DEVIATIONS * deviation):
            yield f"{note} {_advice(fitted, observed)}"


def _advice(fitted: Fitted, returned: float) -> str:
    if returned == 1:
        return "Direction adds nothing here, so fit G.to_undirected()."
    obstacles = {
        "method=": fitted.estimate.method.visits_every_pair,
        "blocks=": any(rule.B is not None for rule in fitted.rules),
        "rho=": any(rule.rho is not None for rule in fitted.rules),
        "G.reverse()": any(label.kind == "reverse" for label in fitted.data.terms),
    }
    without = " or ".join(option for option, is_used in obstacles.items() if is_used)
    return f"To model that, pass reciprocity=True{f', without {without}' * bool(without)}."


def weight_notes(fitted: Fitted) -> Iterator[str]:
    for name in fitted.data.names:
        relation, model = fitted.relation(name)
        if len(relation.values) and (note := _note(relation, model)):
            yield f"The weights{'' if name is None else f' in {short(name)}'} {note}"


def _note(relation: Relation, model: Predictor) -> str | None:
    family, values = model.family, relation.values
    if isinstance(family, NegativeBinomial):
        return (
            f"have a dispersion of {family.dispersion:,.3g}, in their own unit: a pair's variance "
            "over the mean that the model gives it."
        )
    if isinstance(family, Bernoulli) and values.mean() < FAINT:
        return (
            f"average {values.mean():.2g}, and as confidences each is that share of one tie. If "
            f"their scale is arbitrary, use {BURSTY}, or leave weight= out."
        )
    if isinstance(family, Poisson):
        return _poisson_note(relation, model)
    if isinstance(family, Normal) and values.min() > 0:
        zeros, mean = relation.observed_pairs - len(values), relation.density
        spread = np.sqrt(relation.variation / relation.observed_pairs) or 1.0
        skewness = (
            (((values - mean) / spread) ** 3).sum() - zeros * (mean / spread) ** 3
        ) / relation.observed_pairs
        if skewness > SKEWED:
            return (
                "are never negative, and far too skewed to be normal, so a few large ones decide "
                f"the fit. Use {BURSTY}."
            )
    return None


def _poisson_note(relation: Relation, model: Predictor) -> str | None:
    """The Poisson family takes a weight for that many independent ties. Say if it cannot be."""
    values, means = relation.values, np.maximum(model.raw_means(*relation.ties[:2]), 1e-12)
    given_a_tie = means / -np.expm1(-means)
    variances = given_a_tie * (1 + means - given_a_tie)
    excess = values.sum() / given_a_tie.sum()
    dispersed = ((values - given_a_tie) ** 2).sum() > DISPERSED * variances.sum() + len(values)
    if (excess > EXCESS or dispersed) and not model.is_mixture:
        return (
            f"are far burstier than Poisson counts, so the fit is too sure of itself. Use {BURSTY}."
        )
    if np.median(values) < 1:
        return f"are mostly below 1, so each tie is weak evidence. Rescale them, or use {BURSTY}."
    return None

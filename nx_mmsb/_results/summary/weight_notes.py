"""What the summary says about the weights, and about a family that does not suit them."""

from collections.abc import Iterator

import numpy as np

from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.parameters.families import Bernoulli, NegativeBinomial, Normal, Poisson
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.words import short

BURSTY = "family='negative_binomial'"
#: Counts this many times what the ties' means allow are not Poisson. Nor are those whose variance
#: is over the second figure times their mean.
EXCESS, DISPERSED = 1.5, 3.0
#: Values with more skewness than this are not normal.
SKEWED = 2.0
#: Confidences that average less than this are taken for weights on another scale.
FAINT = 0.1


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

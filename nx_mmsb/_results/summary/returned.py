"""How many ties are returned, beside how many the fit expects to be."""

from collections.abc import Iterator

import numpy as np

from nx_mmsb._model.parameters.families import Bernoulli
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.words import short

#: An excess of returned ties is worth advice if it is this share of the ties, and beyond chance by
#: so many standard deviations.
EXCESS, DEVIATIONS = 0.1, 3


def notes(fitted: Fitted) -> Iterator[str]:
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
        elif observed - expected > max(EXCESS, DEVIATIONS * deviation):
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

"""Which relations `reciprocity=True` is about."""

from dataclasses import replace
from typing import Any

from nx_mmsb._input import checks
from nx_mmsb._input.observations import Observations
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.parameters.families import Bernoulli, family_name


def with_returned_ties(data: Observations, reciprocity: Any) -> Observations:
    """Mark the directed relations of ties. Any others beside them are left alone."""
    if not checks.flag("reciprocity", reciprocity):
        return data
    directed = [r for r in data.network.relations if r.symmetry == "directed"]
    if not directed:
        raise ValueError(
            f"reciprocity=True has nothing to model: the ties are "
            f"{data.network.relations[0].symmetry}, so none can go unreturned. Leave it out."
        )
    if not any(isinstance(relation.family, Bernoulli) for relation in directed):
        raise ValueError(
            "reciprocity=True is for ties that are present or absent, not for the "
            f"{family_name(directed[0].family)} family. Leave out family= and weight=, or it."
        )
    for label in (label for label in data.terms if label.kind == "reverse"):
        raise ValueError(
            f"The pair covariate {label.name!r} is G reversed, which reciprocity=True already "
            "models. Leave that covariate out."
        )
    timeline = data.timeline and replace(data.timeline, ties=_marked(data.timeline.ties))
    return replace(data, network=_marked(data.network), timeline=timeline)


def _marked(network: Network) -> Network:
    relations = (
        replace(r, reciprocal=r.symmetry == "directed" and isinstance(r.family, Bernoulli))
        for r in network.relations
    )
    return replace(network, relations=tuple(relations))

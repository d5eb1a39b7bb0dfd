"""Memberships for nodes that arrive after the fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._input.limits import refuse_if_too_large
from nx_mmsb._input.observations import Observations, observe_again
from nx_mmsb._model.methods import NESTED
from nx_mmsb._model.network import Network, Relation
from nx_mmsb._model.settings import BlockRule, Settings, Start
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array, Node


def transform(fitted: Fitted, G: Any, missing: Any) -> dict[Node, Array]:
    """Run the fit's own engine on the new nodes' ties, with everything else fixed."""
    from nx_mmsb._compute.workers import Workers
    from nx_mmsb._fitting.restarts import Problem

    old, estimate = fitted.data, fitted.estimate
    grown = observe_again(G, missing, old, estimate.families)
    rows = np.array([old.index.get(node, -1) for node in grown.nodes])
    new = rows < 0
    if new.all():
        raise ValueError(
            f"G has none of the fitted nodes, such as {checks.listing(old.nodes, 3)}. Pass the "
            "whole grown graph, with the same labels."
        )
    if not new.any():
        return {}

    js = [old.relation_index(name) for name in grown.names]
    network = grown.network
    if estimate.activity is not None:  # Those who were set aside still are, unless now tied.
        network = network.without(~new & (estimate.activity[rows] < 1) & network.isolated)
    if not estimate.method.visits_every_pair:
        network = Network(tuple(_ties_of(new, relation) for relation in network.relations))
    theta = estimate.propensities
    settings = Settings(
        k=fitted.k,
        rules=tuple(BlockRule("fixed", estimate.rates[j], 0.0) for j in js),
        # Keeping every pair's roles would only cost memory.
        method=NESTED if estimate.method.keeps_roles else estimate.method,
        alpha=estimate.alpha,
        degree_correction=theta is not None,
        start=Start(
            memberships=np.where(new[:, None], 0, fitted.memberships[rows]),
            frozen=~new,
            propensities=None if theta is None else np.where(new, np.nan, theta[js][..., rows]),
        ),
    )
    if network.n_ties == 0:
        return {node: estimate.alpha / estimate.alpha.sum() for node in _newcomers(grown, new)}
    refuse_if_too_large(network, settings)
    memberships = Problem(network, settings).solve(0, Workers()).memberships
    return dict(zip(_newcomers(grown, new), memberships[new], strict=True))


def _newcomers(grown: Observations, new: Array) -> list[Node]:
    return [grown.nodes[row] for row in np.flatnonzero(new)]


def _ties_of(nodes: Array, relation: Relation) -> Relation:
    """Drop the ties between fitted nodes, which would only cost time."""
    kept = nodes[relation.ties[:2]].any(axis=0)
    return replace(relation, ties=relation.ties[:, kept], values=relation.values[kept])

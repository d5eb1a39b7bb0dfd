"""Returned ties. A pair is one draw with four outcomes: none, p→q only, q→p only, or both.

The pairs with one tie are then a directed relation, and the mutual pairs an undirected one, on the
same memberships. The engines get those two *parts*, and need to know no more.
"""

from dataclasses import replace

import numpy as np

from nx_mmsb._model.covariates.pair_terms import MatrixTerm
from nx_mmsb._model.data.network import Network, Relation, sorted_pairs
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._types import Array


def split(network: Network, estimate: Estimate | None = None) -> Network:
    """The network's parts.

    A tie whose reverse was not observed is divided between them: by the chance that an `estimate`
    gives it of being returned, or else by the share of all ties that are.
    """
    count, parts = len(network.relations), list(network.for_each_part(network.relations))
    if len(parts) == count:
        return network
    rough = None if estimate is None else split(network)
    for i, j in list(enumerate(network.owners))[count:]:
        relation = network.relations[j]
        returned, seen = reverses(relation, relation.ties)
        returned[~seen] = returned @ relation.values / max(relation.values @ seen, 1)
        if rough and estimate and not seen.all():
            models = (Predictor(rough, estimate, x) for x in (j, i))
            alone, both = (model.raw_means(*relation.ties[:2]) for model in models)
            returned[~seen] = (both / (alone + both + 1e-300))[~seen]
        parts[j], parts[i] = _one_way(relation, returned), _mutual(relation, returned, seen)
    return replace(network, relations=tuple(parts))


def chances(network: Network, rates: Array) -> tuple[Array, Array]:
    """From the parts' rates, or draws of them: by relation, those of p→q and of both ties.

    The second are NaN where they are not modelled.
    """
    count = len(network.relations)
    sent, both = rates[..., :count, :, :].copy(), np.full_like(rates[..., :count, :, :], np.nan)
    for i, j in list(enumerate(network.owners))[count:]:
        alone, mutual = rates[..., j, :, :], rates[..., i, :, :]
        whole = np.maximum(alone + alone.swapaxes(-1, -2) + mutual, 1)  # They exclude each other.
        sent[..., j, :, :], both[..., j, :, :] = (alone + mutual) / whole, mutual / whole
    return sent, both


def reverses(relation: Relation, pairs: Array) -> tuple[Array, Array]:
    """The value of each pair's reverse, and whether that was observed."""
    return relation.values_in(pairs[2], pairs[1], pairs[0])


def _one_way(relation: Relation, returned: Array) -> Relation:
    values = relation.values * (1 - returned)
    ties = relation.ties[:, values > 0]
    return replace(relation, reciprocal=False, ties=ties, values=values[values > 0])


def _mutual(relation: Relation, returned: Array, seen: Array) -> Relation:
    """A pair is listed once, and is unobserved only if both of its directions are."""
    ties, gaps, values = relation.ties, relation.missing, relation.values * returned
    kept = (values > 0) & ((ties[0] < ties[1]) | ~seen)
    p, q, replicates = ties[:, kept]
    ties, order = sorted_pairs(np.minimum(p, q), np.maximum(p, q), replicates, relation.n)
    terms = tuple(
        MatrixTerm((x.matrix + x.matrix.T) / 2) if isinstance(x, MatrixTerm) else x
        for x in relation.terms
    )
    missing = gaps[:, (gaps[0] < gaps[1]) & ~reverses(relation, gaps)[1]]
    mutual = replace(relation, reciprocal=False, directed=False, terms=terms)
    return replace(mutual, ties=ties, values=values[kept][order], missing=missing)

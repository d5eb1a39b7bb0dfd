"""Pairs: their roles, the likeliest absent ones, and the paper's two estimated networks."""

from collections.abc import Hashable, Iterator

import networkx as nx
import numpy as np

from nx_mmsb._model import Predictor
from nx_mmsb._model.batches import batches
from nx_mmsb._model.prediction.dyads import high_pairs
from nx_mmsb._results.export.views import empty_graph
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array, Node

MOST_EDGES = 20_000_000


def pair_roles(
    fitted: Fitted, name: Hashable, sources: Array, targets: Array
) -> tuple[Array, Array]:
    """The senders' and the receivers' φ. An unobserved pair leaves them at the memberships."""
    relation, model = fitted.relation(name)
    if (turned := ~relation.acts[0, sources, None]).any():
        first, second = pair_roles(fitted, name, *relation.oriented(sources, targets))
        return np.where(turned, second, first), np.where(turned, first, second)
    values, seen = relation.lookup(sources, targets)
    senders, receivers = fitted.memberships[sources], fitted.memberships[targets]
    senders[seen], receivers[seen] = model.roles(sources[seen], targets[seen], values[seen])
    return senders, receivers


def pair_scores(
    fitted: Fitted, name: Hashable, sources: Array, targets: Array, using: str
) -> Array:
    """π′Bπ or φ′Bφ for each pair, as a probability where the family has ties."""
    model = fitted.relation(name)[1].of_ties
    if using == "pi":
        return model.predict(sources, targets)
    scores = np.empty(len(sources))
    for part in batches(len(sources), fitted.k):
        p, q = sources[part], targets[part]
        scores[part] = model.predict_by_roles(p, q, pair_roles(fitted, name, p, q))
    return scores


def likely_links(fitted: Fitted, name: Hashable, count: int) -> list[tuple[Node, Node, float]]:
    model = fitted.relation(name)[1].of_ties
    search = high_pairs(model, -np.inf)
    ends, means = np.empty((2, 0), int), np.empty(0)
    for p, q, found in search:
        absent = model.relation.lookup(p, q)[0] == 0
        ends, means = np.hstack([ends, [p[absent], q[absent]]]), np.append(means, found[absent])
        if len(means) >= count:
            best = np.argpartition(-means, count - 1)[:count]
            ends, means = ends[:, best], means[best]
            search.floor = means.min() + 1e-11 * abs(means.min())  # Equals need not be read.
    order, nodes = np.lexsort((ends[1], ends[0], -means)), fitted.data.nodes
    chances = model.probabilities(means[order]).tolist()
    return [(nodes[p], nodes[q], x) for (p, q), x in zip(ends.T[order], chances, strict=True)]


def denoise(fitted: Fitted, name: Hashable, threshold: float, using: str) -> nx.Graph:
    model = fitted.relation(name)[1].of_ties
    search = high_pairs(model, _least_mean(model, threshold, using))

    def candidates() -> Iterator[tuple[Array, Array]]:
        p, q = np.unique(model.relation.ties[:2], axis=1)
        yield p, q
        for p, q, _ in search:
            absent = model.relation.lookup(p, q)[0] == 0
            yield p[absent], q[absent]

    kept, total = [], 0
    for p, q in candidates():
        scores = pair_scores(fitted, name, p, q, using)
        kept.append(np.array([p, q, scores])[:, scores >= threshold])
        if (total := total + kept[-1].shape[1]) > MOST_EDGES:
            raise ValueError(
                f"threshold={threshold:g} keeps more than {MOST_EDGES:,} edges. Raise it, or take "
                "the top pairs from likely_links."
            )
    edges, nodes = np.hstack(kept), fitted.data.nodes
    G = empty_graph(fitted, model.relation)
    rows = edges[:, np.lexsort(edges[1::-1])].T.tolist()
    G.add_edges_from((nodes[int(p)], nodes[int(q)], {"probability": x}) for p, q, x in rows)
    return G


def _least_mean(model: Predictor, threshold: float, using: str) -> float:
    """A mean below which no pair without a tie can score `threshold`."""
    if using == "phi" and (model.is_mixture or model.relation.reciprocal):
        return -np.inf
    # Otherwise the absence of a tie can only lower a score: φ′Bφ ≤ π′Bπ. That is the inequality
    # of Atkinson, Watterson and Moran (1960), for the matrix 1 − B.
    if model.family.is_count:
        threshold = -np.log1p(-min(threshold, 1 - 1e-15)) * model.family.burst
    return threshold - 1e-9 * abs(threshold)

"""Pairs: their roles, the likeliest absent ones, and the paper's two estimated networks."""

from collections.abc import Hashable, Iterator
from typing import Any

import networkx as nx
import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._model import Predictor, Relation, modes
from nx_mmsb._model.batches import SAMPLE, batches
from nx_mmsb._model.prediction.dyads import high_pairs
from nx_mmsb._results.export.frames import product_table
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array, DataFrame, Node

MOST_EDGES = 20_000_000
Link = tuple[Node, Node, float]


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


def explain(fitted: Fitted, name: Hashable, p: Array, q: Array) -> DataFrame:
    """For one pair, each pair of blocks' part in its prediction."""
    model = fitted.relation(name)[1].of_ties
    parts = np.outer(model.m[p], model.m[q]) * model.rates_for(p, q)
    if model.family.has_ties:
        parts *= model.predict(p, q) / max(parts.sum(), 1e-300)
    axes = {"sender": list(fitted.modes[0].labels), "receiver": list(fitted.modes[-1].labels)}
    table = product_table(axes, {"probability": modes.cropped(parts, fitted.estimate.shape)})
    table["share"] = table["probability"] / (parts.sum() or 1)
    return table.sort_values("probability", ascending=False, kind="stable")


def checked_count(n: Any, relation: Relation, node: Node) -> int:
    count = min(checks.integer("n", n, 0), relation.n ** (2 if node is None else 1))
    return checks.limited("n", count, MOST_EDGES, "pairs", "Ask for fewer, or for one node's.")


def likely_links(fitted: Fitted, name: Hashable, count: int, node: Node) -> list[Link]:
    model = fitted.relation(name)[1].of_ties
    if node is None:
        ends, means = best_untied(high_pairs(model, -np.inf), model.relation, count)
    else:
        ends = partners_for(fitted, model.relation, node)
        score = model.predict if model.relation.reciprocal else model.raw_means
        means = score(*model.relation.oriented(*ends))
    found = as_links(fitted, ends, means, count)
    chances = model.probabilities(np.array([x for _, _, x in found])).tolist()
    return [(u, v, x) for (u, v, _), x in zip(found, chances, strict=True)]


def best_untied(search: Any, relation: Relation, count: int) -> tuple[Array, Array]:
    """The best pairs without a tie and their scores, from a `search` that yields (p, q, score)."""
    ends, scores, floor = np.empty((2, 0), int), np.empty(0), -np.inf
    for p, q, found in search if count else ():
        kept = np.flatnonzero(found >= floor)
        kept = kept[relation.is_pair(p[kept], q[kept])]
        kept = kept[relation.lookup(p[kept], q[kept])[0] == 0]
        ends, scores = np.hstack([ends, [p[kept], q[kept]]]), np.append(scores, found[kept])
        if len(scores) >= count:
            best = np.argpartition(-scores, count - 1)[:count]
            ends, scores = ends[:, best], scores[best]
            floor = scores.min() + 1e-11 * abs(scores.min())  # Equals need not be read.
            if hasattr(search, "floor"):
                search.floor = floor
    return ends, scores


def partners_for(fitted: Fitted, relation: Relation, node: Node) -> Array:
    """The pairs of a node, which comes first, with everyone to whom it has no tie."""
    q = np.arange(relation.n)
    p = np.repeat(checks.rows_of("node", [node], fitted.data.index), relation.n)
    is_open = relation.is_pair(*relation.oriented(p, q)) & (relation.lookup(p, q)[0] == 0)
    return np.array([p[is_open], q[is_open]])


def as_links(fitted: Fitted, ends: Array, scores: Array, count: int) -> list[Link]:
    order, nodes = np.lexsort((*ends[::-1], -scores))[:count], fitted.data.nodes
    return [(nodes[ends[0, i]], nodes[ends[1, i]], float(scores[i])) for i in order]


def empty_graph(fitted: Fitted, relation: Relation) -> nx.Graph:
    """The nodes, with any modes marked as networkx marks them."""
    kind = nx.DiGraph if relation.symmetry == "directed" else nx.Graph
    G = nx.empty_graph(fitted.data.nodes, kind)
    for mode in fitted.modes if len(fitted.modes) > 1 else ():
        G.add_nodes_from((fitted.data.nodes[p] for p in mode.rows), bipartite=mode.index)
    return G


def denoise(fitted: Fitted, name: Hashable, threshold: float, using: str) -> nx.Graph:
    model = fitted.relation(name)[1].of_ties
    search = high_pairs(model, _least_mean(model, threshold, using))

    def candidates() -> Iterator[tuple[Array, Array]]:
        p, q = np.unique(model.relation.ties[:2], axis=1)
        yield p, q
        for p, q, _ in search:
            absent = model.relation.lookup(p, q)[0] == 0
            yield p[absent], q[absent]

    def allow(edges: float) -> None:
        remedy = "Raise it, or take the top pairs from likely_links."
        checks.limited(f"threshold={threshold:g}", int(edges), MOST_EDGES, "edges", remedy)

    kept, total, n = [], 0, model.relation.n
    if n * n > MOST_EDGES:  # A sample of the pairs tells at once.
        p, q = np.random.default_rng(0).integers(n, size=(2, SAMPLE))
        p, q = np.compress(model.relation.is_pair(p, q), [p, q], axis=1)
        hits = np.sum(pair_scores(fitted, name, p, q, using) >= threshold)
        allow((hits - 3 * np.sqrt(hits)) * n * n / SAMPLE)
    for p, q in candidates():
        scores = pair_scores(fitted, name, p, q, using)
        kept.append(np.array([p, q, scores])[:, scores >= threshold])
        allow(total := total + kept[-1].shape[1])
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

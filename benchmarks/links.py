"""Missing ties, beside networkx's simple scores: python benchmarks/links.py [EDGES.txt ...]

A file has an undirected tie on each line. Without any, the political blogs are used. A tenth of
the ties are hidden. A cell is the AUC against as many other pairs, and then the share of hidden
ties among the top pairs, as many as were hidden.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from measures import auc, heading, row

import nx_mmsb


def ranking_by(index: Callable[..., Any], G: nx.Graph) -> tuple[Callable[..., Any], ...]:
    """One of networkx's indices, as scores of pairs and as the top pairs two steps apart."""

    def top(count: int) -> list[Any]:
        pairs = [(u, v) for u in G for v in {y for x in G[u] for y in G[x]} - {*G[u]} if u < v]
        np.random.default_rng(0).shuffle(pairs)
        return sorted(index(G, pairs), key=lambda link: -link[2])[:count]

    return lambda pairs: np.array([x for *_, x in index(G, pairs)]), top


def compare(whole: nx.Graph) -> list[tuple[float, float]]:
    rng, G = np.random.default_rng(0), nx.convert_node_labels_to_integers(whole)
    hidden = rng.permutation(list(G.edges))[: G.size() // 10].tolist()
    drawn = rng.integers(len(G), size=(3 * len(hidden), 2)).tolist()
    pairs = hidden + [(u, v) for u, v in drawn if u != v and v not in G[u]][: len(hidden)]
    G.remove_edges_from(hidden)
    result, true = nx_mmsb.fit(G, seed=0), set(map(frozenset, hidden))
    predictor = result.link_predictor(seed=0)
    return [
        (
            auc(score(pairs), np.arange(len(pairs)) < len(hidden)),
            sum(frozenset(link[:2]) in true for link in top(len(hidden))) / len(hidden),
        )
        for score, top in (
            (predictor.scores, predictor.likely_links),
            (result.predict, result.likely_links),
            ranking_by(nx.resource_allocation_index, G),
            ranking_by(nx.jaccard_coefficient, G),
        )
    ]


if __name__ == "__main__":
    graphs = {Path(x).stem: nx.read_edgelist(x, data=False) for x in sys.argv[1:]}
    columns = "link_predictor", "the blocks", "resource allocation", "Jaccard"
    heading("AUC / precision", "network (nodes, ties)", *columns)
    found = []
    for name, G in (graphs or {"blogs": nx.Graph(nx_mmsb.datasets.polblogs())}).items():
        found.append(compare(G))
        row(f"{name} ({len(G):,}, {G.size():,})", *(f"{a:.3f} / {b:.2f}" for a, b in found[-1]))
    row("mean", *(f"{a:.3f} / {b:.3f}" for a, b in np.mean(found, axis=0)))

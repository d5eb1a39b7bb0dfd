"""Graphs with a known truth, and ways to compare a fit with it."""

import copy

import networkx as nx
import numpy as np
from scipy.optimize import linear_sum_assignment

import nx_mmsb


def assortative(k, within, between):
    return np.eye(k) * (within - between) + between


def planted(n=150, k=3, within=0.5, between=0.02, alpha=0.05, seed=0, **options):
    return nx_mmsb.mmsb_graph(n, assortative(k, within, between), alpha, seed=seed, **options)


def truth(G, nodes=None):
    return np.array([G.nodes[node]["true_membership"] for node in (G if nodes is None else nodes)])


def order_like(true, found):
    """The found blocks, in the order of the true ones that they match."""
    return linear_sum_assignment(true.T @ found, maximize=True)[1]


def error(result, G):
    """The mean total-variation distance from the true memberships."""
    true = truth(G, result.nodes)
    found = result.memberships[:, order_like(true, result.memberships)]
    return np.abs(found - true).sum(axis=1).mean() / 2


def placed(result, labels):
    """How many nodes have their label's block as their top block, under the best matching."""
    codes = np.unique([labels[node] for node in result.nodes], return_inverse=True)[1]
    table = np.zeros((codes.max() + 1, result.k))
    np.add.at(table, (codes, result.memberships.argmax(axis=1)), 1)
    return int(table[linear_sum_assignment(table, maximize=True)].sum())


def complete_weighted(draw, n=60, k=3, directed=True):
    """A complete graph whose weight between p and q is draw(whether they share a block)."""
    G = nx.complete_graph(n, nx.DiGraph if directed else nx.Graph)
    for p, q, data in G.edges(data=True):
        data["w"] = draw(p % k == q % k)
    return G, {p: p % k for p in G}


def snapshot(G):
    return copy.deepcopy((dict(G.graph), list(G.nodes(data=True)), list(G.edges(data=True))))


def assert_on_simplex(result):
    m = result.memberships
    assert m.shape == (len(result.nodes), result.k)
    assert np.isfinite(m).all()
    assert m.min() >= 0
    np.testing.assert_allclose(m.sum(axis=1), 1, atol=1e-9)


class Exponential:
    def log_density(self, values, B):
        return -np.log(B) - values / B


def drawn(chances, rng, directed=True):
    """A graph whose pairs are tied independently."""
    ties = (rng.random(chances.shape) < chances) & ~np.eye(len(chances), dtype=bool)
    G = nx.empty_graph(len(ties), nx.DiGraph if directed else nx.Graph)
    G.add_edges_from(np.argwhere(ties if directed else np.triu(ties)).tolist())
    return G


def with_attributes(G, **columns):
    for name, values in columns.items():
        nx.set_node_attributes(G, dict(zip(G, np.asarray(values).tolist(), strict=True)), name)
    return G

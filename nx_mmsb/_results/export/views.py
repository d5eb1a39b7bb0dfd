"""The fit in the forms that other tools take: sets, graphs, a table."""

from collections.abc import Hashable, Iterator

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import connected_components

from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.parameters.families import Bernoulli
from nx_mmsb._model.prediction.simulation import simulate
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array, Node


def communities(
    fitted: Fitted, threshold: float = np.inf, connected: bool = False
) -> list[set[Node]]:
    """Each node is in its top block, and in every block where it reaches the threshold."""
    inside = fitted.memberships >= threshold
    inside[np.arange(len(inside)), fitted.top_blocks] = True
    groups = [np.flatnonzero(column) for column in inside.T]
    if connected:
        ties = fitted.data.network.any_ties()
        found = ((rows, connected_components(ties[rows][:, rows], False)[1]) for rows in groups)
        by_block = (
            np.split(x[np.argsort(y, kind="stable")], np.bincount(y).cumsum())[:-1]
            for x, y in found
        )
        groups = [part for parts in by_block for part in sorted(parts, key=len, reverse=True)]
    return [{fitted.data.nodes[p] for p in rows.tolist()} for rows in groups]


def empty_graph(fitted: Fitted, relation: Relation) -> nx.Graph:
    """The nodes, with any modes marked as networkx marks them."""
    G = nx.empty_graph(
        fitted.data.nodes, nx.DiGraph if relation.symmetry == "directed" else nx.Graph
    )
    if relation.second is not None:
        nx.set_node_attributes(
            G, dict(zip(G, (1 * relation.second).tolist(), strict=True)), "bipartite"
        )
    return G


def block_graph(fitted: Fitted, name: Hashable, attach: str) -> nx.Graph:
    """With two modes, the second's blocks are numbered on from the first's."""
    j = fitted.data.relation_index(name)
    G = nx.DiGraph() if fitted.data.network.relations[j].symmetry == "directed" else nx.Graph()
    for mode in fitted.estimate.modes:
        first, rows = len(G), np.arange(len(fitted.data.nodes))[mode.rows]
        for g, size in enumerate(mode.of(fitted.memberships).sum(axis=0).tolist()):
            members = {fitted.data.nodes[p] for p in rows[fitted.top_blocks[rows] == g].tolist()}
            G.add_node(
                first + g, size=size, members=members if attach == "vector" else len(members)
            )
            if mode.index is not None:
                G.add_node(first + g, bipartite=mode.index, block=g)
            if fitted.names:
                G.add_node(first + g, label=fitted.labels_of(mode)[g])
            if color := fitted.colors_of(mode)[g]:
                G.add_node(first + g, color=color)
    edges = np.ndenumerate(fitted.rates[j])
    G.add_weighted_edges_from((g, first + h, float(x)) for (g, h), x in edges if x)
    return G


def simulated_graphs(fitted: Fitted, rng: np.random.Generator) -> Iterator[nx.Graph]:
    nodes = fitted.data.nodes
    for relation, model in map(fitted.relation, fitted.data.names):
        pairs, values = simulate(model, relation.directed, rng)
        edges = [(nodes[p], nodes[q]) for p, q in pairs.T.tolist()]
        G = empty_graph(fitted, relation)
        if isinstance(model.family, Bernoulli):
            G.add_edges_from(edges)
        else:
            G.add_weighted_edges_from(
                (*edge, x) for edge, x in zip(edges, values.tolist(), strict=True)
            )
        yield G


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view

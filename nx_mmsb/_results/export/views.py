"""The fit in the forms that other tools take: sets, graphs, a table."""

from collections.abc import Hashable, Iterator

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import connected_components

from nx_mmsb._model import Relation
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
        blocks, groups = groups, []
        for rows in blocks:
            part = connected_components(ties[rows][:, rows], False)[1]
            parts = np.split(rows[np.argsort(part, kind="stable")], np.bincount(part).cumsum())
            groups += sorted(parts[:-1], key=len, reverse=True)
    return [{fitted.data.nodes[p] for p in rows.tolist()} for rows in groups]


def empty_graph(fitted: Fitted, relation: Relation) -> nx.Graph:
    """The nodes, with any modes marked as networkx marks them."""
    kind = nx.DiGraph if relation.symmetry == "directed" else nx.Graph
    G = nx.empty_graph(fitted.data.nodes, kind)
    for mode in fitted.modes if len(fitted.modes) > 1 else ():
        G.add_nodes_from((fitted.data.nodes[p] for p in mode.rows), bipartite=mode.index)
    return G


def block_graph(fitted: Fitted, name: Hashable, attach: str) -> nx.Graph:
    """With two modes, the second's blocks are numbered on from the first's."""
    j = fitted.data.relation_index(name)
    G = nx.DiGraph() if fitted.data.network.relations[j].symmetry == "directed" else nx.Graph()
    for mode in fitted.modes:
        first = len(G)
        for g, size in enumerate(mode.memberships.sum(axis=0).tolist()):
            members = {fitted.data.nodes[p] for p in mode.rows[mode.tops == g].tolist()}
            data = {"size": size, "members": members if attach == "vector" else len(members)}
            data |= {} if mode.index is None else {"bipartite": mode.index, "block": g}
            data |= {"label": mode.labels[g]} if fitted.names else {}
            data |= {"color": mode.colors[g]} if mode.colors[g] else {}
            G.add_node(first + g, **data)
    edges = np.ndenumerate(fitted.rates[j])
    G.add_weighted_edges_from((g, first + h, float(x)) for (g, h), x in edges if x)
    return G


def simulated_graphs(fitted: Fitted, rng: np.random.Generator) -> Iterator[nx.Graph]:
    nodes = fitted.data.nodes
    for relation, model in map(fitted.relation, fitted.data.names):
        pairs, values = simulate(model, relation.directed, rng)
        data = ({} if model.family.is_binary else {"weight": x} for x in values.tolist())
        G = empty_graph(fitted, relation)
        G.add_edges_from((nodes[p], nodes[q], next(data)) for p, q in pairs.T.tolist())
        yield G


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view

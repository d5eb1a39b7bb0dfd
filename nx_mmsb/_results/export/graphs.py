"""The fit in networkx's forms: attributes, sets and graphs.

Attributes are written whole, or on any error not at all.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import connected_components

from nx_mmsb._input import checks
from nx_mmsb._model.prediction.simulation import simulate
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.inference.links import empty_graph, pair_roles
from nx_mmsb._types import Array, Node

Attributes = dict[Any, Any]
#: An attribute dict, the keys to remove from it, and what to write.
Change = tuple[Attributes, Sequence[str], Attributes]


def check_form(
    attach: Any, prefix: Any, forms: Sequence[Any] = ("vector", "columns", False)
) -> None:
    checks.choice("attach", attach, forms)
    if not isinstance(prefix, str):
        raise TypeError(f"prefix must be a string, such as 'mmsb'; received {prefix!r}.")
    if not prefix:
        raise ValueError("prefix is empty. Pass a name, such as 'mmsb'.")


def attach_to_nodes(
    targets: Sequence[tuple[Fitted, Sequence[nx.Graph]]], attach: str, prefix: str
) -> None:
    """Write each of some fits, which have one k, onto its graphs."""
    names = [f"{prefix}_{x}" for x in ("membership", "block", "entropy", "block_name")]
    vector, block, entropy, name = names
    columns = [f"{prefix}_{g}" for g in range(targets[0][0].k)]

    def changes(fitted: Fitted, G: nx.Graph) -> Iterator[Change]:
        index, m = fitted.data.index, fitted.memberships
        blocks, entropies = fitted.top_blocks.tolist(), fitted.entropies.tolist()
        named = fitted.shares_by_label.argmax(axis=1)
        for node, data in G.nodes(data=True):
            stale = [*names, *_earlier_columns(data, prefix)] if block in data else []
            new: Attributes = {}
            if (row := index.get(node)) is not None:
                shares = m[row].tolist()
                by_column = zip(columns, shares, strict=True)
                new = {vector: shares} if attach == "vector" else dict(by_column)
                new[block], new[entropy] = blocks[row], entropies[row]
                new |= {name: fitted.block_labels[named[row]]} if fitted.names else {}
            yield data, stale, new

    pairs = [(fitted, G) for fitted, graphs in targets for G in graphs]
    _apply((change for pair in pairs for change in changes(*pair)), [G for _, G in pairs])


def attach_to_edges(
    fitted: Fitted, G: nx.Graph, relation: Hashable, attach: str, prefix: str
) -> None:
    if relation is not None:
        fitted.data.relation_index(relation)
    if G.is_directed() and len({id(x) for *_, x in G.edges(data=True)}) < G.number_of_edges():
        raise ValueError(
            "The two directions of an edge share their attributes in this graph, as in a directed "
            "view of an undirected one. Pass the undirected graph, or a copy: nx.DiGraph(G)."
        )
    index, splitter = fitted.data.index, fitted.data.reading.relation
    by_attribute = splitter is not None and not fitted.data.reading.replicates
    groups: dict[Hashable, list[tuple[int, int, Attributes]]] = {}
    for u, v, data in G.edges(data=True):
        name = data.get(splitter, relation) if by_attribute else relation
        if u != v and u in index and v in index and relation in (None, name):
            p, q = (index[u], index[v]) if G.is_directed() else sorted((index[u], index[v]))
            groups.setdefault(name, []).append((p, q, data))

    def changes() -> Iterator[Change]:
        for name, edges in groups.items():
            ends = np.array([edge[:2] for edge in edges]).T
            for end, phi in zip(("source", "target"), pair_roles(fitted, name, *ends), strict=True):
                start = f"{prefix}_{end}"
                for (_, _, data), roles in zip(edges, phi.tolist(), strict=True):
                    new: Attributes = {f"{start}_block": roles.index(max(roles))}
                    if attach == "vector":
                        new[f"{start}_roles"] = roles
                    else:
                        new |= {f"{start}_{g}": share for g, share in enumerate(roles)}
                    yield data, [f"{start}_roles", *_earlier_columns(data, start)], new

    _apply(changes(), [G])


def _earlier_columns(data: Attributes, prefix: str) -> list[str]:
    """The columns of an earlier fit: the longest run prefix_0, prefix_1, … that sums to 1."""
    run: list[str] = []
    while isinstance(data.get(key := f"{prefix}_{len(run)}"), float):
        run.append(key)
    while run and abs(sum(data[key] for key in run) - 1) > 1e-4:
        run.pop()
    return run


def _clear_caches(graphs: Iterable[nx.Graph]) -> None:
    """networkx caches converted graphs, attributes and all, and clears them when it writes one."""
    for G in graphs:
        while G is not None:  # A view shares its attributes with the graph behind it.
            (getattr(G, "__networkx_cache__", None) or {}).clear()
            G = getattr(G, "_graph", None)


def _apply(changes: Iterable[Change], graphs: Iterable[nx.Graph]) -> None:
    before: list[tuple[Attributes, Attributes]] = []
    try:
        for data, stale, new in changes:
            before.append((data, dict(data)))
            for key in stale:
                data.pop(key, None)
            data.update(new)
    except BaseException:  # Ctrl-C too.
        for data, original in reversed(before):
            data.clear()
            data.update(original)
        raise
    _clear_caches(graphs)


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

"""Take whatever was passed as G apart into layers: named lists of edges."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._input import checks, tables
from nx_mmsb._input.graphs.adjacency import labelled_matrix
from nx_mmsb._types import Array, Node

#: An entry may be off by this many roundings, as after a sum of products.
ROUNDINGS = 16
#: By package, the line that turns its graph into one that can be fitted.
CONVERSIONS = {"igraph": "G.to_networkx()", "graph_tool": "graph_tool.spectral.adjacency(G).T"}


@dataclass(frozen=True)
class Layer:
    """One graph, matrix, or relation within a graph."""

    name: Hashable
    nodes: Sequence[Node]
    ends: Array  # (2, edges): places in `nodes`. A symmetric matrix lists both directions.
    directed: bool | None  # None for a matrix, whose values decide.
    #: Each edge's attributes or a matrix's entries; None if they were not needed.
    data: Sequence[Mapping[Any, Any]] | Array | None
    graph: nx.Graph | None = None
    #: Of a two-mode matrix. They are the first nodes, and its columns the rest.
    rows: int | None = None
    precision: float = 1e-9  # Entries that differ by less than this, relatively, may be equal.

    @property
    def where(self) -> str:
        """A phrase for error messages."""
        return "" if self.name is None else f" in {self.name!r}"


def named_inputs(G: Any) -> dict[Hashable, Any]:
    """The graphs or matrices in G, by name. A lone one is called None."""
    named: dict[Hashable, Any] = {None: G}
    if _is_network(G):
        return named
    if isinstance(G, Mapping | list | tuple):
        named = dict(G) if isinstance(G, Mapping) else dict(enumerate(G))
        if not named:
            raise ValueError(f"G is an empty {type(G).__name__}. Pass at least one graph.")
        if None in named:
            raise ValueError("A relation cannot be called None. Give it a name.")
        if all(map(_is_network, named.values())):
            return named
    for item in named.values():
        if (package := type(item).__module__.partition(".")[0]) in CONVERSIONS:
            raise TypeError(
                f"G is a graph of {package}. Convert it first, with {CONVERSIONS[package]}."
            )
    raise TypeError(
        "G must be a networkx graph, a matrix or table of ties, or a mapping or list of "
        f"those; received a {type(G).__name__}. Build a graph first, with nx.Graph(edges), "
        "nx.from_pandas_edgelist or one of networkx's readers."
    )


def graphs_in(G: Any) -> list[nx.Graph]:
    return [graph for graph in named_inputs(G).values() if isinstance(graph, nx.Graph)]


def read_layers(G: Any, relation: Hashable, with_data: bool, two_mode: bool = False) -> list[Layer]:
    """With `two_mode`, a matrix has one mode in its rows and the other in its columns."""
    named = named_inputs(G)
    if relation is not None:
        if not isinstance(G, nx.Graph):
            raise ValueError(
                f"relation={relation!r} splits a single networkx graph, but G is a "
                f"{type(G).__name__}. Leave relation= out."
            )
        return _split(_from_graph(None, G, with_data=True), relation)
    return [
        _from_graph(name, item, with_data)
        if isinstance(item, nx.Graph)
        else _from_matrix(name, item, two_mode)
        for name, item in named.items()
    ]


def stable_nodes(G: nx.Graph) -> list[Node]:
    """G's nodes. A small subgraph view yields them in hash order, so follow its parent's."""
    parent = G
    while isinstance(getattr(parent, "_graph", None), nx.Graph):
        parent = parent._graph
    return list(G) if parent is G else [node for node in parent if node in G]


def edge_attribute(layer: Layer, option: str, name: Hashable) -> list[Any]:
    """An attribute's value on every edge of a graph's layer."""
    assert layer.data is not None
    if not isinstance(name, Hashable):
        raise TypeError(f"{option} must be the name of an edge attribute; received {name!r}.")
    lacking = [e for e, data in enumerate(layer.data) if name not in data]
    if lacking and len(lacking) == len(layer.data):
        existing = sorted({key for data in layer.data for key in data}, key=str)
        have = f"have {checks.listing(existing)}" if existing else "have no attributes"
        raise ValueError(
            f"{option}={name!r}, but no edge{layer.where} has that attribute. The edges {have}."
            + (checks.suggestion(name, existing) or f" Choose another, or leave {option}= out.")
        )
    if lacking:
        u, v = (layer.nodes[end] for end in layer.ends[:, lacking[0]])
        raise ValueError(
            f"{option}={name!r}, but {len(lacking)} of {len(layer.data)} edges{layer.where} lack "
            f"that attribute, such as {(u, v)!r}. Give them a value, or remove them."
        )
    return [data[name] for data in layer.data]


def _is_network(item: Any) -> bool:
    return isinstance(item, nx.Graph | np.ndarray) or sparse.issparse(item) or tables.is_table(item)


def _from_graph(name: Hashable, G: nx.Graph, with_data: bool) -> Layer:
    nodes = stable_nodes(G)
    place = {node: i for i, node in enumerate(nodes)}.__getitem__
    if with_data or G.is_multigraph():
        edges = list(G.edges(data=True))
        ends = np.array([[place(edge[end]) for edge in edges] for end in (0, 1)], np.int32)
        return Layer(name, nodes, ends, G.is_directed(), [edge[2] for edge in edges], G)
    # Several times faster than G.edges.
    neighbours = [found for _, found in G.adjacency()]
    senders = np.fromiter((place(node) for node, _ in G.adjacency()), np.int32)
    targets = np.fromiter(map(place, chain.from_iterable(neighbours)), np.int32)
    ends = np.array([np.repeat(senders, [len(found) for found in neighbours]), targets])
    if not G.is_directed():
        ends = ends[:, ends[0] <= ends[1]]
    return Layer(name, nodes, ends, G.is_directed(), None, G)


def _from_matrix(name: Hashable, matrix: Any, two_mode: bool) -> Layer:
    labels = None
    if tables.is_table(matrix):
        labels, matrix = labelled_matrix(matrix, two_mode)
    if len(matrix.shape) != 2 or (matrix.shape[0] != matrix.shape[1] and not two_mode):
        raise ValueError(
            f"An adjacency matrix must be square; received shape {matrix.shape}. For an edge "
            "list use nx.Graph(edges), and for a two-mode matrix pass bipartite=True."
        )
    if matrix.dtype.kind not in "biuf" or np.ma.is_masked(matrix):
        raise TypeError(
            f"An adjacency matrix must hold plain real numbers; received a {type(matrix).__name__}"
            f" of {matrix.dtype}. Convert it with astype(float), and list gaps in missing=."
        )
    if sparse.issparse(matrix):
        tidy = sparse.csr_array(matrix, dtype=float, copy=True)
        tidy.sum_duplicates()
    else:
        tidy = sparse.csr_array(np.asarray(matrix, dtype=float))
    entries = tidy.tocoo(copy=False)
    ends = np.array([entries.row, entries.col], np.int32)
    if not two_mode:
        precision = (
            max(ROUNDINGS * float(np.finfo(matrix.dtype).eps), 1e-9)
            if matrix.dtype.kind == "f"
            else 0
        )
        return Layer(
            name, labels or range(matrix.shape[0]), ends, None, entries.data, precision=precision
        )
    ends[1] += matrix.shape[0]
    return Layer(
        name, labels or range(sum(matrix.shape)), ends, True, entries.data, rows=matrix.shape[0]
    )


def _split(layer: Layer, relation: Hashable) -> list[Layer]:
    assert layer.data is not None
    edges: dict[Hashable, list[int]] = {}
    for e, name in enumerate(edge_attribute(layer, "relation", relation)):
        if name is None or not isinstance(name, Hashable) or name != name:
            u, v = (layer.nodes[end] for end in layer.ends[:, e])
            raise ValueError(
                f"The edge {(u, v)!r} has {relation!r} = {name!r}, which cannot name a relation. "
                "Use a string or a number."
            )
        edges.setdefault(name, []).append(e)
    try:
        names = sorted(edges)  # type: ignore[type-var]
    except TypeError:
        names = sorted(edges, key=repr)
    return [
        Layer(
            name,
            layer.nodes,
            layer.ends[:, own],
            layer.directed,
            [layer.data[e] for e in own],
            layer.graph,
        )
        for name in names
        if (own := edges[name])
    ] or [layer]

"""Take whatever was passed as G apart into layers: named lists of edges."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._input import checks, tables
from nx_mmsb._input.columns import as_seen, is_missing
from nx_mmsb._input.pair_table import PairTable
from nx_mmsb._input.tables import Table
from nx_mmsb._types import Array, Node
from nx_mmsb._warnings import warn

#: An entry may be off by this many roundings, as after a sum of products.
ROUNDINGS = 16
#: By package, the line that turns its graph into one that can be fitted.
CONVERSIONS = {"igraph": "G.to_networkx()", "graph_tool": "graph_tool.spectral.adjacency(G).T"}
#: A list of edges has fewer columns than this.
NARROW = 10
MOST_PAIRS = 25_000_000
ENDS = {"source", "target", "from", "to"}
TOTALS = {"All", "Total", "TOTAL", "Totals", "Grand Total", "Sum"}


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
    listed: Array | None = None  # Of a table of pairs, (2, pairs): all others are unobserved.

    @property
    def where(self) -> str:
        """A phrase for error messages."""
        return "" if self.name is None else f" in {self.name!r}"

    def edge(self, e: Any) -> tuple[Node, Node]:
        return self.nodes[self.ends[0, e]], self.nodes[self.ends[1, e]]

    def part(self, name: Hashable, edges: list[int]) -> "Layer":
        data = None if self.data is None else [self.data[e] for e in edges]
        return replace(self, name=name, ends=self.ends[:, edges], data=data)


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

    def read(name: Hashable, item: Any) -> Layer:
        if isinstance(item, nx.Graph):
            return _from_graph(name, item, with_data)
        return (_from_pairs if isinstance(item, PairTable) else _from_matrix)(name, item, two_mode)

    return list(map(read, named, named.values()))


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
        raise ValueError(
            f"{option}={name!r}, but {len(lacking)} of {len(layer.data)} edges{layer.where} lack "
            f"that attribute, such as {layer.edge(lacking[0])!r}. Give each one, or remove them."
        )
    return [data[name] for data in layer.data]


def _is_network(item: Any) -> bool:
    is_matrix = isinstance(item, np.ndarray) or sparse.issparse(item) or tables.is_table(item)
    return is_matrix or isinstance(item, nx.Graph | PairTable)


def _from_graph(name: Hashable, G: nx.Graph, with_data: bool) -> Layer:
    nodes = stable_nodes(G)
    place = {node: i for i, node in enumerate(nodes)}.__getitem__
    if with_data or G.is_multigraph():
        edges = list(G.edges(data=True))
        ends = np.array([[place(edge[end]) for edge in edges] for end in (0, 1)], np.int32)
        defaults = G.graph.get("edge_default")  # As a GraphML file has them.
        data = [defaults | edge[2] if defaults else edge[2] for edge in edges]
        return Layer(name, nodes, ends, G.is_directed(), data, G)
    # Several times faster than G.edges.
    neighbours = [found for _, found in G.adjacency()]
    senders = np.fromiter((place(node) for node, _ in G.adjacency()), np.int32)
    targets = np.fromiter(map(place, chain.from_iterable(neighbours)), np.int32)
    ends = np.array([np.repeat(senders, [len(found) for found in neighbours]), targets])
    if not G.is_directed():
        ends = ends[:, ends[0] <= ends[1]]
    return Layer(name, nodes, ends, G.is_directed(), None, G)


def _from_pairs(name: Hashable, table: PairTable, two_mode: bool) -> Layer:
    if table._tie is None:
        raise ValueError("To be fitted, a PairTable needs tie=: its column of 0s and 1s or counts.")
    (ends, values), G = table._values("tie", table._tie), table._graph()
    ends, values = ends[:, ~np.isnan(values)], values[~np.isnan(values)]
    remedy = "Each that has no row is unobserved. If it has no tie instead, pass a graph."
    checks.limited("A PairTable", len(G) ** 2, MOST_PAIRS, "pairs in one period", remedy)
    if values.all() and len(values) < len(G) * (len(G) - 1) / 4:
        warn(f"Every row of the PairTable is a tie, and it lacks most pairs. {remedy}")
    for mode, own in enumerate(table._ends if two_mode else ()):
        G.add_nodes_from((table._labels[p] for p in np.unique(own)), bipartite=mode)
    return Layer(name, table._labels, ends, table._directed, values, G, listed=ends)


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
    if two_mode:
        ends[1] += (first := matrix.shape[0])
        return Layer(name, labels or range(sum(matrix.shape)), ends, True, entries.data, rows=first)
    rounding = ROUNDINGS * float(np.finfo(matrix.dtype).eps) if matrix.dtype.kind == "f" else 0
    nodes, precision = labels or range(matrix.shape[0]), rounding and max(rounding, 1e-9)
    return Layer(name, nodes, ends, None, entries.data, precision=precision)


def _split(layer: Layer, relation: Hashable) -> list[Layer]:
    edges: dict[Hashable, list[int]] = {}
    for e, name in enumerate(edge_attribute(layer, "relation", relation)):
        if name is None or not isinstance(name, Hashable) or name != name:
            raise ValueError(
                f"The edge {layer.edge(e)!r} has {relation!r} = {name!r}, which cannot name a "
                "relation. Use a string or a number."
            )
        edges.setdefault(name, []).append(e)
    try:
        names = sorted(edges)  # type: ignore[type-var]
    except TypeError:
        names = sorted(edges, key=repr)
    return [layer.part(name, edges[name]) for name in names] or [layer]


def labelled_matrix(given: Any, two_mode: bool) -> tuple[list[Node], Array]:
    """The nodes and the entries. With one mode, the columns are put in the order of the rows."""
    table = tables.read("The table", given)
    if not table.is_labelled:
        key = _key_column(table)
        _question_edges(table, key, two_mode)
        table = table if key is None else table.labelled_by(key, "the table of ties")
    nameless = tables.blank(np.fromiter(table.rows, object, len(table.rows)))
    table = table.take(~(nameless & table.empty_rows()))
    for twice in tables.repeated(table.rows):
        raise ValueError(
            f"The table has the row {twice!r} twice. Give each node one or, if it is a list of "
            "edges, make it a graph first, with nx.from_pandas_edgelist."
        )
    values = table.numbers("An adjacency table")
    rows, columns, values = _without_totals(table.rows, list(table.columns), values)
    if not two_mode:
        if table.is_bare and list(map(str, rows)) != columns and len(rows) == len(columns):
            return columns, values
        if (order := _order(columns, rows)) is not None:
            return rows, values[:, order]
        both = set(map(as_seen, rows)) & set(map(as_seen, columns))
        axes = {"rows": rows, "columns": columns}
        odd = {what: [x for x in own if as_seen(x) not in both] for what, own in axes.items()}
        found = (f"only the {what} have {checks.listing(x, 3)}" for what, x in odd.items() if x)
        raise ValueError(
            "An adjacency table needs the same labels on its rows and its columns, but "
            f"{', and '.join(found) or 'some look alike'}. Write them alike. For a two-mode matrix "
            "pass bipartite=True; if a column names the nodes, call it 'node'."
        )
    if rows == list(range(len(rows))) and columns == list(range(len(columns))):
        return [], values  # These are no labels.
    if clash := set(rows) & set(columns):
        raise ValueError(
            f"The table has {checks.listing(clash, 3)} as both a row and a column, so the labels "
            "of the two modes clash. Rename one mode, as with table.add_prefix('event ')."
        )
    return rows + columns, values


def _order(columns: list[Node], rows: list[Node]) -> list[int] | None:
    """Each row's column, if they are the same nodes. A file's headings are always text."""
    for form in (lambda x: x, as_seen):
        place = {form(label): i for i, label in enumerate(columns)}
        if len(rows) == len(columns) == len(place) and place.keys() == set(map(form, rows)):
            return [place[form(label)] for label in rows]
    return None


def _key_column(table: Table) -> Hashable:
    """The column that names the rows, if any does."""
    names = list(table.columns)
    for name in [*table.key_columns, *names[:1], *names[-1:]]:
        values = table.columns[name]
        labels = [x for x in tables.labels(values) if not is_missing(x)]
        is_called_so = name in table.key_columns or not tables.has_heading(name)
        if not tables.repeated(labels) and (
            is_called_so
            or len(tables.texts(values)) > len(labels) / 2
            or _order(list(table.without([name]).columns), labels) is not None
        ):
            return name
    return None


def _question_edges(table: Table, key: Hashable, two_mode: bool) -> None:
    """For a table whose rows have only numbers for labels."""
    names, rest = list(table.columns), table.without([key]).columns
    rows = int((~table.empty_rows()).sum())
    labels = table.rows if key is None else tables.labels(table.columns[key])
    if not 1 < len(names) < NARROW or not set(map(str, rest)).isdisjoint(map(str, labels)):
        return
    ends = [name for name in names if str(name).strip().lower() in ENDS]
    first, second = ends[:2] if len(ends) > 1 else names[:2]
    remedy = "Make it a graph first: " + (
        f"nx.from_pandas_edgelist(table, {first!r}, {second!r})."
        if table.has_index
        else f"nx.Graph(table.select({first!r}, {second!r}).rows())."
    )
    has_names = any(tables.texts(rest[name]) for name in (first, second) if name in rest)
    is_called_so = len(ends) > 1 and (key in ends or key is None)
    if is_called_so or has_names or not (two_mode or rows == len(rest)):
        other = "" if two_mode else " For a two-mode matrix, pass bipartite=True."
        raise TypeError(f"G looks like a list of edges. {remedy}{other}")
    if two_mode and (key is None or len(ends) > 1) and rows > len(names):
        ids = table.without(set(names) - {first, second}).numbers("The table")
        if not np.nansum(ids % 1) and (ids > 1).any(axis=0).all():
            warn(
                f"G is read as a two-mode matrix whose second mode is {checks.listing(names)}, "
                f"but it looks like a list of edges. {remedy} If it is a matrix, label its rows."
            )


def _without_totals(
    rows: list[Node], columns: list[Node], values: Array
) -> tuple[list[Node], list[Node], Array]:
    """A line is surely one of totals if it is a sum, and is called so or meets another."""
    labels, sums = [rows, columns], [_sum_among(values), _sum_among(values.T)]
    is_binary = not (values > 1).any()
    for axis, (what, i) in enumerate(zip(("row", "column"), sums, strict=True)):
        own = labels[axis]
        if i is not None and (own[i] in TOTALS or None not in sums):
            warn(
                f"The {what} {own[i]!r} holds the table's totals, so it is left out. Drop it, or "
                "make the table without margins."
            )
            labels[axis], values = own[:i] + own[i + 1 :], np.delete(values, i, axis)
        elif own and not is_binary and (i is not None or own[-1] in TOTALS):
            warn(
                f"The {what} {own[-1 if i is None else i]!r} is fitted as a node, but seems to "
                "hold the table's totals. If so, drop it."
            )
    return labels[0], labels[1], values


def _sum_among(lines: Array) -> int | None:
    """The first or last line, if it is the sum of all the others, and those are several."""
    total = np.nansum(lines, axis=0, dtype=float)
    for i in (len(lines) - 1, 0) if len(lines) > 2 and total.any() else ():
        is_sum = np.allclose(2 * np.nan_to_num(lines[i]), total, rtol=1e-6, atol=0)
        if is_sum and np.nan_to_num(lines).any(axis=1).sum() > 2:
            return i
    return None

"""Give the nodes of all layers their rows, matching them by label, and their modes."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nx_mmsb._input import checks, tables
from nx_mmsb._input.graphs.layers import Layer
from nx_mmsb._types import Array, Node

ATTRIBUTE = "bipartite"


class Alignment:
    """The nodes to fit, in order. A node that `nodelist` leaves out has the row −1."""

    def __init__(self, layers: Sequence[Layer], nodelist: Any) -> None:
        self._two_mode_rows = layers[0].rows
        everyone = list(dict.fromkeys(chain.from_iterable(map(own_order, layers))))
        self._place = {node: place for place, node in enumerate(everyone)}
        chosen, self.order = np.arange(len(everyone)), None
        if nodelist is not None:
            chosen = self._chosen(nodelist)
        elif any(hasattr(layer.graph, "_graph") for layer in layers):
            # A view may list its nodes in hash order. The fit must not, so it is reordered later.
            stable = dict.fromkeys(chain.from_iterable(layer.nodes for layer in layers))
            chosen = np.array([self._place[node] for node in stable], int)
            self.order = np.argsort(chosen)
        self.nodes = tuple(everyone[place] for place in chosen.tolist())
        self._row = np.full(len(everyone), -1, np.int32)
        self._row[chosen] = np.arange(len(chosen))
        self.everyone = everyone
        self.places, self.size = chosen, len(everyone)  # In the graph's own order.

    def __contains__(self, node: Node) -> bool:
        return node in self._place

    def rows(self, nodes: Sequence[Node]) -> Array:
        return self._row[np.fromiter(map(self._place.__getitem__, nodes), np.int32, len(nodes))]

    def known_rows(self, option: str, nodes: Iterable[Node]) -> Array:
        """The same for nodes that the user named."""
        return self._row[checks.rows_of(option, nodes, self._place)]

    def missing_by_layer(self, missing: Any, names: Sequence[Hashable]) -> dict[Hashable, Array]:
        """The rows of each layer's unobserved pairs, as (2, pairs)."""
        if isinstance(missing, Mapping) and not isinstance(missing, nx.reportviews.OutEdgeView):
            given = checks.by_relation("missing", missing, names, None)
            return dict(zip(names, map(self._missing, given), strict=True))
        return dict.fromkeys(names, self._missing(missing))

    def _missing(self, missing: Any) -> Array:
        """From a list of pairs, a graph's edges, or a mask in the graph's own order."""
        if tables.is_table(missing):
            places = self._in_table(tables.read("missing", missing))
        elif sparse.issparse(missing) or getattr(missing, "dtype", None) == np.bool_:
            first = self._two_mode_rows
            shape = (self.size,) * 2 if first is None else (first, self.size - first)
            if missing.shape != shape:
                raise ValueError(
                    f"A mask for missing= must have shape {shape}; received {missing.shape}. Or "
                    "pass a list of pairs."
                )
            places = np.array(missing.nonzero()) + np.array([[0], [first or 0]])
        else:
            if isinstance(missing, nx.Graph):
                missing = missing.to_directed(as_view=True).edges()
            places = checks.pairs_of("missing", [] if missing is None else missing, self._place)
        rows = self._row[places]
        return rows[:, (rows >= 0).all(axis=0)]

    def _in_table(self, table: tables.Table) -> Array:
        """It is a mask, perhaps with a column of nodes, or else a list of pairs."""
        firsts = (x[~tables.blank(x)][:1].tolist() for x in table.columns.values())
        others = sum(not isinstance(x, bool) for first in firsts for x in first)
        if others > 1 or others == len(table.columns) or not table.rows:
            ends = map(tables.labels, table.take(~table.empty_rows()).columns.values())
            return checks.pairs_of("missing", zip(*ends, strict=True), self._place)
        table = tables.square("missing", table, list(self._place))
        table = table.without(x for x in table.columns if not tables.has_heading(x))
        axes = (checks.rows_of("missing", x, self._place) for x in (table.rows, table.columns))
        return np.array(list(map(np.take, axes, np.nonzero(table.numbers("missing") == 1))))

    def _chosen(self, nodelist: Any) -> Array:
        if isinstance(nodelist, str) or not hasattr(nodelist, "__iter__"):
            raise TypeError(f"nodelist must be a list of nodes; received {nodelist!r}.")
        places = checks.rows_of("nodelist", nodelist, self._place)
        if (times := np.bincount(places)).max(initial=0) > 1:
            twice = list(self._place)[times.argmax()]
            raise ValueError(f"nodelist has {twice!r} twice. List it once.")
        return places


def own_order(layer: Layer) -> Iterable[Node]:
    return layer.nodes if layer.graph is None else layer.graph


def read_modes(bipartite: Any, layers: Sequence[Layer], alignment: Alignment) -> Array | None:
    """For each fitted node, whether it is in the second mode. None for one mode."""
    if bipartite is None or is_flag(bipartite, False):
        return None
    if is_flag(bipartite, True):
        second = _marked(layers, alignment)
        if (second < 0).any():
            raise ValueError(
                f"bipartite=True reads the node attribute {ATTRIBUTE!r}, which is 0 or 1, but "
                f"{(second < 0).sum()} nodes lack it, such as "
                f"{alignment.nodes[int(second.argmin())]!r}. Set it, or pass the nodes of the "
                "first mode as bipartite=."
            )
    elif isinstance(bipartite, str | Mapping) or not hasattr(bipartite, "__iter__"):
        raise TypeError(
            "bipartite must be True, False or the nodes of the first mode; received "
            f"{bipartite!r:.60}."
        )
    else:
        rows = alignment.known_rows("bipartite", bipartite)
        second = np.ones(len(alignment.nodes), int)
        second[rows[rows >= 0]] = 0
    if second.all() or not second.any():
        raise ValueError("bipartite puts every node in one mode. Each of the two needs some nodes.")
    return second == 1


def modes_again(layers: Sequence[Layer], alignment: Alignment, known: Mapping[Node, bool]) -> Array:
    """The modes of a grown graph. A new node's is marked, or is opposite to its neighbours'."""
    n, second = len(alignment.nodes), _marked(layers, alignment, strict=False)
    before = np.array([known.get(node, -1) for node in alignment.nodes], int)
    if (moved := (before >= 0) & (second >= 0) & (second != before)).any():
        if any(layer.rows is not None for layer in layers):
            raise ValueError(
                f"The node {alignment.nodes[int(moved.argmax())]!r} has changed its mode. New rows "
                "renumber a matrix's columns, so fit and transform a DataFrame with labels."
            )
        second[:] = -1  # The attribute is not what the fit went by.
    second = np.where(before >= 0, before, second)
    # Two copies of the graph, with every edge crossing over: a path of even length stays in its
    # copy.
    p, q = np.hstack([alignment.rows(layer.nodes)[layer.ends] for layer in layers])
    loose = (second[p] < 0) | (second[q] < 0)
    placed = np.flatnonzero(second >= 0)
    starts = np.concatenate([p[loose], p[loose] + n, placed + n * second[placed]])
    stops = np.concatenate([q[loose] + n, q[loose], np.full(len(placed), 2 * n)])
    graph = sparse.csr_array((np.ones(len(starts)), (starts, stops)), (2 * n + 1,) * 2)
    parts = connected_components(graph, directed=False)[1]
    in_first, in_second = (parts[:-1] == parts[-1]).reshape(2, n)
    if (lost := (second < 0) & ~in_first & ~in_second).any():
        raise ValueError(
            f"The mode of the new node {alignment.nodes[int(lost.argmax())]!r} does not follow "
            f"from its ties. Give it the node attribute {ATTRIBUTE!r}: 0 for the first mode, 1 "
            "for the second."
        )
    return np.where(second < 0, in_second, second == 1)


def is_flag(value: Any, which: bool) -> bool:
    return isinstance(value, bool | np.bool_) and bool(value) is which


def _marked(layers: Sequence[Layer], alignment: Alignment, strict: bool = True) -> Array:
    """Each node's mode as the input shows it, or −1."""
    second = np.full(len(alignment.nodes) + 1, -1)  # The last takes the nodes that are left out.
    for layer in layers:
        rows = alignment.rows(layer.nodes)
        if layer.rows is not None:
            found = np.arange(len(rows)) >= layer.rows
            if strict and (moved := (rows >= 0) & (second[rows] == ~found)).any():
                raise ValueError(
                    f"The node {layer.nodes[int(moved.argmax())]!r} changes its mode{layer.where}. "
                    "A matrix's columns are numbered on from its rows, so give all the matrices "
                    "the same rows, or pass DataFrames with labels."
                )
            second[rows] = found
        elif layer.graph is not None:
            values = [layer.graph.nodes[node].get(ATTRIBUTE) for node in layer.nodes]
            found = np.array([_mode(value, strict) for value in values], int)
            second[rows[found >= 0]] = found[found >= 0]
    return second[:-1]


def _mode(value: Any, strict: bool) -> int:
    options: Collection[str] = ("0", "1", "0.0", "1.0", "False", "True")  # As files leave them too.
    if value is None or (not strict and str(value) not in options):
        return -1
    if str(value) not in options:
        raise ValueError(
            f"The node attribute {ATTRIBUTE!r} must be 0 or 1; received {value!r}. Or pass the "
            "nodes of the first mode as bipartite=."
        )
    return list(options).index(str(value)) % 2

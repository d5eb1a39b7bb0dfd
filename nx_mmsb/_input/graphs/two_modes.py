"""Which nodes are in which mode of a two-mode network."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nx_mmsb._input.graphs.alignment import Alignment
from nx_mmsb._input.graphs.layers import Layer
from nx_mmsb._types import Array, Node

ATTRIBUTE = "bipartite"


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


def looks_two_mode(layers: Sequence[Layer]) -> bool:
    graphs = [layer.graph for layer in layers if layer.graph is not None and len(layer.graph)]
    return any(ATTRIBUTE in next(iter(G.nodes.values())) for G in graphs)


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

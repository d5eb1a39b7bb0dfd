"""Give the nodes of all layers their rows, matching them by label."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._input import by_node, checks, tables
from nx_mmsb._input.graphs.layers import Layer
from nx_mmsb._types import Array, Node


class Alignment:
    """The nodes to fit, in order. A node that `nodelist` leaves out has the row −1."""

    def __init__(self, layers: Sequence[Layer], nodelist: Any, kind: str = "relations") -> None:
        _refuse_disjoint(layers, kind)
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
        table = by_node.square("missing", table, list(self._place))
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


def _refuse_disjoint(layers: Sequence[Layer], kind: str) -> None:
    """Every layer must be linked to the first through shared nodes."""
    reached, rest = set(layers[0].nodes) if len(layers) > 1 else set(), list(layers[1:])
    while linked := [layer for layer in rest if not reached.isdisjoint(layer.nodes)]:
        reached.update(*(layer.nodes for layer in linked))
        rest = [layer for layer in rest if not any(layer is other for other in linked)]
    if rest and reached and rest[0].nodes:
        by_text = {str(node): node for node in reached}
        twin = next((node for node in rest[0].nodes if str(node) in by_text), None)
        remedy = "Nodes are matched by label, so give the same node the same label everywhere."
        if twin is not None:
            remedy = (
                f"One has {by_text[str(twin)]!r} where the other has {twin!r}: convert the labels "
                "to one type, as with nx.relabel_nodes(G, str)."
            )
        raise ValueError(
            f"The {kind} {layers[0].name!r} and {rest[0].name!r} have no node in common. " + remedy
        )

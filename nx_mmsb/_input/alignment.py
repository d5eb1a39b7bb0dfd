"""Give the nodes of all layers their rows, matching them by label."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._input import checks
from nx_mmsb._input.layers import Layer
from nx_mmsb._types import Array, Node


class Alignment:
    """The nodes to fit, in order. A node that `nodelist` leaves out has the row −1."""

    def __init__(self, layers: Sequence[Layer], nodelist: Any) -> None:
        _refuse_disjoint(layers)
        everyone = list(dict.fromkeys(chain.from_iterable(layer.nodes for layer in layers)))
        self._place = {node: place for place, node in enumerate(everyone)}
        chosen = np.arange(len(everyone)) if nodelist is None else self._chosen(nodelist)
        self.nodes = tuple(everyone[place] for place in chosen.tolist())
        self._row = np.full(len(everyone), -1, np.int32)
        self._row[chosen] = np.arange(len(chosen))
        self.places, self.size = chosen, len(everyone)  # In the graph's own order.

    def __contains__(self, node: Node) -> bool:
        return node in self._place

    def rows(self, nodes: Sequence[Node]) -> Array:
        return self._row[np.fromiter(map(self._place.__getitem__, nodes), np.int32, len(nodes))]

    def missing_by_layer(self, missing: Any, layers: Sequence[Layer]) -> list[Array]:
        """The rows of each layer's unobserved pairs, as (2, pairs)."""
        if isinstance(missing, Mapping) and not isinstance(missing, nx.reportviews.OutEdgeView):
            given = checks.by_relation("missing", missing, [layer.name for layer in layers], None)
            return [self._missing(pairs) for pairs in given]
        return [self._missing(missing)] * len(layers)

    def _missing(self, missing: Any) -> Array:
        """From a list of pairs, a graph's edges, or a mask in the graph's own order."""
        if sparse.issparse(missing) or getattr(missing, "dtype", None) == np.bool_:
            if missing.shape != (len(self._row),) * 2:
                raise ValueError(
                    f"A mask for missing= must have shape {(len(self._row),) * 2}; received "
                    f"{missing.shape}. Or pass a list of pairs."
                )
            places = np.array(missing.nonzero())
        else:
            if isinstance(missing, nx.Graph):
                missing = missing.to_directed(as_view=True).edges()
            places = checks.pairs_of("missing", [] if missing is None else missing, self._place)
        rows = self._row[places]
        return rows[:, (rows >= 0).all(axis=0)]

    def _chosen(self, nodelist: Any) -> Array:
        if isinstance(nodelist, str) or not hasattr(nodelist, "__iter__"):
            raise TypeError(f"nodelist must be a list of nodes; received {nodelist!r}.")
        places = checks.rows_of("nodelist", nodelist, self._place)
        if (times := np.bincount(places)).max(initial=0) > 1:
            twice = list(self._place)[times.argmax()]
            raise ValueError(f"nodelist has {twice!r} twice. List it once.")
        return places


def _refuse_disjoint(layers: Sequence[Layer]) -> None:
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
            f"The relations {layers[0].name!r} and {rest[0].name!r} have no node in common. "
            + remedy
        )

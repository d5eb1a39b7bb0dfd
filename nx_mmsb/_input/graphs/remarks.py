"""What is noticed in reading a graph: a warning for a likely mistake, and otherwise a remark."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import networkx as nx
import numpy as np

from nx_mmsb._input import checks, columns
from nx_mmsb._input.covariates.of_pairs import TermLabel
from nx_mmsb._input.graphs.layers import Layer
from nx_mmsb._input.graphs.measurements import numeric_attributes
from nx_mmsb._model import Relation
from nx_mmsb._types import Node
from nx_mmsb._warnings import remark, warn

#: So many edges show which attributes hold numbers.
SAMPLE = 2000


def about_nodes(nodes: Sequence[Node]) -> None:
    if set(map(type, nodes)) <= {int}:
        return
    if blank := [node for node in nodes if columns.is_missing(node)]:
        warn(
            f"The graph has {len(blank)} node{'s' * (len(blank) > 1)} called {blank[0]!r}. Blank "
            "cells, such as NaN, in a table of edges become nodes like this. Drop those rows "
            "first, with table.dropna()."
        )
    seen: dict[str, Node] = {}
    for node in (node for node in nodes if isinstance(node, str) and node.strip()):
        if (twin := seen.setdefault(columns.as_seen(node), node)) != node:
            warn(
                f"The graph has both {twin!a} and {node!a}, which differ only in spaces or "
                "encoding. If they are one node, write them alike."
            )
            break


def about_layers(layers: Sequence[Layer], kind: str) -> None:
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


def about_weights(
    layers: Sequence[tuple[Layer, Hashable]], relation: Relation, splitter: Hashable
) -> Iterator[str]:
    """For the layers of one relation, and the attribute that each was weighted by."""
    unweighted = [x for x, weight in layers if weight is None and x.graph is not None]
    if not unweighted or not len(relation.values):
        return
    names = numeric_attributes(_sample(unweighted[0]), splitter)
    where = unweighted[0].where if len(layers) == 1 else ""
    if not relation.family.is_binary and np.all(relation.values == 1):
        remedy = "Name their attribute in weight=, or leave family= out."
        warn(
            f"family={relation.family.name!r} models weights, but every edge{where} counts as 1. "
            + (f"Pass weight={names[0]!r}." if names else remedy)
        )
    elif names:
        yield (
            f"The edges{where} have numbers in {checks.listing(names, 3)}, which were not used. "
            "To fit them, pass weight= and family=."
        )


def about_pair_graphs(given: Any, labels: Sequence[TermLabel]) -> None:
    for label in (label for label in labels if label.kind == "graph"):
        G = given[label.name]
        while isinstance(G, Mapping):  # By relation or by period.
            G = next(iter(G.values()))
        if names := numeric_attributes(_first_edges(G), None):
            remark(
                f"The pair covariate {label.name!r} is 1 on every edge of its graph, whose weights "
                f"were not used. To use them, pass nx.to_pandas_adjacency(H, weight={names[0]!r})."
            )


def _sample(layer: Layer) -> Sequence[Mapping[Any, Any]]:
    assert layer.graph is not None
    return layer.data[:SAMPLE] if isinstance(layer.data, list) else _first_edges(layer.graph)


def _first_edges(G: nx.Graph) -> list[Mapping[Any, Any]]:
    return [data for *_, data in islice(G.edges(data=True), SAMPLE)]

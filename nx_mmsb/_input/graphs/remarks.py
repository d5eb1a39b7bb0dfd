"""What is noticed in reading a graph: a warning for a likely mistake, and otherwise a remark."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import networkx as nx
import numpy as np

from nx_mmsb._input import checks, columns
from nx_mmsb._input.covariates.of_pairs import TermLabel
from nx_mmsb._input.graphs.layers import Layer
from nx_mmsb._input.graphs.measurements import as_number, numeric_attributes
from nx_mmsb._model import Relation
from nx_mmsb._model.batches import sample_of
from nx_mmsb._types import Node
from nx_mmsb._warnings import remark, warn

#: So many edges show which attributes hold numbers.
SAMPLE = 2000
#: So many entries do not all fall in one triangle of a matrix by chance.
SURELY_HALF = 12


def about_nodes(nodes: Sequence[Node]) -> None:
    if set(map(type, nodes)) <= {int}:
        return
    if blank := [node for node in nodes if columns.is_missing(node)]:
        warn(
            f"The graph has {len(blank)} node{'s' * (len(blank) > 1)} called {blank[0]!r}. Blank "
            "cells, such as NaN, in a table of edges become nodes like this. Drop those rows "
            "first, with table.dropna()."
        )
    for x, y, cause in columns.twins(nodes, nodes):
        return warn(f"The graph has both {y!a} and {x!a}, which differ only {cause}")
    for node in (node for node in nodes if isinstance(node, float) and 2**53 < abs(node) < np.inf):
        return warn(f"The node {node!r} may be an id that has been rounded. {columns.AS_TEXT}")


def about_layers(layers: Sequence[Layer], kind: str) -> None:
    """Every layer must be linked to the first through shared nodes."""
    reached, rest = set(layers[0].nodes) if len(layers) > 1 else set(), list(layers[1:])
    while linked := [layer for layer in rest if not reached.isdisjoint(layer.nodes)]:
        reached.update(*(layer.nodes for layer in linked))
        rest = [layer for layer in rest if not any(layer is other for other in linked)]
    if rest and reached and rest[0].nodes:
        twins = columns.twins(reached, rest[0].nodes)
        causes = (f"One has {x!r} where the other has {y!r}, which differ {z}" for x, y, z in twins)
        raise ValueError(
            f"The {kind} {layers[0].name!r} and {rest[0].name!r} have no node in common. "
            + next(causes, "Nodes are matched by label, so give each the same label everywhere.")
        )
    if len(sizes := {len(x.nodes) for x in layers if isinstance(x.nodes, range)}) > 1:
        warn(
            f"The matrices have different sizes, {min(sizes)} to {max(sizes)}, and are matched by "
            "row number. Unless nodes were only added at the end, pass DataFrames with labels."
        )
    for x in (x for x in layers if x.directed is None and isinstance(x.data, np.ndarray)):
        way = np.sign(np.diff(x.ends, axis=0))[0, x.data != 0]
        if np.count_nonzero(way) >= SURELY_HALF and abs(way.sum()) == np.count_nonzero(way):
            warn(
                f"The matrix{x.where} has entries in one triangle only, so it is fitted as "
                "directed. If it is half of a symmetric matrix A, pass A + A.T."
            )


def about_weights(
    layers: Sequence[tuple[Layer, Hashable]], relation: Relation, used: set[Hashable]
) -> Iterator[str]:
    """For the layers of one relation, and the attribute that each was weighted by."""
    unweighted = [x for x, weight in layers if weight is None and x.graph is not None]
    if not unweighted or not len(relation.values):
        return
    names = numeric_attributes(edges := _sample(unweighted[0]), used)
    for name in edges[0].keys() - used if edges else ():
        if {as_number(data.get(name)) for data in edges} == {0, 1} and "mmsb" not in str(name):
            warn(
                f"The edges have 0s and 1s in {name!r}, and every edge counts as a tie. If 0 means "
                f"no tie, pass weight={name!r}, or use a PairTable if other pairs were not seen."
            )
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
        if names := numeric_attributes(_first_edges(G), set()):
            remark(
                f"The pair covariate {label.name!r} is 1 on every edge of its graph, whose weights "
                f"were not used. To use them, pass nx.to_pandas_adjacency(H, weight={names[0]!r})."
            )


def _sample(layer: Layer) -> Sequence[Mapping[Any, Any]]:
    if isinstance(layer.data, list):
        return layer.data[sample_of(len(layer.data), SAMPLE)]
    return _first_edges(layer.graph)


def _first_edges(G: nx.Graph) -> list[Mapping[Any, Any]]:
    return [data for *_, data in islice(G.edges(data=True), SAMPLE)]

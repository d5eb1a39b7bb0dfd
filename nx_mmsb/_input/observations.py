"""Assemble the network that the engines fit, and say what was noticed in reading it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any

import networkx as nx
import numpy as np

from nx_mmsb._input import checks, columns
from nx_mmsb._input.columns import Source
from nx_mmsb._input.covariates.of_nodes import Coding, read_covariates
from nx_mmsb._input.covariates.of_pairs import TermLabel, read_pair_covariates
from nx_mmsb._input.graphs.alignment import Alignment, is_flag, modes_again, own_order, read_modes
from nx_mmsb._input.graphs.layers import Layer, read_layers
from nx_mmsb._input.graphs.measurements import (
    Measurement,
    as_number,
    as_replicates,
    numeric_attributes,
)
from nx_mmsb._input.pair_table import PairTable, with_columns
from nx_mmsb._input.time.periods import Periods
from nx_mmsb._model import Network, Relation
from nx_mmsb._model.batches import sample_of
from nx_mmsb._model.data.timeline import Timeline
from nx_mmsb._model.parameters.families import FAMILIES, Custom, Distribution, Family
from nx_mmsb._types import Array, Node
from nx_mmsb._warnings import REMARKS, remark, warn

#: So many edges show which attributes hold numbers.
SAMPLE = 2000
#: So many entries do not all fall in one triangle of a matrix by chance.
SURELY_HALF = 12


@dataclass(frozen=True)
class Reading:
    """How graphs are read; kept so that a grown graph can be read in the same way."""

    weight: Any = None  # An attribute, or a mapping from relations to attributes.
    relation: Hashable = None
    replicates: bool = False
    rectangular: bool = False  # Whether a matrix has one mode in its rows and one in its columns.


@dataclass(frozen=True, eq=False)
class Observations:
    """A network, with the labels of its nodes and relations."""

    nodes: tuple[Node, ...]
    names: tuple[Hashable, ...]  # (None,) for a lone relation.
    network: Network
    reading: Reading
    self_loops: int
    coding: Coding | None = None  # Of the node covariates.
    terms: tuple[TermLabel, ...] = ()  # The pair covariates.
    remarks: tuple[str, ...] = ()  # For the summary: what was noticed in reading.
    order: Array | None = None  # The rows in the graph's own order, where that is another.
    timeline: Timeline | None = None  # Over time. `network` is then its periods pooled.

    @property
    def nodes_as_given(self) -> Sequence[Node]:
        return self.nodes if self.order is None else [self.nodes[p] for p in self.order.tolist()]

    @cached_property
    def index(self) -> dict[Node, int]:
        return {node: row for row, node in enumerate(self.nodes)}

    def relation_index(self, name: Hashable) -> int:
        if name is None and len(self.names) == 1:
            return 0
        if name in self.names:
            return self.names.index(name)
        if self.names == (None,):
            raise ValueError(f"relation={name!r}, but the fit has one relation. Leave it out.")
        raise ValueError(
            f"The fit has several relations, so relation= must be one of "
            f"{checks.listing(self.names)}; received {name!r}."
        )


def observe(
    G: Any, reading: Reading, options: Mapping[str, Any], earlier: Observations | None = None
) -> Observations:
    """`options` are those of `fit`, and G may be `Periods`, each of which is a replicate.

    With `earlier`, only the ties are read, and in the way that its were. G may have fewer
    relations, but no others, and the only options are `missing` and a `family` for each relation.
    """
    REMARKS.set(said := list[str]())
    if earlier is None:
        reading = replace(reading, rectangular=is_flag(options["bipartite"], True))
    grid, layers = _layers(G, reading, earlier)
    kind = "periods" if isinstance(G, Periods) else "relations"
    if not (isinstance(G, Periods) and G.attributes):
        about_layers(layers, kind)
    alignment = Alignment(layers, options.get("nodelist"))
    second = None
    if earlier is None:
        second = read_modes(options["bipartite"], layers, alignment)
    elif earlier.network.second is not None:
        known = dict(zip(earlier.nodes, earlier.network.second.tolist(), strict=True))
        second = modes_again(layers, alignment, known)

    def each(option: str, value: Any, names: list[Hashable], default: Any) -> dict[Hashable, Any]:
        if earlier is not None and isinstance(value, Mapping):
            value = {name: value[name] for name in names if name in value}
        return dict(zip(names, checks.by_relation(option, value, names, default), strict=True))

    names, layer_names = list(grid), list(dict.fromkeys(x.name for x in chain(*grid.values())))
    families = each("family", options["family"], names, "bernoulli")
    weights = each("weight", reading.weight, layer_names if reading.replicates else names, None)
    unseen = alignment.missing_by_layer(options["missing"], layer_names)
    used = {reading.relation, *getattr(G, "attributes", ())}
    relations, loops, unused = [], 0, list[str]()
    for name, own in grid.items():
        also = _missing_before(earlier, name, alignment)
        gaps = {x.name: np.hstack([unseen[x.name], also]) for x in own}
        measured = [Measurement(x, alignment, gaps[x.name], second) for x in own]
        directed = _direction(measured, earlier, name, kind)
        by = {one: weights[one.layer.name if reading.replicates else name] for one in measured}
        family = _family(families[name])
        parts = [one.relation(directed, by[one], family, reading.relation) for one in measured]
        relations.append(as_replicates(parts))
        loops += sum(one.self_loops for one in measured)
        if earlier is None:
            tied = [(one.layer, by[one]) for one in measured if one.usable.any()]
            unused += about_weights(tied, relations[-1], used)
    network = Network(tuple(relations))
    data = Observations(alignment.nodes, tuple(names), network, reading, loops)
    data = replace(data, order=alignment.order)
    if earlier is not None:
        return data

    about_nodes(data.nodes)
    said += unused[:1]  # One relation speaks for all.
    is_marked = ("bipartite" in next(iter(x.nodes.values()), ()) for x in _graphs(layers))
    if options["bipartite"] is None and any(is_marked):
        remark(
            "The nodes have the attribute 'bipartite', but were fitted as one mode, so blocks may "
            "only tell the modes apart. Pass bipartite=True, or bipartite=False if you mean this."
        )
    if not network.n_ties:  # That has a message of its own.
        return data
    source = Source(_graphs(layers), data.nodes, alignment.places, alignment.size, second)
    source = replace(source, everyone=alignment.everyone)
    if isinstance(G, Periods):
        timeline = Timeline(network, G.positions)
        source, network = _by_row(source, timeline, grid), timeline.stacked
    coding, design = read_covariates(options["covariates"], source)
    given = options["pair_covariates"]
    if all(layer.listed is not None for layer in layers) and isinstance(G, Periods | PairTable):
        given = with_columns(given, G.graphs if isinstance(G, Periods) else G)
    labels, network = read_pair_covariates(given, source, network, names)
    about_pair_graphs(given, labels)
    data = replace(data, coding=coding, terms=labels, remarks=tuple(dict.fromkeys(said)))
    if not isinstance(G, Periods):
        return replace(data, network=replace(network, covariates=design))
    timeline = replace(timeline, covariates=design, terms=tuple(r.terms for r in network.relations))
    return replace(data, network=timeline.pooled, timeline=timeline)


def _layers(
    G: Any, reading: Reading, earlier: Observations | None
) -> tuple[dict[Hashable, list[Layer]], list[Layer]]:
    """Each relation's replicates, and all the layers in the order in which G has them."""

    def read(item: Any) -> list[Layer]:
        return read_layers(item, reading.relation, reading.weight is not None, reading.rectangular)

    if not isinstance(G, Periods):
        layers = read(G)
        if reading.replicates:
            return {None: layers}, layers
        if earlier is not None:
            names = (earlier.names[earlier.relation_index(x.name)] for x in layers)
            layers = [replace(x, name=name) for x, name in zip(layers, names, strict=True)]
        return {x.name: [x] for x in layers}, layers

    grid: dict[Hashable, list[Layer]] = {}
    layers, nothing = [], np.empty((2, 0), int)
    for t, (period, item) in enumerate(G.graphs.items()):
        # A graph without edges has no relations to be split into.
        for layer in (x for x in read(item) if reading.relation is None or x.name is not None):
            if layer.name not in grid:
                grid[layer.name] = [Layer(x, (), nothing, None, np.empty(0)) for x in G.graphs]
            grid[layer.name][t] = replace(layer, name=period)
            layers += [grid[layer.name][t]] * bool(layer.nodes)
    if not layers:
        raise ValueError("No period has any edges to learn from. Check how they were read.")
    if None in grid and len(grid) > 1:
        raise ValueError(
            "Some periods have named relations and some do not. Give all the same form."
        )
    return grid, layers


def _missing_before(earlier: Observations | None, name: Hashable, alignment: Alignment) -> Array:
    """The pairs that an earlier fit did not observe, in today's rows."""
    ends = []
    if earlier is not None:
        pairs = earlier.network.relations[earlier.relation_index(name)].missing[:2].T.tolist()
        named = ((earlier.nodes[p], earlier.nodes[q]) for p, q in pairs)
        ends = [node for u, v in named if u in alignment and v in alignment for node in (u, v)]
    return alignment.rows(ends).reshape(-1, 2).T


def _direction(
    measured: Sequence[Measurement], earlier: Observations | None, name: Hashable, kind: str
) -> bool:
    """Whether a relation is directed. A matrix may be symmetric by chance."""
    tied = [one for one in measured if one.usable.any()] or measured
    directed = any(one.is_directed() for one in tied)
    if earlier is not None:
        directed = earlier.network.relations[earlier.relation_index(name)].directed
    for one in tied:
        if (directed and one.layer.directed is None) or one.is_directed() == directed:
            continue
        if earlier is not None:
            raise ValueError(
                f"The fitted graph{one.layer.where} was {'' if directed else 'un'}directed, and G "
                "is not. Pass it in the form that was fitted."
            )
        other = ", or leave replicates= out to give each its own B" * (kind != "periods")
        raise ValueError(
            f"{'Replicates' if other else 'Periods'} share one B, so they must be all directed or "
            f"all undirected. Convert them with to_directed(){other}."
        )
    return directed


def _graphs(layers: Sequence[Layer]) -> list[Any]:
    return list(dict.fromkeys(layer.graph for layer in layers if layer.graph is not None))


def _by_row(source: Source, timeline: Timeline, grid: Mapping[Hashable, list[Layer]]) -> Source:
    """The source of the stacked rows, which knows each period's own graphs and order of nodes."""
    source, periods = source.take(timeline.rows[0]), {}
    for t, layers in enumerate(zip(*grid.values(), strict=True)):
        if len(rows := timeline.rows_in(t)):
            own = {x: i for i, x in enumerate(dict.fromkeys(chain(*map(own_order, layers))))}
            part = source.take(rows)
            places = np.array([own[node] for node in part.nodes])
            part = replace(part, graphs=_graphs(layers), places=places, size=len(own))
            periods[layers[0].name] = rows, part
    return replace(source, periods=periods)


def _family(family: Any) -> Distribution:
    if isinstance(family, type):
        raise TypeError(f"family is a class. Pass an instance: {family.__name__}().")
    if isinstance(family, Family):
        return family if isinstance(family, Distribution) else Custom(family)
    other = ", or an object with a log_density(values, B) method"
    return FAMILIES[checks.choice("family", family, list(FAMILIES), other)]()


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

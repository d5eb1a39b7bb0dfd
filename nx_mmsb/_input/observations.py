"""Assemble the network that the engines fit, and remember how it was read."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._input.columns import Source
from nx_mmsb._input.covariates.coding import Coding
from nx_mmsb._input.covariates.of_nodes import read_covariates
from nx_mmsb._input.covariates.of_pairs import TermLabel, read_pair_covariates
from nx_mmsb._input.graphs import remarks, two_modes
from nx_mmsb._input.graphs.alignment import Alignment
from nx_mmsb._input.graphs.layers import Layer, graphs_in, read_layers
from nx_mmsb._input.graphs.measurements import Measurement, as_replicates
from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.parameters.families import FAMILIES, Family
from nx_mmsb._types import Array, Node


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

    @property
    def nodes_as_given(self) -> Sequence[Node]:
        return (
            self.nodes if self.order is None else [self.nodes[row] for row in self.order.tolist()]
        )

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


def observe(G: Any, reading: Reading, options: Mapping[str, Any]) -> Observations:
    """`options` are those of `fit`."""
    family = options["family"]
    bipartite = options["bipartite"]
    reading = replace(reading, rectangular=two_modes.is_flag(bipartite, True))
    layers = read_layers(G, reading.relation, reading.weight is not None, reading.rectangular)
    alignment = Alignment(layers, options["nodelist"])
    second = two_modes.read_modes(bipartite, layers, alignment)
    unseen = alignment.missing_by_layer(options["missing"], layers)
    measured = [Measurement(layer, alignment, unseen[i], second) for i, layer in enumerate(layers)]
    directed = [one.is_directed() for one in measured]
    # One of the matrices may be symmetric by chance.
    if reading.replicates and any(directed) and second is None:
        directed = [layer.directed is not False for layer in layers]
    names = [None] if reading.replicates else [layer.name for layer in layers]
    families = [_family(item) for item in checks.by_relation("family", family, names, "bernoulli")]
    data = _assemble(alignment, measured, directed, reading, names, families)
    remarks.about_nodes(data.nodes)
    weights = checks.by_relation("weight", reading.weight, [x.name for x in layers], None)
    said: list[str] = []
    for j, relation in enumerate(data.network.relations):
        own = slice(None) if reading.replicates else slice(j, j + 1)
        said += remarks.about_weights(layers[own], weights[own], relation, reading.relation)
    said = said[:1]  # One relation speaks for all.
    if bipartite is None and two_modes.looks_two_mode(layers):
        said.append(
            "The nodes have the attribute 'bipartite', but were fitted as one mode, so blocks may "
            "only tell the modes apart. Pass bipartite=True, or bipartite=False if you mean this."
        )
    data = replace(data, remarks=tuple(said))
    if not data.network.n_ties:  # That has a message of its own.
        return data
    source = Source(graphs_in(G), data.nodes, alignment.places, alignment.size, second)
    coding, design = read_covariates(options["covariates"], source)
    terms, network = read_pair_covariates(options["pair_covariates"], source, data.network, names)
    return replace(data, network=replace(network, covariates=design), coding=coding, terms=terms)


def observe_periods(
    snapshots: Mapping[Hashable, Any], reading: Reading, options: Mapping[str, Any]
) -> Observations:
    """The periods pooled, so that each is a replicate of every relation."""
    found = {
        period: read_layers(G, reading.relation, reading.weight is not None)
        for period, G in snapshots.items()
    }
    if reading.relation is not None:  # A graph without edges has no relations to be split into.
        found = {
            period: [x for x in layers if x.name is not None] for period, layers in found.items()
        }
    everything = [replace(x, name=period) for period, layers in found.items() for x in layers]
    if not any(len(layer.nodes) for layer in everything):
        raise ValueError("No period has any edges to learn from. Check how they were read.")
    alignment = Alignment(
        sorted(everything, key=lambda layer: not layer.nodes), options["nodelist"], "periods"
    )
    names = list(dict.fromkeys(layer.name for layers in found.values() for layer in layers))
    if None in names and len(names) > 1:
        raise ValueError(
            "Some periods have named relations and some do not. Give all the same form."
        )
    families = [
        _family(x) for x in checks.by_relation("family", options["family"], names, "bernoulli")
    ]
    weights = checks.by_relation("weight", reading.weight, names, None)
    unseen = alignment.missing_by_layer(
        options["missing"], [Layer(x, (), np.empty((2, 0), int), None, None) for x in found]
    )

    relations: list[Relation] = []
    said: list[str] = []
    for name, family, weight in zip(names, families, weights, strict=True):
        measured = []
        for (period, layers), gaps in zip(found.items(), unseen, strict=True):
            absent = Layer(name, (), np.empty((2, 0), int), None, np.empty(0))
            layer = next((layer for layer in layers if layer.name == name), absent)
            measured.append(Measurement(replace(layer, name=period), alignment, gaps))
        tied = [one for one in measured if one.usable.any()]
        directed = any(one.is_directed() for one in tied)
        if directed and any(one.layer.directed is False for one in tied):
            raise ValueError(
                "Some periods are directed and some are not. Convert them with to_directed()."
            )
        relations.append(
            as_replicates(
                [one.relation(directed, weight, family, reading.relation) for one in measured]
            )
        )
        said += remarks.about_weights(
            [x.layer for x in tied], [weight] * len(tied), relations[-1], reading.relation
        )
    remarks.about_nodes(alignment.nodes)
    data = Observations(alignment.nodes, tuple(names), Network(tuple(relations)), reading, 0)
    return replace(data, remarks=tuple(said[:1]), order=alignment.order)


def observe_again(
    G: Any, missing: Any, earlier: Observations, families: Sequence[Family]
) -> Observations:
    """Read G as the earlier graphs were read. It may have fewer relations, but no others."""
    reading, second = earlier.reading, earlier.network.second
    layers = read_layers(G, reading.relation, reading.weight is not None, reading.rectangular)
    alignment = Alignment(layers, None)
    if second is not None:
        second = two_modes.modes_again(
            layers, alignment, dict(zip(earlier.nodes, second.tolist(), strict=True))
        )
    js = [earlier.relation_index(None if reading.replicates else layer.name) for layer in layers]
    measured, directed = [], [earlier.network.relations[j].directed for j in js]
    for i, unseen in enumerate(alignment.missing_by_layer(missing, layers)):
        pairs = earlier.network.relations[js[i]].missing[:2].T.tolist()
        gaps = [(earlier.nodes[p], earlier.nodes[q]) for p, q in pairs]
        ends = [node for u, v in gaps if u in alignment and v in alignment for node in (u, v)]
        unseen = np.hstack([unseen, alignment.rows(ends).reshape(-1, 2).T])
        layer = layers[i] if reading.replicates else replace(layers[i], name=earlier.names[js[i]])
        measured.append(Measurement(layer, alignment, unseen, second))
        if measured[i].is_directed() != directed[i] and not (
            directed[i] and layer.directed is None
        ):
            raise ValueError(
                f"The fitted graph{layer.where} was {'' if directed[i] else 'un'}directed, and G "
                "is not. Pass it in the form that was fitted."
            )
    if isinstance(reading.weight, Mapping):
        weights = {one.layer.name: reading.weight.get(one.layer.name) for one in measured}
        reading = replace(reading, weight=weights)
    js = js[:1] if reading.replicates else js
    names = [earlier.names[j] for j in js]
    return _assemble(alignment, measured, directed, reading, names, [families[j] for j in js])


def _assemble(
    alignment: Alignment,
    measured: Sequence[Measurement],
    directed: Sequence[bool],
    reading: Reading,
    names: Sequence[Hashable],
    families: Sequence[Family],
) -> Observations:
    weights = checks.by_relation("weight", reading.weight, [x.layer.name for x in measured], None)
    relations = [
        one.relation(
            directed[i], weights[i], families[0 if reading.replicates else i], reading.relation
        )
        for i, one in enumerate(measured)
    ]
    network = Network((as_replicates(relations),) if reading.replicates else tuple(relations))
    loops = sum(one.self_loops for one in measured)
    return Observations(
        alignment.nodes, tuple(names), network, reading, loops, order=alignment.order
    )


def _family(family: Any) -> Family:
    if isinstance(family, type):
        raise TypeError(f"family is a class. Pass an instance: {family.__name__}().")
    if isinstance(family, Family):
        return family
    other = ", or an object with a log_density(values, B) method"
    return FAMILIES[checks.choice("family", family, list(FAMILIES), other)]()

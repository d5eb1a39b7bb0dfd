"""Assemble the network that the engines fit, and remember how it was read."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._input.alignment import Alignment
from nx_mmsb._input.covariates import Coding, Source, read_covariates
from nx_mmsb._input.layers import graphs_in, read_layers
from nx_mmsb._input.measurements import Measurement, as_replicates
from nx_mmsb._input.pair_covariates import TermLabel, read_pair_covariates
from nx_mmsb._model.families import FAMILIES, Family
from nx_mmsb._model.network import Network
from nx_mmsb._types import Node


@dataclass(frozen=True)
class Reading:
    """How graphs are read; kept so that a grown graph can be read in the same way."""

    weight: Any = None  # An attribute, or a mapping from relations to attributes.
    relation: Hashable = None
    replicates: bool = False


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
    layers = read_layers(G, reading.relation, with_data=reading.weight is not None)
    alignment = Alignment(layers, options["nodelist"])
    unseen = alignment.missing_by_layer(options["missing"], layers)
    measured = [Measurement(layer, alignment, unseen[i]) for i, layer in enumerate(layers)]
    directed = [one.is_directed() for one in measured]
    if reading.replicates and any(directed):  # One of the matrices may be symmetric by chance.
        directed = [layer.directed is not False for layer in layers]
    names = [None] if reading.replicates else [layer.name for layer in layers]
    families = [_family(item) for item in checks.by_relation("family", family, names, "bernoulli")]
    data = _assemble(alignment, measured, directed, reading, names, families)
    if not data.network.n_ties:  # That has a message of its own.
        return data
    source = Source(graphs_in(G), data.nodes, alignment.places, alignment.size)
    coding, design = read_covariates(options["covariates"], source)
    terms, network = read_pair_covariates(options["pair_covariates"], source, data.network, names)
    return replace(data, network=replace(network, covariates=design), coding=coding, terms=terms)


def observe_again(
    G: Any, missing: Any, earlier: Observations, families: Sequence[Family]
) -> Observations:
    """Read G as the earlier graphs were read. It may have fewer relations, but no others."""
    reading = earlier.reading
    layers = read_layers(G, reading.relation, with_data=reading.weight is not None)
    alignment = Alignment(layers, None)
    js = [earlier.relation_index(None if reading.replicates else layer.name) for layer in layers]
    measured, directed = [], [earlier.network.relations[j].directed for j in js]
    for i, unseen in enumerate(alignment.missing_by_layer(missing, layers)):
        pairs = earlier.network.relations[js[i]].missing[:2].T.tolist()
        gaps = [(earlier.nodes[p], earlier.nodes[q]) for p, q in pairs]
        ends = [node for u, v in gaps if u in alignment and v in alignment for node in (u, v)]
        unseen = np.hstack([unseen, alignment.rows(ends).reshape(-1, 2).T])
        layer = layers[i] if reading.replicates else replace(layers[i], name=earlier.names[js[i]])
        measured.append(Measurement(layer, alignment, unseen))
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
    return Observations(alignment.nodes, tuple(names), network, reading, loops)


def _family(family: Any) -> Family:
    if isinstance(family, type):
        raise TypeError(f"family is a class. Pass an instance: {family.__name__}().")
    if isinstance(family, Family):
        return family
    other = ", or an object with a log_density(values, B) method"
    return FAMILIES[checks.choice("family", family, list(FAMILIES), other)]()

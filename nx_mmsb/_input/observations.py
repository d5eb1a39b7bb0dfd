"""Align layers on their nodes, and assemble the network that the engines fit."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._inference.families import FAMILIES, Family
from nx_mmsb._inference.network import Network, Relation
from nx_mmsb._input import checks, values
from nx_mmsb._input.layers import Layer, read_layers
from nx_mmsb._types import Array, Node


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


def observe(G: Any, reading: Reading, family: Any, missing: Any, nodelist: Any) -> Observations:
    layers = read_layers(G, reading.relation, with_data=reading.weight is not None)
    return _assemble(layers, reading, family, missing, nodelist)


def observe_again(G: Any, earlier: Observations, families: Sequence[Family]) -> Observations:
    """Read G as the earlier graphs were read. It may have fewer relations, but no others."""
    reading, layers, family = earlier.reading, [], {}
    for layer in read_layers(G, reading.relation, with_data=reading.weight is not None):
        j = earlier.relation_index(None if reading.replicates else layer.name)
        directed = earlier.network.relations[j].directed
        if layer.directed is None and (directed or not _is_asymmetric(layer)):
            layer = replace(layer, directed=directed or None)
        elif layer.directed != directed:
            raise ValueError(
                f"The fitted graph{layer.where} was {'' if directed else 'un'}directed, and G is "
                "not. Convert it with to_directed() or to_undirected()."
            )
        family[earlier.names[j]] = families[j]
        layers.append(layer if reading.replicates else replace(layer, name=earlier.names[j]))
    if isinstance(reading.weight, Mapping):
        weights = {layer.name: reading.weight.get(layer.name) for layer in layers}
        reading = replace(reading, weight=weights)
    return _assemble(layers, reading, family, None, None)


def _assemble(
    layers: Sequence[Layer], reading: Reading, family: Any, missing: Any, nodelist: Any
) -> Observations:
    _refuse_disjoint(layers)
    nodes = _node_order(layers, nodelist)
    index = {node: row for row, node in enumerate(nodes)}
    layer_names = [layer.name for layer in layers]
    names = [None] if reading.replicates else layer_names
    families = [_family(item) for item in checks.by_relation("family", family, names, "bernoulli")]
    weights = checks.by_relation("weight", reading.weight, layer_names, None)
    if isinstance(missing, Mapping) and not isinstance(missing, nx.reportviews.OutEdgeView):
        gaps = checks.by_relation("missing", missing, layer_names, None)
        unseen = [_missing_pairs(pairs, index) for pairs in gaps]
    else:
        unseen = [_missing_pairs(missing, index)] * len(layers)

    read = [
        _measure(layer, index, weight, families[0 if reading.replicates else i], pairs, reading)
        for i, (layer, weight, pairs) in enumerate(zip(layers, weights, unseen, strict=True))
    ]
    relations = [relation for relation, _ in read]
    if reading.replicates:
        relations = [_as_replicates(relations)]
    loops = sum(loops for _, loops in read)
    return Observations(nodes, tuple(names), Network(tuple(relations)), reading, loops)


def _family(family: Any) -> Family:
    if isinstance(family, type):
        raise TypeError(f"family is a class. Pass an instance: {family.__name__}().")
    if isinstance(family, Family):
        return family
    other = ", or an object with a log_density(values, B) method"
    return FAMILIES[checks.choice("family", family, list(FAMILIES), other)]()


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


def _node_order(layers: Sequence[Layer], nodelist: Any) -> tuple[Node, ...]:
    everyone = dict.fromkeys(chain.from_iterable(layer.nodes for layer in layers), 0)
    if nodelist is None:
        return tuple(everyone)
    if isinstance(nodelist, str) or not hasattr(nodelist, "__iter__"):
        raise TypeError(f"nodelist must be a list of nodes; received {nodelist!r}.")
    wanted, own = list(nodelist), list(everyone)
    rows = checks.rows_of("nodelist", wanted, {node: row for row, node in enumerate(own)})
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"nodelist has {own[np.bincount(rows).argmax()]!r} twice. List it once.")
    return tuple(own[row] for row in rows)


def _missing_pairs(missing: Any, index: Mapping[Node, int]) -> Array:
    """The rows of unobserved pairs, from a list, a graph's edges, or an n×n mask."""
    if missing is None:
        return np.empty((2, 0), np.int32)
    if sparse.issparse(missing) or getattr(missing, "dtype", None) == np.bool_:
        if missing.shape != (len(index), len(index)):
            raise ValueError(
                f"A mask for missing= must have shape {(len(index), len(index))}; received "
                f"{missing.shape}. Or pass a list of pairs."
            )
        return np.array(missing.nonzero(), np.int32)
    pairs = missing.edges() if isinstance(missing, nx.Graph) else missing
    return checks.pairs_of("missing", pairs, index)


def _measure(
    layer: Layer,
    index: Mapping[Node, int],
    weight: Hashable,
    family: Family,
    unseen: Array,
    reading: Reading,
) -> tuple[Relation, int]:
    """One layer as a relation, and the number of self-loops left out of it."""
    n = len(index)
    row = np.fromiter((index.get(node, -1) for node in layer.nodes), np.int32, len(layer.nodes))
    present = np.zeros(n, bool)
    present[row[row >= 0]] = True
    ends = row[layer.ends]
    inside, loop = ends.min(axis=0, initial=n) >= 0, ends[0] == ends[1]
    unseen = unseen[:, (unseen[0] != unseen[1]) & present[unseen].all(axis=0)]

    directed = _is_asymmetric(layer) if layer.directed is None else layer.directed
    keys, gaps = _keys(ends, n, directed), np.unique(_keys(unseen, n, directed))
    usable = inside & ~loop & ~np.isin(keys, gaps)
    if isinstance(layer.data, np.ndarray):
        loop &= layer.data != 0
        usable &= directed | (ends[0] < ends[1])
    kept = np.flatnonzero(usable)
    observed = values.edge_values(layer, kept, weight, family)
    keys, observed = values.combine_parallel(keys[kept], observed, family, layer)
    keys, observed = keys[observed != 0], observed[observed != 0]

    relation = Relation(directed, family, _pairs(keys, n), observed, _pairs(gaps, n), present[None])
    if weight is None and len(keys) == relation.observed_pairs > 0 and np.ptp(observed) == 0:
        values.refuse_unused_weights(layer, reading.relation)
    return relation, int((loop & inside).sum())


def _is_asymmetric(layer: Layer) -> bool:
    """Whether a matrix differs from its transpose by more than rounding."""
    n = len(layer.nodes)
    entries = np.nan_to_num(np.asarray(layer.data), nan=1.0, posinf=1.0, neginf=1.0)
    matrix = sparse.csr_array((entries, tuple(layer.ends)), shape=(n, n))
    transpose = matrix.T.tocsr()
    matrix.eliminate_zeros()
    transpose.eliminate_zeros()
    return not (
        np.array_equal(matrix.indptr, transpose.indptr)
        and np.array_equal(matrix.indices, transpose.indices)
        and np.allclose(matrix.data, transpose.data, rtol=1e-9, atol=0)
    )


def _keys(ends: Array, n: int, directed: bool) -> Array:
    first, second = ends if directed else (np.minimum(*ends), np.maximum(*ends))
    return first.astype(np.int64) * n + second


def _pairs(keys: Array, n: int) -> Array:
    pairs = np.zeros((3, len(keys)), np.int32)
    pairs[0], pairs[1] = np.divmod(keys, max(n, 1))
    return pairs


def _as_replicates(measurements: Sequence[Relation]) -> Relation:
    first = measurements[0]
    if any(other.directed != first.directed for other in measurements):
        raise ValueError(
            "Replicates share one B, so they must be all directed or all undirected. Convert them "
            "with to_directed(), or leave replicates= out to give each its own B."
        )

    def stacked(lists: Sequence[Array]) -> Array:
        return np.hstack([np.vstack([pairs[:2], pairs[2] + i]) for i, pairs in enumerate(lists)])

    return Relation(
        first.directed,
        first.family,
        stacked([one.ties for one in measurements]),
        np.concatenate([one.values for one in measurements]),
        stacked([one.missing for one in measurements]),
        np.vstack([one.present for one in measurements]),
    )

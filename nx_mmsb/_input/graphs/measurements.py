"""Turn one layer into a relation, with one checked value for each pair, and stack replicates."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from nx_mmsb._input.graphs.alignment import Alignment
from nx_mmsb._input.graphs.layers import Layer, edge_attribute
from nx_mmsb._model import Relation
from nx_mmsb._model.parameters.families import Distribution
from nx_mmsb._types import Array
from nx_mmsb._warnings import warn

#: Squares of larger values overflow the sparse engine's single precision.
LARGEST = 1e15
#: Edge attributes that file formats add, and that are never weights.
BOOKKEEPING = {"id", "key", "networkx_key", "label"}


class Measurement:
    """A layer's edges in aligned rows, less its self-loops and the nodes left out."""

    def __init__(
        self, layer: Layer, alignment: Alignment, unseen: Array, second: Array | None = None
    ) -> None:
        self.layer, self.n = layer, len(alignment.nodes)
        rows = alignment.rows(layer.nodes)
        self.present = np.zeros(self.n, bool)
        self.present[rows[rows >= 0]] = True
        if layer.listed is not None:
            lacks = np.ones((len(rows),) * 2, bool)
            lacks[tuple(layer.listed)] = False
            lacks &= lacks.T | (bool(layer.directed) and second is None)
            lacking = rows[np.array(np.nonzero(lacks))]
            unseen = np.hstack([unseen, lacking[:, (lacking >= 0).all(axis=0)]])
        self.unseen = unseen[:, (unseen[0] != unseen[1]) & self.present[unseen].all(axis=0)]
        self.ends = rows[layer.ends]
        counted = (self.ends >= 0).all(axis=0)
        if isinstance(layer.data, np.ndarray):
            counted &= layer.data != 0
        loops = self.ends[0] == self.ends[1]
        self.self_loops, self.usable = int((counted & loops).sum()), counted & ~loops
        self.second = second
        if second is not None:
            self._orient(second)

    def _orient(self, second: Array) -> None:
        """Make every edge and every unobserved pair run from the first mode to the second."""
        from_second, to_second = second[self.ends]
        if (within := self.usable & (from_second == to_second)).any():
            edge = self.layer.edge(within.argmax())
            raise ValueError(
                f"The edge {edge!r}{self.layer.where} joins two nodes of one mode, as "
                f"{within.sum()} do in all. Remove such edges, or check bipartite=. If both modes "
                "use the same numbers, rename one before you make the graph, as with a prefix."
            )
        if self.layer.directed is None and not self._is_asymmetric():
            self.usable &= to_second  # A symmetric matrix lists each edge twice.
        is_both_ways = (self.usable & from_second).any() and (self.usable & to_second).any()
        if is_both_ways and self.layer.directed is not False:
            raise ValueError(
                f"The edges{self.layer.where} run in both directions between the modes, and a "
                "two-mode tie has none. Use to_undirected(), or pass the two directions as two "
                "relations."
            )
        self.ends = np.where(from_second, self.ends[::-1], self.ends)
        self.unseen = self.unseen[:, second[self.unseen[0]] != second[self.unseen[1]]]
        self.unseen = np.where(second[self.unseen[0]], self.unseen[::-1], self.unseen)

    def is_directed(self) -> bool:
        """A matrix is, if its observed pairs differ from their reverses by more than rounding."""
        if self.second is not None:
            return True
        return self._is_asymmetric() if self.layer.directed is None else self.layer.directed

    def _is_asymmetric(self) -> bool:
        kept = self.usable & ~np.isin(self._keys(self.ends, False), self._keys(self.unseen, False))
        entries = (np.asarray(self.layer.data)[kept], tuple(self.ends[:, kept]))
        matrix = sparse.csr_array(entries, shape=(self.n, self.n))
        transpose = matrix.T.tocsr()
        # An entry that is near 0 through cancellation keeps the error of a typical one.
        if not np.array_equal(matrix.indptr, transpose.indptr):
            return True
        sizes, precision = np.abs(matrix.data[np.isfinite(matrix.data)]), self.layer.precision
        typical = np.median(sizes) if len(sizes) else 0
        if typical and sizes.std() < 10 * precision * typical:  # So far from 0, any two are near.
            precision /= 1000
        is_close = np.allclose(matrix.data, transpose.data, precision, precision * typical, True)
        return not (is_close and np.array_equal(matrix.indices, transpose.indices))

    def relation(
        self, directed: bool, weight: Hashable, family: Distribution, splitter: Hashable
    ) -> Relation:
        """`splitter` is the edge attribute that names relations, and so is no weight."""
        layer = self.layer
        keys, gaps = self._keys(self.ends, directed), np.unique(self._keys(self.unseen, directed))
        usable = self.usable & ~np.isin(keys, gaps)
        if layer.directed is None and not directed:
            usable &= self.ends[0] < self.ends[1]
        kept = np.flatnonzero(usable)
        observed = edge_values(layer, kept, weight, family)
        keys, observed = combine_parallel(keys[kept], observed, family, layer)
        ties, observed = self._pairs(keys[observed != 0]), observed[observed != 0]

        if (observed == 1).all():  # Then they need take no memory.
            observed = np.broadcast_to(1.0, len(observed))
        data = ties, observed, self._pairs(gaps), self.present[None]
        relation = Relation(directed, family, *data, second=self.second)
        if weight is None and len(observed) == relation.observed_pairs > 0 == np.ptp(observed):
            refuse_unused_weights(layer, splitter)
        return relation

    def _keys(self, ends: Array, directed: bool) -> Array:
        first, second = ends if directed else (np.minimum(*ends), np.maximum(*ends))
        return first.astype(np.int64) * self.n + second

    def _pairs(self, keys: Array) -> Array:
        pairs = np.zeros((3, len(keys)), np.int32)
        pairs[0], pairs[1] = np.divmod(keys, max(self.n, 1))
        return pairs


def as_replicates(measurements: Sequence[Relation]) -> Relation:
    first = measurements[0]
    if len(measurements) == 1:
        return first

    def stacked(lists: Sequence[Array]) -> Array:
        return np.hstack([np.vstack([pairs[:2], pairs[2] + i]) for i, pairs in enumerate(lists)])

    ties = stacked([one.ties for one in measurements])
    missing = stacked([one.missing for one in measurements])
    values = np.concatenate([one.values for one in measurements])
    present = np.vstack([one.present for one in measurements])
    return replace(first, ties=ties, values=values, missing=missing, present=present)


def as_number(value: Any) -> float:
    """A weight as readers and pandas leave it, or NaN if it is not a number."""
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return float(value.strip().lower() == "true")
    if isinstance(value, complex | np.complexfloating) or (isinstance(value, str) and "_" in value):
        return np.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def edge_values(layer: Layer, kept: Array, weight: Hashable, family: Distribution) -> Array:
    """The values of the `kept` edges. The others, which are not fitted, may hold anything."""
    raw: Any
    if isinstance(layer.data, np.ndarray):
        raw, values = layer.data, layer.data[kept]
    elif weight is None:
        return np.ones(len(kept))
    else:
        raw = edge_attribute(layer, "weight", weight)
        values = np.array([as_number(raw[e]) for e in kept.tolist()], dtype=float)

    def refuse(bad: Array, problem: str) -> None:
        if bad.any():
            e = kept[bad.argmax()]
            value = raw[e].item() if isinstance(raw[e], np.generic) else raw[e]
            more = f" ({bad.sum()} edges are like this)" if bad.sum() > 1 else ""
            raise ValueError(
                f"The edge {layer.edge(e)!r}{layer.where} has the weight {value!r}{more}{problem}"
            )

    refuse(
        ~np.isfinite(values),
        ", which is not a finite number. Correct it (1.5 with a point, 0 for no tie), or list "
        "the pair in missing= if it was not observed.",
    )
    refuse(np.abs(values) > LARGEST, f", which is beyond ±{LARGEST:g}. Rescale the weights.")
    if family.has_ties:
        refuse(
            values < 0,
            f", but the {family.name} family cannot be negative. Use family='normal', or "
            "make the negative ties a relation of their own.",
        )
    if family.is_binary and weight is None:
        if not np.isin(values, (0, 1)).all():
            warn(
                f"The matrix or table{layer.where} has entries other than 0 and 1, and each counts "
                "as one tie. To use the values, pass weight=True for confidences, or "
                "family='poisson' or 'normal'. To say that you mean ties, pass those != 0."
            )
        return (values != 0).astype(float)
    if family.is_binary:
        refuse(
            values > 1,
            ", but a Bernoulli weight is a confidence in [0, 1]. Use family='poisson' for counts "
            "of independent events, 'negative_binomial' for bursty counts and other amounts, or "
            "'normal' for signed values. Or leave weight= out.",
        )
    return values


def combine_parallel(
    keys: Array, values: Array, family: Distribution, layer: Layer
) -> tuple[Array, Array]:
    """One value for each key, sorted: the largest for a Bernoulli, the sum for counts."""
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    if len(starts) == len(keys):
        return keys, values
    if not family.has_ties:
        raise ValueError(
            f"The graph{layer.where} has {len(keys) - len(starts)} parallel edges, and the "
            f"{family.name} family needs one value for a pair. Add or average them "
            "yourself, or tell them apart with relation=."
        )
    combine = np.add if family.is_count else np.maximum
    return keys[starts], combine.reduceat(values, starts)


def numeric_attributes(edges: Sequence[Mapping[Any, Any]], used: set[Hashable]) -> list[Any]:
    """The attributes that hold a number on every edge, and not always the same."""
    names = edges[0].keys() - BOOKKEEPING - used if edges else set()
    own = (name for name in names if not str(name).startswith("mmsb_"))
    found = {name: np.array([as_number(data.get(name)) for data in edges]) for name in own}
    varied = (name for name, x in found.items() if np.isfinite(x).all() and np.ptp(x) > 0)
    return sorted(varied, key=lambda name: (name != "weight", str(name)))


def refuse_unused_weights(layer: Layer, relation: Hashable) -> None:
    """For a layer in which every pair is tied alike: object if the edges carry weights."""
    if isinstance(layer.data, np.ndarray):
        unused = [True] if np.ptp(layer.data[layer.ends[0] != layer.ends[1]]) > 0 else []
    else:
        assert layer.graph is not None
        edges = layer.data or [data for *_, data in layer.graph.edges(data=True)]
        unused = numeric_attributes(edges, {relation})
    if unused:
        raise ValueError(
            f"Every pair{layer.where} has an edge, so without its weights there is nothing to "
            f"learn. Pass weight={unused[0]!r}, with family='poisson' for counts or 'normal' for "
            "other values."
        )

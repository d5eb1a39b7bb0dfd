"""Turn the edges of one layer into ties: one checked value for each pair."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from nx_mmsb._input.graphs.layers import Layer, edge_attribute
from nx_mmsb._model.parameters.families import Bernoulli, Counts, Family, counts_ties, family_name
from nx_mmsb._types import Array
from nx_mmsb._warnings import InputWarning, warn

#: Squares of larger values overflow the sparse engine's single precision.
LARGEST = 1e15
#: Edge attributes that file formats add, and that are never weights.
BOOKKEEPING = {"id", "key", "networkx_key", "label"}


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


def edge_values(layer: Layer, kept: Array, weight: Hashable, family: Family) -> Array:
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
            edge = tuple(layer.nodes[end] for end in layer.ends[:, e])
            value = raw[e].item() if isinstance(raw[e], np.generic) else raw[e]
            more = f" ({bad.sum()} edges are like this)" if bad.sum() > 1 else ""
            raise ValueError(
                f"The edge {edge!r}{layer.where} has the weight {value!r}{more}{problem}"
            )

    refuse(
        ~np.isfinite(values),
        ", which is not a finite number. Correct it (1.5 with a point, 0 for no tie), or list "
        "the pair in missing= if it was not observed.",
    )
    refuse(np.abs(values) > LARGEST, f", which is beyond ±{LARGEST:g}. Rescale the weights.")
    if counts_ties(family):
        refuse(
            values < 0,
            f", but the {family_name(family)} family cannot be negative. Use family='normal', or "
            "make the negative ties a relation of their own.",
        )
    if isinstance(family, Bernoulli) and weight is None:
        if not np.isin(values, (0, 1)).all():
            warn(
                f"The matrix{layer.where} has entries other than 0 and 1, and each counts as one "
                "tie. To use the values, pass weight=True for confidences, or family='poisson' or "
                "'normal'. To say that you mean ties, pass G != 0.",
                InputWarning,
            )
        return (values != 0).astype(float)
    if isinstance(family, Bernoulli):
        refuse(
            values > 1,
            ", but a Bernoulli weight is a confidence in [0, 1]. Use family='poisson' for counts "
            "of independent events, 'negative_binomial' for bursty counts and other amounts, or "
            "'normal' for signed values. Or leave weight= out.",
        )
    return values


def combine_parallel(
    keys: Array, values: Array, family: Family, layer: Layer
) -> tuple[Array, Array]:
    """One value for each key, sorted: the largest for a Bernoulli, the sum for counts."""
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    if len(starts) == len(keys):
        return keys, values
    if not counts_ties(family):
        raise ValueError(
            f"The graph{layer.where} has {len(keys) - len(starts)} parallel edges, and the "
            f"{family_name(family)} family needs one value for a pair. Add or average them "
            "yourself, or tell them apart with relation=."
        )
    combine = np.add if isinstance(family, Counts) else np.maximum
    return keys[starts], combine.reduceat(values, starts)


def numeric_attributes(edges: Sequence[Mapping[Any, Any]], relation: Hashable) -> list[Any]:
    """The attributes that hold a number on every edge, and not always the same."""
    names = sorted(
        edges[0].keys() - BOOKKEEPING - {relation} if edges else [],
        key=lambda x: (x != "weight", str(x)),
    )
    found = {name: np.array([as_number(data.get(name)) for data in edges]) for name in names}
    return [
        name
        for name, values in found.items()
        if np.isfinite(values).all() and np.ptp(values) > 0 and not str(name).startswith("mmsb_")
    ]


def refuse_unused_weights(layer: Layer, relation: Hashable) -> None:
    """For a layer in which every pair is tied alike: object if the edges carry weights."""
    if isinstance(layer.data, np.ndarray):
        unused = [True] if np.ptp(layer.data[layer.ends[0] != layer.ends[1]]) > 0 else []
    else:
        edges = layer.data or [
            data for *_, data in (layer.graph.edges(data=True) if layer.graph else [])
        ]
        unused = numeric_attributes(edges, relation)
    if unused:
        raise ValueError(
            f"Every pair{layer.where} has an edge, so without its weights there is nothing to "
            f"learn. Pass weight={unused[0]!r}, with family='poisson' for counts or 'normal' for "
            "other values."
        )

"""The fit as tables. In that of the blocks, each node is counted in its top block."""

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np

from nx_mmsb._model import Predictor, modes
from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.prediction.predictor import HUB_CEILING, HighPairs
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array, DataFrame


def pandas(caller: str = "to_pandas") -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError(f"{caller} needs pandas. Install it: pip install pandas") from None
    return pd


def index_of(labels: Iterable[Any], name: str) -> Any:
    """A tuple is one label."""
    kind = object if len(set(map(type, labels := list(labels)))) > 1 else None  # Not all floats.
    return pandas().Index(labels, kind, name=name, tupleize_cols=False)


def of_nodes(fitted: Fitted) -> DataFrame:
    pd, blocks, shares = pandas(), fitted.block_labels, fitted.shares_by_label
    frame = pd.DataFrame(shares.copy(), index_of(fitted.data.nodes, "node"), blocks)
    if fitted.estimate.second is not None:
        frame["bipartite"] = 1 * fitted.estimate.second
    tops = np.array(blocks)[shares.argmax(axis=1)]
    return frame.assign(block=tops, entropy=fitted.entropies.copy())


def of_blocks(fitted: Fitted) -> DataFrame:
    relations = range(len(fitted.rates))
    ties, pairs = np.swapaxes([between_blocks(fitted, j) for j in relations], 0, 1)
    columns = {
        "model": fitted.rates,
        "observed": densities(ties, pairs),
        "ties": ties,
        "pairs": pairs.round().astype(int),
        "expected": densities(np.array([expected(fitted, j) for j in relations]), pairs),
    }
    return product_table(block_axes(fitted), columns)


def block_axes(fitted: Fitted) -> dict[str, list[Any]]:
    """The labels along each axis of the rates."""
    names = fitted.data.names
    axes = {"sender": list(fitted.modes[0].labels), "receiver": list(fitted.modes[-1].labels)}
    return axes if names == (None,) else {"relation": list(names)} | axes


def product_table(axes: dict[str, list[Any]], columns: dict[str, Array]) -> DataFrame:
    """A row for each entry of some arrays, indexed by the labels along their axes."""
    pd = pandas()
    levels = [index_of(labels, axis) for axis, labels in axes.items()]
    codes = np.indices([len(labels) for labels in levels]).reshape(len(levels), -1)
    index = levels[0] if len(levels) == 1 else pd.MultiIndex(levels, codes, names=list(axes))
    return pd.DataFrame({name: values.flatten() for name, values in columns.items()}, index=index)


def with_names_by_mode(fitted: Fitted, table: DataFrame, second: Array) -> DataFrame:
    """A product table of some rows and the blocks' numbers, under the names of each row's mode."""
    first, other = (mode.labels for mode in fitted.modes)
    exists = np.arange(fitted.k) < np.where(second, len(other), len(first))[:, None]
    names = [name for is_second in second for name in (other if is_second else first)]
    table = table[exists.ravel()].droplevel("block")
    return table.set_index(pandas().Index(names, name="block"), append=True)


def between_blocks(fitted: Fitted, j: int) -> tuple[Array, Array]:
    """A relation's total value and its observed pairs, for each pair of blocks."""
    relation, top, k = fitted.data.network.relations[j], fitted.top_blocks, fitted.k
    pairs = -totals(fitted, j, relation.missing, np.ones(relation.missing.shape[1]))
    sends, receives = 1.0 * relation.acts
    for present in relation.present:
        pairs += np.outer(*(np.bincount(top, present * x, k) for x in (sends, receives)))
        pairs -= np.diag(np.bincount(top, present * sends * receives, k))
    values = totals(fitted, j, relation.ties, relation.values)
    return _as_listed(fitted, j, values), _as_listed(fitted, j, pairs)


def expected(fitted: Fitted, j: int, model: Predictor | None = None) -> Array:
    """The total of the model's means over those pairs. Few of them are visited."""
    relation, own = fitted.relation(fitted.data.names[j])
    model, top, sums = model or own, fitted.top_blocks, np.zeros((fitted.k, fitted.k))
    for part, h in product(model.parts, np.unique(top)):
        reached = part.weights.times(part.receivers * (top == h)[:, None])
        sums[:, h] += np.bincount(top, np.einsum("pg,pg->p", part.senders, reached), fitted.k)
    p, q = pairs = _exceptions(model)
    errors = -_times_seen(relation, p, q) * model.bounded(model.raw_means(p, q))
    for part in model.parts:
        errors += _times_seen(part.relation, p, q) * part.raw_means(p, q)
    return _as_listed(fitted, j, sums - totals(fitted, j, pairs, errors))


def _exceptions(model: Predictor) -> Array:
    """The pairs that the parts' sums may get wrong: at a ceiling, or observed one way only."""
    found, is_dyad = [np.empty((2, 0), int)], len(model.parts) > 1
    if model.family.is_binary and (model.is_scaled or is_dyad) and len(model.m):
        floor = HUB_CEILING / (3 if is_dyad else 1)  # A dyad's three outcomes share the ceiling.
        found += [np.array([p, q]) for part in model.parts for p, q, _ in HighPairs(part, floor)]
    if is_dyad:
        found += [*(pairs[::-1] for pairs in found), model.relation.missing[:2]]
    return np.unique(np.hstack(found), axis=1)


def _times_seen(relation: Relation, p: Array, q: Array) -> Array:
    return np.sum([relation.values_in(r, p, q)[1] for r in range(len(relation.present))], axis=0)


def totals(fitted: Fitted, j: int, pairs: Array, values: Array) -> Array:
    """Some pairs' values by their blocks. An undirected pair counts both ways."""
    found = np.zeros((fitted.k, fitted.k))
    np.add.at(found, tuple(fitted.top_blocks[pairs[:2]]), values)
    return found if fitted.data.network.relations[j].directed else found + found.T


def _as_listed(fitted: Fitted, j: int, sums: Array) -> Array:
    """Without spare blocks, and with an undirected pair once within its block."""
    ends = np.where(np.eye(fitted.k), fitted.data.network.relations[j].ends, 1)
    return modes.cropped(sums / ends, fitted.estimate.shape)


def densities(values: Array, pairs: Array) -> Array:
    return np.divide(values, pairs, out=np.full(np.shape(values), np.nan), where=pairs > 0)

"""What the user knows of the nodes beforehand: `prior=` and `init=`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from nx_mmsb._input import by_node, checks, columns, tables
from nx_mmsb._input.observations import Observations
from nx_mmsb._model import Shape, modes
from nx_mmsb._model.data import bursts
from nx_mmsb._types import Array


def known_nodes(prior: Any, data: Observations) -> dict[int, int | Array]:
    """Each known node's block or pseudo-counts, by row."""
    if prior is None:
        return {}
    if tables.is_tabular(prior):
        table = by_node.keyed("prior", prior, data.nodes_as_given)
        cells = by_node.as_mapping("prior", table).items()
        prior = {p: int(x) if isinstance(x, float) and x.is_integer() else x for p, x in cells}
    if not isinstance(prior, Mapping):
        raise TypeError(
            "prior must map nodes to a block index or to k pseudo-counts, as in {'Ann': 0}; "
            f"received a {type(prior).__name__}."
        )
    known: dict[int, int | Array] = {}
    rows = checks.rows_of("prior", prior, data.index).tolist()
    for row, (node, value) in zip(rows, prior.items(), strict=True):
        name = f"prior[{node!r}]"
        if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray):
            known[row] = checks.integer(name, value, 0)
        else:
            known[row] = checks.array(name, value, "[0, 1e9]").reshape(-1)
    return known


def pseudo_counts(known: Mapping[int, int | Array], shape: Shape, data: Observations) -> Array:
    """A block index weighs as much as an average node's ties, so the ties can still object."""
    network = data.network
    relations = bursts.expected(network).relations
    weight = sum(len(r.values) if r.is_valued else r.values.sum() for r in relations)
    counts = np.zeros((network.n, modes.width(shape)))
    for row, value in known.items():
        k = modes.sizes(shape)[0 if network.second is None else int(network.second[row])]
        if isinstance(value, int):
            block = checks.integer(f"prior[{data.nodes[row]!r}]", value, 0, k - 1)
            counts[row, block] = max(1, 2 * weight / network.n)
        elif value[k:].any() or len(value) > counts.shape[1]:
            raise ValueError(
                f"prior[{data.nodes[row]!r}] has {len(value)} entries, but its mode has {k} blocks."
            )
        else:
            counts[row, : len(value)] = value
    return counts


def read_start(init: Any, data: Observations) -> Array:
    """Memberships, in which a row of zeros is a node that `init` does not have."""
    n = len(data.nodes)
    if tables.is_table(init) or tables.is_series(init):
        table = by_node.keyed("init", init, data.nodes_as_given)
        if len(table.columns) > 1:  # Perhaps from to_pandas.
            table = table.without(["block", "entropy", "bipartite"])
        init = by_node.as_mapping("init", table)
    elif isinstance(init, Iterable) and not isinstance(init, Mapping | np.ndarray | str):
        init = list(init)
        if _is_partition(init, n):
            return _normalised(_from_sets(init, data), n)
    if not isinstance(init, Mapping):  # A row or a label for each node, in the result's order.
        if not isinstance(init, list | np.ndarray) or np.ndim(init[:1]) == 0 or len(init) != n:
            raise _misshapen(n, np.shape(init))
        init = dict(zip(data.nodes_as_given, init, strict=True))

    shared = [node for node in data.nodes if node in init]
    if not shared:
        raise ValueError(
            f"init has none of the graph's nodes: it has {checks.listing(init, 3)}, and the "
            f"graph {checks.listing(data.nodes, 3)}. Give the same nodes the same labels."
        )
    if np.ndim(init[shared[0]]) == 0:
        return _normalised(_from_sets(_by_label({node: init[node] for node in shared}), data), n)
    given = checks.array("init", [init[node] for node in shared], "[0, inf)")
    if given.ndim != 2:
        raise _misshapen(n, given.shape)
    m = np.zeros((n, given.shape[1]))
    m[checks.rows_of("init", shared, data.index)] = given
    return _normalised(m, n)


def _is_partition(parts: list[Any], n: int) -> bool:
    """Sets of nodes; or lists of them, unless those could be the rows of an n×k array."""
    if not all(isinstance(part, Set | list | tuple) for part in parts):
        return False
    sizes = set(map(len, parts))
    return (
        any(isinstance(part, Set) for part in parts)
        or len(sizes) > 1
        or len(parts) * max(sizes, default=0) == n > len(parts)
    )


def _by_label(labels: Mapping[Any, Hashable]) -> list[list[Any]]:
    """The nodes with each label, in the labels' order."""
    groups: dict[Any, list[Any]] = {}
    for node, label in labels.items():
        if not columns.is_missing(label):
            groups.setdefault(label, []).append(node)
    are_text = any(isinstance(label, str) for label in groups)
    order = sorted(groups, key=(lambda x: columns.natural_order(str(x))) if are_text else None)
    return [groups[label] for label in order]


def _from_sets(parts: Sequence[Iterable[Any]], data: Observations) -> Array:
    m = np.zeros((len(data.nodes), len(parts)))
    for g, part in enumerate(parts):
        m[checks.rows_of("init", part, data.index), g] = 1
    return m


def _normalised(m: Array, n: int) -> Array:
    if not m.any():
        raise _misshapen(n, m.shape)
    return m / np.maximum(m.sum(axis=1, keepdims=True), 1e-300)


def _misshapen(n: int, shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        "init must be an earlier result, a list of sets of nodes, a label for each node, or an "
        f"array of shape ({n}, k) that is not all zeros; received shape {shape}."
    )

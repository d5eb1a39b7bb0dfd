"""A fit's blocks at coarser levels: the order in which they merge, and the fit at each level."""

from dataclasses import replace
from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._model import BlockRule, merging
from nx_mmsb._model.data.encoding import Encoding
from nx_mmsb._model.merging import Merge
from nx_mmsb._results.export.frames import totals
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array


def orders_of(fitted: Fitted) -> list[list[Merge]]:
    """By mode, all the merges."""
    network = Encoding(fitted.data.network, fitted.rules).split(fitted.estimate)
    return [list(merging.merges_of(network, fitted.estimate, i)) for i in range(len(fitted.modes))]


def linkage(order: list[Merge]) -> Array:
    """As SciPy has it. A merge that gains is as high as the one before."""
    k, height, rows = len(order) + 1, 0.0, []
    numbers, sizes = list(range(k)), [1] * k
    for kept, lost, loss in order:
        height += max(loss, 0)
        sizes[kept] += sizes[lost]
        rows.append([*sorted([numbers[kept], numbers[lost]]), height, sizes[kept]])
        numbers[kept] = k + len(rows) - 1
    return np.array(rows, float).reshape(-1, 4)


def merged(fitted: Fitted, orders: list[list[Merge]], k: Any) -> Fitted:
    fit = fitted.estimate
    wanted = [_most_modular(fitted, orders[0])] if k is None else _checked(fitted, k)
    if wanted == [mode.k for mode in fit.modes]:
        return fitted
    joins, names, colors = [], [], []
    for mode, order, count in zip(fitted.modes, orders, wanted, strict=True):
        J = merging.joining(mode.k, order[: mode.k - count])
        joins.append(J := J[:, np.argsort(-mode.memberships.sum(axis=0) @ J, kind="stable")])
        members = [np.flatnonzero(column).tolist() for column in J.T]
        names.append([" + ".join(str(mode.labels[g]) for g in own) for own in members])
        colors.append([mode.colors[own[0]] for own in members])
    return Fitted(
        fitted.data,
        tuple(rule if rule.is_learned else BlockRule(rho=rule.rho) for rule in fitted.rules),
        None if fitted.prior is None else merging.summed(fitted.prior, fit.modes, joins),
        replace(merging.merged(fitted.data.network, fit, joins), converged=fit.converged),
        names=fitted.names and names,
        colors=fitted.colors and colors,
    )


def _checked(fitted: Fitted, k: Any) -> list[int]:
    if len(fitted.modes) == 2 and isinstance(k, tuple | list) and len(k) == 2:
        return [checks.integer(f"k{x.whose}", k[i], 1, x.k) for i, x in enumerate(fitted.modes)]
    return [min(checks.integer("k", k, 1, fitted.k), mode.k) for mode in fitted.modes]


def _most_modular(fitted: Fitted, order: list[Merge]) -> int:
    """The k at which the top blocks have the highest modularity, over all the relations' ties."""
    network, k = fitted.data.network, fitted.k
    if network.second is not None or network.has_values:
        raise ValueError(
            "Without k the level is chosen by modularity, which needs ties within one kind of "
            "node. Pass k. draw_hierarchy(result) shows the levels."
        )
    excess = np.zeros((k, k))
    for j in (j for j, relation in enumerate(network.relations) if len(relation.values)):
        ties = totals(fitted, j, network.relations[j].ties, network.relations[j].values)
        ties /= ties.sum()
        excess += ties - np.outer(ties.sum(axis=1), ties.sum(axis=0))
    excess, gains = excess + excess.T, [0.0]
    for kept, lost, _ in order:
        gains.append(gains[-1] + excess[kept, lost])
        excess[kept] += excess[lost]
        excess[:, kept] += excess[:, lost]
    return k - int(np.argmax(gains))

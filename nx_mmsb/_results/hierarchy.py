"""A fit's blocks at coarser levels: the order in which they merge, and the fit at each level."""

from dataclasses import replace
from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._model import merging
from nx_mmsb._model.data import dyads, modes
from nx_mmsb._model.merging import Merge
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array


def orders_of(fitted: Fitted) -> list[list[Merge]]:
    """By mode, all the merges."""
    fit, network = fitted.estimate, dyads.split(fitted.data.network, fitted.estimate)
    return [list(merging.merges_of(network, fit, i)) for i in range(len(fit.modes))]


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
    joins = []
    for mode, order, count in zip(fit.modes, orders, wanted, strict=True):
        J = merging.joining(mode.k, order[: mode.k - count])
        joins.append(J[:, np.argsort(-mode.of(fit.memberships).sum(axis=0) @ J, kind="stable")])
    names, colors = [], []
    for mode, J in zip(fit.modes, joins, strict=True):
        members = [np.flatnonzero(column).tolist() for column in J.T]
        labels, shades = fitted.labels_of(mode), fitted.colors_of(mode)
        names.append(tuple(" + ".join(str(labels[g]) for g in own) for own in members))
        colors.append(tuple(shades[own[0]] for own in members))
    return Fitted(
        fitted.data,
        tuple(rule if rule.is_learned else BlockRule(rho=rule.rho) for rule in fitted.rules),
        None if fitted.prior is None else merging.summed(fitted.prior, fit.modes, joins),
        replace(
            merging.merged(dyads.split(fitted.data.network, fit), fit, joins),
            converged=fit.converged,
        ),
        names=fitted.names and (tuple(names) if len(names) > 1 else names[0]),
        colors=fitted.colors and (tuple(colors) if len(colors) > 1 else colors[0]),
    )


def _checked(fitted: Fitted, k: Any) -> list[int]:
    own = fitted.estimate.modes
    if len(own) == 1:
        return [checks.integer("k", k, 1, fitted.k)]
    if isinstance(k, tuple | list) and len(k) == len(own):
        return [
            checks.integer(f"The {x}'s k", y, 1, z.k)
            for x, y, z in zip(modes.NAMES, k, own, strict=True)
        ]
    return [min(checks.integer("k", k, 1, fitted.k), mode.k) for mode in own]


def _most_modular(fitted: Fitted, order: list[Merge]) -> int:
    """The k at which the top blocks have the highest modularity, over all the relations' ties."""
    network, k = fitted.data.network, fitted.k
    if network.second is not None or network.has_values:
        raise ValueError(
            "Without k the level is chosen by modularity, which needs ties within one kind of "
            "node. Pass k. draw_hierarchy(result) shows the levels."
        )
    excess = np.zeros((k, k))
    for relation in (x for x in network.relations if len(x.values)):
        ties = np.zeros((k, k))
        np.add.at(ties, tuple(fitted.top_blocks[relation.ties[:2]]), relation.values)
        ties = ties if relation.directed else ties + ties.T
        ties /= ties.sum()
        excess += ties - np.outer(ties.sum(axis=1), ties.sum(axis=0))
    excess, gains = excess + excess.T, [0.0]
    for kept, lost, _ in order:
        gains.append(gains[-1] + excess[kept, lost])
        excess[kept] += excess[lost]
        excess[:, kept] += excess[:, lost]
    return k - int(np.argmax(gains))

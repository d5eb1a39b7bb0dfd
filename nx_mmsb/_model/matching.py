"""The order of the blocks: setting it, and comparing or averaging fits whose orders differ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from nx_mmsb._model.covariates.design import Design
from nx_mmsb._model.data import modes
from nx_mmsb._model.data.modes import Mode
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._types import Array

#: The blocks are clustered from so many of the runs.
SEEDS = 8


def order_like(target: Array, m: Array) -> Array:
    """The order of m's columns that is most like the target's."""
    return linear_sum_assignment(_cosines(target, m), maximize=True)[1]


def matched(target: Array, m: Array, own_modes: list[Mode]) -> Array:
    """m, with each mode's blocks in the order of the target's."""
    return modes.reordered(m, own_modes, [order_like(x.of(target), x.of(m)) for x in own_modes])


def moved(m: Array, tops: Array) -> Array:
    """How far each node has moved, from 0 to 1, if it is given these top blocks.

    That is 1 − its share in the block over its largest share. So to choose the other of two equal
    shares is no move.
    """
    return 1 - m[np.arange(len(m)), tops] / m.max(axis=1)


def distance(target: Array, m: Array, own_modes: list[Mode]) -> float:
    """The share of the target's nodes that m moves."""
    return float(moved(target, matched(target, m, own_modes).argmax(axis=1)).mean())


def average(runs: Sequence[Array], weights: Array, own_modes: list[Mode]) -> Array:
    """The mean of several runs' memberships, in the first one's order. Nodes have `weights`."""
    parts = [_average([mode.of(m) for m in runs], weights[mode.rows]) for mode in own_modes]
    return matched(runs[0], modes.joined(own_modes, parts), own_modes)


def _average(runs: Sequence[Array], weights: Array) -> Array:
    """Cluster all the runs' blocks by spherical k-means, and add up each cluster's shares.

    A run may have split a block that the others keep whole, so it need not give one to each.
    """
    k, shares = runs[0].shape[1], np.hstack(runs, dtype=np.float32)
    weighted = shares * np.sqrt(weights, dtype=np.float32)[:, None]
    alike = _cosines(weighted, weighted)
    clusterings = (_clustered(alike, np.arange(k) + i * k) for i in range(min(len(runs), SEEDS)))
    members, _ = max(clusterings, key=lambda found: found[1])
    return shares @ members / len(runs)


def _clustered(alike: Array, seeds: Array) -> tuple[Array, float]:
    """Which points are in each cluster, and their total cosine with its centre."""
    clusters = np.eye(len(seeds), dtype=np.float32)
    members = np.eye(len(alike), dtype="f")[:, seeds]
    for _ in alike:  # It settles long before.
        cosines = alike @ members
        cosines /= np.sqrt((members * cosines).sum(axis=0)) + 1e-20
        before, members = members, clusters[cosines.argmax(axis=1)]
        if np.array_equal(before, members):
            break
    return members, float((members * cosines).sum())


def _cosines(left: Array, right: Array) -> Array:
    lengths = [np.sqrt(np.einsum("pg,pg->g", x, x)) + 1e-15 for x in (left, right)]
    return left.T @ right / np.outer(*lengths)


def largest_first(estimate: Estimate, design: Design | None) -> Estimate:
    """With two modes, the blocks that are most tied to each other also share a number."""
    own = estimate.modes
    sizes = (
        np.einsum("p,pg->g", 1 / x.sum(axis=1), x) for x in (y.of(estimate.gamma) for y in own)
    )
    orders = [np.argsort(-x, kind="stable") for x in sizes]
    if len(own) == 2:
        rates = estimate.rates[:, orders[0]][:, :, orders[1]]
        affinity = (rates / np.maximum(rates.mean(axis=(1, 2), keepdims=True), 1e-300)).sum(axis=0)
        larger = int(own[1].k >= own[0].k)
        matched = linear_sum_assignment(affinity if larger else affinity.T, maximize=True)[1]
        orders[larger] = np.append(orders[larger][matched], np.delete(orders[larger], matched))
    return in_order(estimate, orders, design)


def in_order(estimate: Estimate, orders: list[Array], design: Design | None) -> Estimate:
    """The estimate with each mode's blocks in its order."""
    own, effects, priors = estimate.modes, estimate.effects, estimate.node_alpha
    if effects is not None and design is not None:
        beta = effects.beta.copy()
        for mode, order in zip(own, orders, strict=True):
            columns = design.columns_of(mode)
            beta[columns, : mode.k] = beta[columns][:, order]
        effects = replace(effects, beta=beta)
    alpha = [mode.entries(estimate.alpha)[order] for mode, order in zip(own, orders, strict=True)]
    return replace(
        estimate,
        gamma=modes.reordered(estimate.gamma, own, orders),
        alpha=modes.stacked(alpha),
        rates=modes.squared(estimate.rates[:, orders[0]][:, :, orders[-1]]),
        node_alpha=None if priors is None else modes.reordered(priors, own, orders),
        effects=effects,
    )

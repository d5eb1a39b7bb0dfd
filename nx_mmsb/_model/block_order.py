"""Put a fit's blocks in order."""

from dataclasses import replace

import numpy as np

from nx_mmsb._model.covariates.design import Design
from nx_mmsb._model.data import modes
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._types import Array


def largest_first(estimate: Estimate, design: Design | None) -> Estimate:
    """With two modes, the blocks that are most tied to each other also share a number."""
    own = estimate.modes
    orders = [np.argsort(-_sizes(mode.of(estimate.gamma)), kind="stable") for mode in own]
    if len(own) == 2:
        from scipy.optimize import linear_sum_assignment  # Slow to import.

        rates = estimate.rates[:, orders[0]][:, :, orders[1]]
        affinity = (rates / np.maximum(rates.mean(axis=(1, 2), keepdims=True), 1e-300)).sum(axis=0)
        larger = int(own[1].k >= own[0].k)
        matched = linear_sum_assignment(affinity if larger else affinity.T, maximize=True)[1]
        orders[larger] = np.concatenate(
            [orders[larger][matched], np.delete(orders[larger], matched)]
        )
    return in_order(estimate, orders, design)


def in_order(estimate: Estimate, orders: list[Array], design: Design | None) -> Estimate:
    """The estimate with each mode's blocks in its order."""
    own = estimate.modes
    effects = estimate.effects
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
        node_alpha=None
        if estimate.node_alpha is None
        else modes.reordered(estimate.node_alpha, own, orders),
        effects=effects,
    )


def _sizes(gamma: Array) -> Array:
    """The sum of the memberships in each block."""
    return np.einsum("p,pg->g", 1 / gamma.sum(axis=1), gamma)

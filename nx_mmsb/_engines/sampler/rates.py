"""The sampler's step for one relation's rates, (1 − ρ) B.

Each cell is a coefficient times a parameter, which covers every form of B. The parameters within
blocks are one pool and those between blocks another. A pool has a Gamma prior whose mean and shape
are log-normal, as in the fit, and the whole prior is cut off at the cap.
"""

from math import lgamma
from typing import NamedTuple, Self

import numpy as np

from nx_mmsb._compute.jit import random_kernel, step
from nx_mmsb._engines.sampler.steps import (
    STRIDE,
    Rng,
    absence_log_ratio,
    accepted,
    add_roles,
    units_of,
)
from nx_mmsb._model.data.modes import squared
from nx_mmsb._model.data.network import Symmetry
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._types import TINY, Array

#: The prior's standard deviation of a pool's log mean, about the density. Its log shape has 1.
MEAN_SPREAD = 3.0


class Parameters(NamedTuple):
    """What is free in one relation's rates. The arrays `values` and `priors` change in place."""

    cells: Array  # (k, k): each cell's parameter.
    coefficients: Array  # (k, k)
    values: Array
    pools: Array  # Each parameter's pool.
    batches: Array  # Parameters of one batch are proposed together.
    priors: Array  # (pools, 2): the mean and the shape.
    cap: float
    density: float

    @classmethod
    def of(
        cls, rates: Array, rule: BlockRule, symmetry: Symmetry, cap: float, density: float
    ) -> Self:
        """Start at the fitted `rates`, which have no spare blocks. `cap` is the largest rate."""
        k, (rows, columns) = max(rates.shape), np.indices(rates.shape)
        within = (rows == columns) | (symmetry == "two-mode")
        coefficients: Array = np.ones(rates.shape)
        if not rule.is_learned:
            coefficients = np.eye(k) if rule.B is None else rule.B.astype(float)
            cap = cap if rule.B is None else 1.0
        index = cells_of(rates.shape, rule, symmetry)
        first = np.unique(index, return_index=True)[1]
        totals, weights = (np.bincount(index.ravel(), x.ravel()) for x in (rates, coefficients))
        values = np.clip(totals / weights, 1e-6 * density, 0.999 * cap)  # Off the boundaries.
        pools = (~within).ravel()[first].astype(np.int64)
        priors = [(values[pools == pool].mean(), 1.0) for pool in range(pools.max() + 1)]
        batches = rows.ravel()[first].astype(np.int64)
        index, coefficients = (np.ascontiguousarray(squared(x)) for x in (index, coefficients))
        return cls(index, coefficients, values, pools, batches, np.array(priors), cap, density)

    def rates(self) -> Array:
        return self.coefficients * self.values[self.cells]


def cells_of(shape: tuple[int, ...], rule: BlockRule, symmetry: Symmetry) -> Array:
    """Number the cells of B, alike where they share a parameter."""
    rows, columns = np.indices(shape)
    if symmetry == "undirected":
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    forms = {"full": rows * shape[1] + columns, "assortative": np.where(rows == columns, rows, -1)}
    names = forms.get(rule.form, 0 * rows)
    return np.unique(names, return_inverse=True)[1].reshape(shape).astype(np.int64)


@random_kernel
def count_roles(
    ties: Array,
    values: Array,
    pi: Array,
    heard: Array,
    B: Array,
    counts: Array,
    rng: Rng,
    many: bool | None,
) -> None:
    """Draw both roles of every tie, and count them by pair of blocks. `heard` is π B′.

    `counts` has two more rows to work in.
    """
    k, senders, work = len(B), counts[-1], counts[-2]
    for tie in range(len(values)):
        p, q = ties[0, tie], ties[1, tie]
        add_roles(pi[p], heard[q], units_of(values[tie], rng), senders, work, rng, many)
        for g in range(k):
            if senders[g]:
                add_roles(B[g], pi[q], int(senders[g]), counts[g], work, rng, many)
                senders[g] = 0


@random_kernel
def draw_rates(
    free: Parameters,
    ties: Array,
    pairs: Array,
    pi: Array,
    shares: Array,
    absent: Array,
    room: Array,
    rng: Rng,
) -> None:
    """Redraw the parameters, given the `ties` between roles and the expected `pairs`.

    Given those, a parameter's posterior is a Gamma. If `absent` lists the absent ties, as an n×n
    array, then such draws are proposals, which the exact Bernoulli likelihood accepts or refuses.
    `shares` is π′ as `Sums` has it, and `room` is seven rows of k² zeros.
    """
    values, size, k = free.values, len(free.values), len(ties)
    seen, exposed, trial = room[0], room[1], room[2, :size]
    for g in range(k):
        for h in range(k):
            seen[free.cells[g, h]] += ties[g, h] * (free.coefficients[g, h] > 0)
            exposed[free.cells[g, h]] += pairs[g, h] * free.coefficients[g, h]

    batches = k if len(absent) else 1  # With nothing to refuse them, all can go at once.
    for move in range(batches + len(free.priors)):  # Each batch, and then each pool as a whole.
        pool, factor = move - batches, 1.0
        if pool >= 0:
            factor = _rescaling(free, pool, seen, exposed, rng)
        for i in range(size):
            trial[i] = values[i] * (factor if free.pools[i] == pool else 1)
            if pool < 0 and (free.batches[i] == move or not len(absent)):
                mean, shape = free.priors[free.pools[i], 0], free.priors[free.pools[i], 1]
                drawn = _capped_gamma(
                    shape + seen[i], shape / mean + exposed[i], values[i], free.cap, rng
                )
                trial[i] = max(drawn, TINY * free.density)
        if accepted(_bernoulli_log_ratio(free, trial, exposed, pi, shares, absent, room), rng):
            for i in range(size):
                values[i] = trial[i]
            if pool >= 0:
                free.priors[pool, 0] *= factor
    for pool in range(len(free.priors)):
        _draw_prior(free, pool, rng)


@step
def _capped_gamma(shape: float, rate: float, now: float, cap: float, rng: Rng) -> float:
    """A reversible step from `now`, for a Gamma that is cut off at `cap`."""
    if shape / rate < cap:
        drawn = rng.standard_gamma(shape) / rate
        return drawn if drawn <= cap else now
    # Most draws would be over the cap, so walk about beneath it.
    move = rng.standard_normal() / (np.sqrt(shape) + shape - rate * cap)
    drawn = now * np.exp(move)
    return drawn if drawn <= cap and accepted(shape * move - rate * (drawn - now), rng) else now


@step
def _rescaling(free: Parameters, pool: int, seen: Array, exposed: Array, rng: Rng) -> float:
    """A factor for a pool's mean and members together, which a firm prior ties to each other."""
    ties, expected, top = 0.0, 0.0, 0.0
    for i in range(len(free.values)):
        if free.pools[i] == pool:
            ties += seen[i]
            expected += exposed[i] * free.values[i]
            top = max(top, free.values[i])
    move = STRIDE * rng.standard_normal() / np.sqrt(ties + 1)
    offset = np.log(free.priors[pool, 0] / free.density)
    log_ratio = ties * move - expected * np.expm1(move)
    log_ratio -= ((offset + move) ** 2 - offset**2) / (2 * MEAN_SPREAD**2)
    return np.exp(move) if top * np.exp(move) <= free.cap and accepted(log_ratio, rng) else 1.0


@step
def _bernoulli_log_ratio(
    free: Parameters,
    trial: Array,
    exposed: Array,
    pi: Array,
    shares: Array,
    absent: Array,
    room: Array,
) -> float:
    """How much more the exact likelihood favours `trial` than the Poisson form does."""
    k, total = pi.shape[1], 0.0
    if not len(absent):
        return total
    for i in range(len(trial)):
        total += exposed[i] * (trial[i] - free.values[i])
    for g in range(k):
        for h in range(k):
            room[3, g * k + h] = free.coefficients[g, h] * free.values[free.cells[g, h]]
            room[4, g * k + h] = free.coefficients[g, h] * trial[free.cells[g, h]]
    for p in range(len(absent)):
        change = 0.0
        for h in range(k):
            old, new = 0.0, 0.0
            for g in range(k):
                old += pi[p, g] * room[3, g * k + h]
                new += pi[p, g] * room[4, g * k + h]
            room[5, h], room[6, h] = old, new
            change += abs(new - old)
        if change > 1e-9:  # Below what float32 can show.
            total += absence_log_ratio(absent[p], shares, room[5], room[6])
    return total


@step
def _draw_prior(free: Parameters, pool: int, rng: Rng) -> None:
    """A Metropolis step for the log of a pool's mean, and one for the log of its shape."""
    count, total, logs = 0, 0.0, 0.0
    for i in range(len(free.values)):
        if free.pools[i] == pool:
            count, total, logs = count + 1, total + free.values[i], logs + np.log(free.values[i])

    def log_density(mean: float, shape: float) -> float:
        gammas = count * (shape * np.log(shape / mean) - lgamma(shape)) + shape * (
            logs - total / mean
        )
        offsets = (np.log(mean / free.density) / MEAN_SPREAD) ** 2 + np.log(shape) ** 2
        return gammas - offsets / 2

    for move in range(2):
        mean, shape = free.priors[pool, 0], free.priors[pool, 1]
        factor = np.exp(
            STRIDE * rng.standard_normal() / np.sqrt(1 + count * (1 if move else shape))
        )
        then = log_density(mean, shape * factor) if move else log_density(mean * factor, shape)
        if accepted(then - log_density(mean, shape), rng):
            free.priors[pool, move] *= factor

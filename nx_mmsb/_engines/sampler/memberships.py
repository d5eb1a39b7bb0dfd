"""The sampler's steps for the memberships and for α.

Given everything else, π_p ∝ Dirichlet(α) · Π_ties (π_p · heard) · exp(−c · π_p), where `heard` is
B times the partner's π, and c is the exposure. Two moves leave that unchanged. Where absent ties
are listed, each is only a proposal, which the exact Bernoulli likelihood accepts or refuses.
"""

from math import lgamma

import numpy as np

from nx_mmsb._compute.jit import inlined, kernel
from nx_mmsb._engines.sampler.layout import Layout
from nx_mmsb._engines.sampler.steps import (
    Rng,
    absence_log_ratio,
    accepted,
    add_roles,
    log_gamma_draw,
    pick,
    units_of,
)
from nx_mmsb._types import Array

#: A smaller share makes no difference to the likelihood, and is recorded as this.
LEAST_SHARE = 1e-10
#: A move that changes no share by more than this needs no second look at the absent ties.
NO_CHANGE = 1e-7
#: Metropolis steps for α in one sweep, and their length in standard deviations.
ALPHA_STEPS, STRIDE = 2, 2.0


@kernel
def draw_memberships(
    first: int,
    stop: int,
    data: Layout,
    tables: Array,
    prior: Array,
    pi: Array,
    heard: Array,
    rng: Rng,
) -> None:
    """Redraw `pi` for a run of nodes, one after another.

    `tables` has each side's rates, with the node's own block as the row. heard[side, q] is that
    table times π_q, and is kept so. `prior` has a row for each node, or one for all.
    """
    sides, n, k = heard.shape
    rows = heard.reshape(sides * n, k)
    totals = np.zeros((data.totals, k))  # Sums of θ_q heard[side, q].
    for q in range(n):
        _add_to_totals(q, 1.0, data, heard, totals)
    shares = np.empty((k, n if len(data.absent) else 0), np.float32)
    for q in range(shares.shape[1]):
        for g in range(k):
            shares[g, q] = pi[q, g]
    exposures, work = np.empty((sides, k)), np.empty((5, k))
    exposure, new, scratch, old_means, new_means = work[0], work[1], work[2], work[3], work[4]
    chances = np.empty((2, shares.shape[1]), np.float32)

    for p in range(first, stop):
        _add_to_totals(p, -1.0, data, heard, totals)
        _expose(p, data, rows, totals, exposures, exposure)
        own = prior[min(p, len(prior) - 1)]
        for move in range(2):
            if move == 0:
                _conjugate_draw(p, data.ties, rows, pi, own, exposure, new, scratch, rng)
            elif not _trade_two_shares(p, data.ties, rows, pi, own, exposure, new, scratch, rng):
                continue
            log_ratio, change = 0.0, 0.0
            for g in range(k):
                change = max(change, abs(new[g] - pi[p, g]))
            for i in range(len(data.listed_sides) if change > NO_CHANGE else 0):
                side = data.listed_sides[i]
                for h in range(k):
                    old_means[h], new_means[h] = 0, 0
                for g in range(k):  # The exact likelihood takes the exposure's place.
                    log_ratio += exposures[side, g] * (new[g] - pi[p, g])
                    for h in range(k):
                        old_means[h] += pi[p, g] * tables[side, g, h]
                        new_means[h] += new[g] * tables[side, g, h]
                absent = data.absent[i, p]
                log_ratio += absence_log_ratio(absent, shares, old_means, new_means, chances)
            if accepted(log_ratio, rng):
                for g in range(k):
                    pi[p, g] = new[g]
        for g in range(k if len(data.absent) else 0):
            shares[g, p] = pi[p, g]
        for side in range(sides):
            for g in range(k):
                total = 0.0
                for h in range(k):
                    total += tables[side, g, h] * pi[p, h]
                heard[side, p, g] = total
        _add_to_totals(p, 1.0, data, heard, totals)


@inlined
def _add_to_totals(q: int, sign: float, data: Layout, heard: Array, totals: Array) -> None:
    indptr, columns, weights = data.writes
    for layer in range(len(data.cells)):
        side, cell = data.layer_sides[layer], data.cells[layer, q]
        for e in range(indptr[cell], indptr[cell + 1] if cell >= 0 else 0):
            weight = sign * weights[e] * data.theta[1, side, q]
            for g in range(totals.shape[1]):
                totals[columns[e], g] += weight * heard[side, q, g]


@inlined
def _expose(
    p: int, data: Layout, rows: Array, totals: Array, by_side: Array, exposure: Array
) -> None:
    """The ties that p could expect, were it wholly in each block: on each side, and in all."""
    (sides, k), n = by_side.shape, data.cells.shape[1]
    for side in range(sides):
        for g in range(k):
            by_side[side, g] = 0
    indptr, columns, weights = data.reads
    for layer in range(len(data.cells)):
        side, cell = data.layer_sides[layer], data.cells[layer, p]
        for e in range(indptr[cell], indptr[cell + 1] if cell >= 0 else 0):
            for g in range(k):
                by_side[side, g] += weights[e] * totals[columns[e], g]
    (indptr, columns, weights), side = data.corrections, 0
    for e in range(indptr[p], indptr[p + 1]):
        while columns[e] >= (side + 1) * n:  # A row lists its sides in order.
            side += 1
        weight = weights[e] * data.theta[1, side, columns[e] - side * n]
        for g in range(k):
            by_side[side, g] += weight * rows[columns[e], g]
    for g in range(k):
        exposure[g] = 0
    for side in range(sides):
        for g in range(k):
            by_side[side, g] *= data.theta[0, side, p]
            exposure[g] += by_side[side, g]


@inlined
def _conjugate_draw(
    p: int,
    ties: tuple[Array, Array, Array],
    rows: Array,
    pi: Array,
    prior: Array,
    exposure: Array,
    new: Array,
    work: Array,
    rng: Rng,
) -> None:
    """Draw the node's roles, and then a `new` π from the Dirichlet that they give.

    exp(−c · π) is proportional to exp((max c − c) · π), which is the total chance of Poisson counts
    with the means (max c − c_g) π_g. Those count as further roles.
    """
    (indptr, columns, values), k, most = ties, len(new), exposure[0]
    for g in range(k):
        most = max(most, exposure[g])
    for g in range(k):
        new[g] = prior[g] + rng.poisson((most - exposure[g]) * pi[p, g])
    for tie in range(indptr[p], indptr[p + 1]):
        add_roles(pi, p, rows, columns[tie], units_of(values[tie], rng), new, work, rng)
    top, total = -1e300, 0.0
    for g in range(k):
        new[g] = log_gamma_draw(new[g], rng)
        top = max(top, new[g])
    for g in range(k):
        new[g] = np.exp(new[g] - top)
        total += new[g]
    for g in range(k):
        new[g] = max(new[g] / total, LEAST_SHARE)


@inlined
def _trade_two_shares(
    p: int,
    ties: tuple[Array, Array, Array],
    rows: Array,
    pi: Array,
    prior: Array,
    exposure: Array,
    new: Array,
    work: Array,
    rng: Rng,
) -> bool:
    """Propose to divide the sum of two shares afresh, by their prior. Returns whether to.

    With a small α, roles and π hold each other in place. This lets a node jump between corners.
    """
    (indptr, columns, values), k, total = ties, len(new), 0.0
    for g in range(k):
        total += pi[p, g]
        work[g], new[g] = total, pi[p, g]
    g = pick(work, rng)
    h = (g + 1 + int(rng.random() * (k - 1))) % k
    log_odds = log_gamma_draw(prior[g], rng) - log_gamma_draw(prior[h], rng)
    odds, both = np.exp(min(max(log_odds, -100.0), 100.0)), new[g] + new[h]
    new[g] = max(both * odds / (1 + odds), LEAST_SHARE)
    new[h] = max(both / (1 + odds), LEAST_SHARE)

    log_ratio = exposure[g] * (pi[p, g] - new[g]) + exposure[h] * (pi[p, h] - new[h])
    for tie in range(indptr[p], indptr[p + 1] if abs(new[g] - pi[p, g]) > 0 else 0):
        before, after, row = 0.0, 0.0, columns[tie]
        for f in range(k):
            before += pi[p, f] * rows[row, f]
            after += new[f] * rows[row, f]
        log_ratio += values[tie] * np.log(after / before)
    return accepted(log_ratio, rng)


@kernel
def draw_alpha(pi: Array, typical: Array, alpha: Array, most: float, rng: Rng) -> None:
    """Redraw α, whose total is at `most` this, given the memberships of the `typical` nodes.

    Of a share at `LEAST_SHARE` only that it is no larger counts. Its exact logarithm would pin α
    far more tightly than the ties do, and the chain would crawl.
    """
    k = len(alpha)
    logs, tiny, trial = np.zeros(k), np.zeros(k), np.empty(k)
    for p in typical:
        for g in range(k):
            logs[g] += np.log(pi[p, g])
            tiny[g] += pi[p, g] <= LEAST_SHARE
    now = _alpha_log_density(alpha, len(typical), logs, tiny)
    for step in range(ALPHA_STEPS * (k + 1)):
        which, seen, total = step % (k + 1), 1.0, 0.0  # Each entry in turn, and then all at once.
        for g in range(k):
            seen += (len(typical) - tiny[g]) * (which in (g, k))
        factor = np.exp(STRIDE * rng.standard_normal() / np.sqrt(seen))
        for g in range(k):
            trial[g] = alpha[g] * (factor if which in (g, k) else 1)
            total += trial[g]
        then = _alpha_log_density(trial, len(typical), logs, tiny)
        if total <= most and accepted(then - now, rng):
            now = then
            for g in range(k):
                alpha[g] = trial[g]


@inlined
def _alpha_log_density(alpha: Array, n: int, logs: Array, tiny: Array) -> float:
    """The posterior of log α. Under its prior, α / α₀ and α₀ / (1 + α₀) are uniform."""
    total, density = 0.0, 0.0
    for g in range(len(alpha)):
        total += alpha[g]
        density += alpha[g] * logs[g] - n * lgamma(alpha[g]) + (1 - tiny[g]) * np.log(alpha[g])
    return density + n * lgamma(total) - (len(alpha) - 1) * np.log(total) - 2 * np.log1p(total)

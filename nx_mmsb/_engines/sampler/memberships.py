"""The sampler's steps for the memberships and for α.

Given everything else, π_p ∝ Dirichlet(α) · Π_ties (π_p · heard) · exp(−c · π_p), where `heard` is
B times the partner's π, and c is the exposure. Two moves leave that unchanged. Where absent ties
are listed, each is only a proposal, which the exact Bernoulli likelihood accepts or refuses.
"""

from math import lgamma
from typing import NamedTuple

import numpy as np

from nx_mmsb._compute.jit import random_kernel, step
from nx_mmsb._engines.pairs import Csr, Pairs
from nx_mmsb._engines.sampler.layout import Ties
from nx_mmsb._engines.sampler.steps import (
    ROUNDING,
    STRIDE,
    Rng,
    absence_log_ratio,
    accepted,
    add_roles,
    log_gamma_draw,
    pick,
    poisson,
    units_of,
)
from nx_mmsb._types import Array

#: A smaller share makes no difference to the likelihood, and is recorded as this.
LEAST_SHARE = 1e-10
#: Metropolis steps for α in one sweep.
ALPHA_STEPS = 4


class Sums(NamedTuple):
    """What is kept in step with π."""

    heard: Array  # (sides × n, k): each side's table times π_q.
    totals: Array  # Sums of θ_q heard_q, as `Pairs` has them.
    shares: Array  # π′, in float32 and wide. Empty unless absent ties are listed.


@random_kernel
def draw_memberships(
    heads: Array,
    ties: Ties,
    pairs: Pairs,
    tables: Array,
    prior: Array,
    pi: Array,
    sums: Sums,
    work: Array,
    rng: Rng,
    many: bool | None,
) -> None:
    """Redraw `pi` for one node after another. Over time, the rows from a head to the next share it.

    `tables` has each side's rates, with the node's own block as the row. `prior` has a row for each
    node, or one for all. `work` has a row of k for each side, and five more.
    """
    k, exposure, new, scratch = pi.shape[1], work[-1], work[-2], work[-3]
    for i in range(len(heads) - 1):
        head, tail = heads[i], heads[i + 1]
        expose(head, tail, pairs, sums, work, exposure)
        own, old = prior[head if len(prior) > 1 else 0], pi[head]
        for move in range(2):
            if move == 0:
                _count_roles(
                    head, tail, ties.by_node, sums.heard, old, exposure, new, scratch, rng, many
                )
                _add(new, 1.0, own)
                draw_dirichlet(new, rng)
            else:
                _trade_two_shares(old, own, new, scratch, rng)
            log_ratio, change = 0.0, 0.0
            for g in range(k):
                change += abs(new[g] - old[g])
            if move == 1 and change > 0:
                log_ratio = log_likelihood_ratio(
                    head, tail, ties.by_node, sums.heard, exposure, old, new
                )
            if change > ROUNDING:
                log_ratio += _exact_log_ratio(head, ties, tables, sums.shares, old, new, work)
            if accepted(log_ratio, rng):
                for g in range(k):
                    old[g] = new[g]
        publish(head, tail, old, pairs, tables, pi, sums, work)


@step
def _add(sums: Array, size: float, row: Array) -> None:
    for g in range(len(sums)):
        sums[g] += size * row[g]


@step
def expose(head: int, tail: int, pairs: Pairs, sums: Sums, by_side: Array, exposure: Array) -> None:
    """The ties that these rows could expect, wholly in each block: on each side, and in all."""
    _, sides, n = pairs.theta.shape
    (indptr, columns, weights), (starts, partners, sizes) = pairs.reads, pairs.corrections
    for g in range(len(exposure)):
        exposure[g] = 0
        for side in range(sides):
            by_side[side, g] = 0
    for p in range(head, tail):
        for layer in range(len(pairs.cells)):
            side, cell = pairs.layer_sides[layer], pairs.cells[layer, p]
            for e in range(indptr[cell], indptr[cell + 1]):
                _add(by_side[side], weights[e] * pairs.theta[0, side, p], sums.totals[columns[e]])
        for side in range(sides):
            for e in range(starts[p * sides + side], starts[p * sides + side + 1]):
                size = sizes[e] * pairs.theta[0, side, p] * pairs.theta[1, side, partners[e]]
                _add(by_side[side], size, sums.heard[side * n + partners[e]])
    for side in range(sides):
        _add(exposure, 1.0, by_side[side])


@step
def publish(
    head: int,
    tail: int,
    new: Array,
    pairs: Pairs,
    tables: Array,
    pi: Array,
    sums: Sums,
    work: Array,
) -> None:
    """Give these rows the `new` π, and bring the sums into step."""
    (n, k), (indptr, columns, weights) = pi.shape, pairs.writes
    for p in range(head, tail):
        for g in range(k):
            pi[p, g] = new[g]
            if len(sums.shares):
                sums.shares[g, p] = new[g]
            for side in range(len(tables)):
                heard = 0.0
                for h in range(k):
                    heard += tables[side, g, h] * new[h]
                work[side, g] = heard - sums.heard[side * n + p, g]
                sums.heard[side * n + p, g] = heard
        for layer in range(len(pairs.cells)):
            side, cell = pairs.layer_sides[layer], pairs.cells[layer, p]
            for e in range(indptr[cell], indptr[cell + 1]):
                _add(sums.totals[columns[e]], weights[e] * pairs.theta[1, side, p], work[side])


@step
def _count_roles(
    head: int,
    tail: int,
    ties: Csr,
    heard: Array,
    pi: Array,
    exposure: Array,
    counts: Array,
    work: Array,
    rng: Rng,
    many: bool | None,
) -> None:
    """Draw the node's roles, given which its π is a Dirichlet.

    exp(−c · π) is proportional to exp((max c − c) · π), which is the total chance of Poisson counts
    with the means (max c − c_g) π_g. Those count as further roles.
    """
    (indptr, columns, values), most = ties, exposure[0]
    for g in range(len(pi)):
        most = max(most, exposure[g])
    for g in range(len(pi)):
        counts[g] = poisson((most - exposure[g]) * pi[g], rng, many)
    for tie in range(indptr[head], indptr[tail]):
        add_roles(pi, heard[columns[tie]], units_of(values[tie], rng), counts, work, rng, many)


@step
def draw_dirichlet(values: Array, rng: Rng) -> None:
    """Replace a Dirichlet's parameters by a draw."""
    top, total = -1e300, 0.0
    for g in range(len(values)):
        values[g] = log_gamma_draw(values[g], rng)
        top = max(top, values[g])
    for g in range(len(values)):
        values[g] = np.exp(values[g] - top)
        total += values[g]
    for g in range(len(values)):
        values[g] = max(values[g] / total, LEAST_SHARE)


@step
def _trade_two_shares(old: Array, prior: Array, new: Array, work: Array, rng: Rng) -> None:
    """Propose to divide the sum of two shares afresh, by their prior.

    With a small α, roles and π hold each other in place. This lets a node jump between corners.
    """
    k, total = len(new), 0.0
    for g in range(k):
        total += old[g]
        work[g], new[g] = total, old[g]
    g = pick(work, rng)
    h = (g + 1 + int(rng.random() * (k - 1))) % k
    log_odds = log_gamma_draw(prior[g], rng) - log_gamma_draw(prior[h], rng)
    odds, both = np.exp(min(max(log_odds, -100.0), 100.0)), new[g] + new[h]
    new[g] = max(both * odds / (1 + odds), LEAST_SHARE)
    new[h] = max(both / (1 + odds), LEAST_SHARE)


@step
def log_likelihood_ratio(
    head: int, tail: int, ties: Csr, heard: Array, exposure: Array, old: Array, new: Array
) -> float:
    """Of Π (π · heard)^value · exp(−exposure · π), at the `new` π over the `old`."""
    (indptr, columns, values), total = ties, 0.0
    for g in range(len(new)):
        total += exposure[g] * (old[g] - new[g])
    for tie in range(indptr[head], indptr[tail]):
        before, after = 0.0, 0.0
        for g in range(len(new)):
            before += old[g] * heard[columns[tie], g]
            after += new[g] * heard[columns[tie], g]
        total += values[tie] * np.log(after / before)
    return total


@step
def _exact_log_ratio(
    p: int, ties: Ties, tables: Array, shares: Array, old: Array, new: Array, work: Array
) -> float:
    """What changes where the absent ties take the exposure's place."""
    total, old_means, new_means = 0.0, work[-4], work[-5]
    for i in range(len(ties.listed_sides)):
        side = ties.listed_sides[i]
        for h in range(len(new)):
            total += work[side, h] * (new[h] - old[h])
            old_means[h], new_means[h] = 0, 0
            for g in range(len(new)):
                old_means[h] += old[g] * tables[side, g, h]
                new_means[h] += new[g] * tables[side, g, h]
        total += absence_log_ratio(ties.absent[i, p], shares, old_means, new_means)
    return total


@random_kernel
def draw_alpha(pi: Array, typical: Array, alpha: Array, most: float, room: Array, rng: Rng) -> None:
    """Redraw α, whose total is at `most` this, given the memberships of the `typical` nodes.

    Of a share at `LEAST_SHARE` only that it is no larger counts. Its exact logarithm would pin α
    far more tightly than the ties do, and the chain would crawl.
    """
    k = len(alpha)
    logs, tiny, trial = room[0], room[1], room[2]  # They come as zeros.
    for p in typical:
        for g in range(k):
            logs[g] += np.log(pi[p, g])
            tiny[g] += pi[p, g] <= LEAST_SHARE
    now = _alpha_log_density(alpha, len(typical), logs, tiny)
    for turn in range(ALPHA_STEPS * (k + 1)):
        which, seen, total = turn % (k + 1), 1.0, 0.0  # Each entry in turn, and then all at once.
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


@step
def _alpha_log_density(alpha: Array, n: int, logs: Array, tiny: Array) -> float:
    """The posterior of log α. Under its prior, α / α₀ and α₀ / (1 + α₀) are uniform."""
    total, density = 0.0, 0.0
    for g in range(len(alpha)):
        total += alpha[g]
        density += alpha[g] * logs[g] - n * lgamma(alpha[g]) + (1 - tiny[g]) * np.log(alpha[g])
    return density + n * lgamma(total) - (len(alpha) - 1) * np.log(total) - 2 * np.log1p(total)

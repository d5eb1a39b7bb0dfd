"""The paper's E step, pair by pair.

L is the k×k table log f(R(p, q) | B[g, h]), and `elog` is E log π. `phi` is 3×k: the sender's
φ, the receiver's φ, and room to work in.
"""

import numpy as np

from nx_mmsb._compute.jit import kernel, step
from nx_mmsb._types import Array

INNER_STEPS = 100
INNER_TOLERANCE = 1e-6
#: If a table's entries differ by less than this, the inner loop has a single fixed point.
WEAK_COUPLING = 2.0


@step
def update_role(elog: Array, L: Array, phi: Array, end: int) -> float:
    """φ_g ∝ exp(E log π_g + Σ_h L_gh φ′_h), given the other end's φ′. Returns φ's change."""
    k = len(elog)
    top = -1e300
    for g in range(k):
        score = elog[g]
        for h in range(k):
            score += (L[g, h] if end == 0 else L[h, g]) * phi[1 - end, h]
        phi[2, g] = score
        top = max(top, score)
    total, change = 0.0, 0.0
    for g in range(k):
        phi[2, g] = np.exp(max(phi[2, g] - top, -100.0))
    for g in range(k):
        total += phi[2, g]
    for g in range(k):
        change += abs(phi[2, g] / total - phi[end, g])
    for g in range(k):
        phi[end, g] = phi[2, g] / total
    return change


@step
def ascend(sender: Array, receiver: Array, L: Array, phi: Array, steps: int) -> float:
    """Update the two φ in turn, at most `steps` times. Returns the pair's part of the bound."""
    for _ in range(steps):
        change = 0.0
        for end in range(2):
            change += update_role(receiver if end else sender, L, phi, end)
        if change < INNER_TOLERANCE:
            break
    bound = 0.0
    for g in range(len(sender)):
        bound += phi[0, g] * (sender[g] - np.log(phi[0, g]))
        bound += phi[1, g] * (receiver[g] - np.log(phi[1, g]))
        for h in range(len(sender)):
            bound += phi[0, g] * L[g, h] * phi[1, h]
    return bound


@step
def try_corners(
    sender: Array, receiver: Array, L: Array, phi: Array, trial: Array, bound: float
) -> float:
    """Restart the inner loop from each plausible role of the receiver, and keep the best."""
    k = len(sender)
    for h in range(k):
        corner = -1e300
        for g in range(k):
            corner = max(corner, sender[g] + L[g, h] + receiver[h])
        if phi[1, h] > 0.9 or corner + 2 * np.log(k) < bound:
            continue
        for g in range(k):
            trial[1, g] = g == h
        found = ascend(sender, receiver, L, trial, int(INNER_STEPS))
        if found > bound:
            bound = found
            for g in range(k):
                phi[0, g], phi[1, g] = trial[0, g], trial[1, g]
    return bound


@kernel
def expect_pairs(
    first: int,
    codes: Array,
    values: Array,
    tables: Array,
    spreads: Array,
    elog: Array,
    stored: Array,
    counts: Array,
    between: Array,
    room: Array,
) -> float:
    """The E step for the pairs whose sender is in the rows from `first` on.

    Pair (first + i, q) has the value values[codes[i, q]], or is skipped if its code is negative.
    The nested schedule, for which `stored` is empty, takes each pair from φ = 1/k to
    convergence and forgets it. The naive one updates the stored φ once.

    Adds Σ φ to `counts`, and Σ R φ_g φ_h and Σ φ_g φ_h to `between`. Returns the pairs' part of
    the bound.
    """
    k, nested = elog.shape[1], len(stored) == 0
    phi, trial, bound = room[0], room[1], 0.0
    for i in range(len(codes)):
        p = first + i
        for q in range(codes.shape[1]):
            code = codes[i, q]
            if code < 0:
                continue
            for end in range(2):
                for g in range(k):
                    phi[end, g] = 1 / k if nested else stored[i, q, end, g]
            part = ascend(elog[p], elog[q], tables[code], phi, INNER_STEPS if nested else 1)
            if nested and spreads[code] > WEAK_COUPLING:
                part = try_corners(elog[p], elog[q], tables[code], phi, trial, part)
            bound += part
            for g in range(k):
                if not nested:
                    stored[i, q, 0, g], stored[i, q, 1, g] = phi[0, g], phi[1, g]
                counts[p, g] += phi[0, g]
                counts[q, g] += phi[1, g]
                for h in range(k):
                    between[0, g, h] += values[code] * phi[0, g] * phi[1, h]
                    between[1, g, h] += phi[0, g] * phi[1, h]
    return bound

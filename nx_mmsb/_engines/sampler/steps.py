"""Small steps that the sampler's kernels share."""

import numpy as np

from nx_mmsb._compute.elementary import log
from nx_mmsb._compute.jit import inlined
from nx_mmsb._types import Array

Rng = np.random.Generator
#: A tie with up to this many units draws their roles one by one.
FEW_UNITS = 8
#: 1 − μ stays above this, which float32 can tell from 0.
LEAST_ABSENCE = np.float32(1e-7)


def accepts(log_ratio: float, rng: Rng) -> bool:
    """Metropolis' rule, outside the kernels. A NaN is refused."""
    return bool(-rng.standard_exponential() < log_ratio)


@inlined
def accepted(log_ratio: float, rng: Rng) -> bool:
    """Metropolis' rule."""
    return log_ratio >= 0 or -rng.standard_exponential() < log_ratio


@inlined
def log_gamma_draw(shape: float, rng: Rng) -> float:
    """The log of a Gamma variate, which for a small shape would itself underflow."""
    if shape >= 1:
        return np.log(rng.standard_gamma(shape))
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


@inlined
def units_of(value: float, rng: Rng) -> int:
    """A tie's value as a whole number. A fraction is the chance of one more."""
    whole = int(value)
    return whole if whole == value else whole + (rng.random() < value - whole)


@inlined
def pick(cumulative: Array, rng: Rng) -> int:
    """An index, with chances in proportion to the steps of `cumulative`."""
    point, index = rng.random() * cumulative[-1], 0
    for g in range(len(cumulative) - 1):
        index += cumulative[g] <= point
    return index


@inlined
def add_roles(
    left: Array, i: int, right: Array, j: int, units: int, counts: Array, work: Array, rng: Rng
) -> None:
    """Deal out `units` among `counts`, with chances ∝ left[i] × right[j]."""
    total = 0.0
    for g in range(len(counts)):
        total += left[i, g] * right[j, g]
        work[g] = total
    if units <= FEW_UNITS:
        for _ in range(units):
            counts[pick(work, rng)] += 1
        return
    for g in range(len(counts) - 1, 0, -1):
        dealt = rng.binomial(units, min(max(1 - work[g - 1] / work[g], 0.0), 1.0)) if units else 0
        counts[g] += dealt
        units -= dealt
    counts[0] += units


@inlined
def absence_log_ratio(
    absent: Array, shares: Array, old: Array, new: Array, chances: Array
) -> float:
    """Σ_q absent[q] log((1 − new · π_q) / (1 − old · π_q)), where `shares` is π as (k, n)."""
    k, n = shares.shape
    for q in range(n):
        chances[0, q], chances[1, q] = 1, 1
    for g in range(k):
        before, after = np.float32(old[g]), np.float32(new[g])
        for q in range(n):
            chances[0, q] -= before * shares[g, q]
            chances[1, q] -= after * shares[g, q]
    total = np.float32(0)
    for q in range(n):
        ratio = max(chances[1, q], LEAST_ABSENCE) / max(chances[0, q], LEAST_ABSENCE)
        total += absent[q] * log(ratio)
    return float(total)

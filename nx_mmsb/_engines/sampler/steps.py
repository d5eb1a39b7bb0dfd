"""Small steps that the sampler's kernels share."""

import numpy as np

from nx_mmsb._compute.jit import step
from nx_mmsb._compute.lanes import LANES, fill, load, log, maximum, total
from nx_mmsb._types import Array

Rng = np.random.Generator
#: A tie with up to this many units draws their roles one by one.
FEW_UNITS = 8
#: A Metropolis step's length, in standard deviations.
STRIDE = 2.0
#: The absent ties' likelihood is in float32, which cannot show a smaller change in a chance.
ROUNDING = float(np.finfo(np.float32).eps)


def accepts(log_ratio: float, rng: Rng) -> bool:
    """Metropolis' rule, outside the kernels. A NaN is refused."""
    return bool(-rng.standard_exponential() < log_ratio)


@step
def accepted(log_ratio: float, rng: Rng) -> bool:
    """Metropolis' rule."""
    return log_ratio >= 0 or -rng.standard_exponential() < log_ratio


@step
def log_gamma_draw(shape: float, rng: Rng) -> float:
    """The log of a Gamma variate, which for a small shape would itself underflow."""
    return np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


def _large_poisson(mean: float, rng: Rng) -> int:
    return rng.poisson(mean)


large_poisson = step(_large_poisson, _nrt=True)  # Numba's method allocates a list.


@step
def poisson(mean: float, rng: Rng, many: bool | None) -> int:
    """The arrivals within that time. To count them one by one costs no more than the ties do."""
    if many is not None:
        return large_poisson(mean, rng)
    count, time = 0, rng.standard_exponential()
    while time < mean:
        count, time = count + 1, time + rng.standard_exponential()
    return count


@step
def units_of(value: float, rng: Rng) -> int:
    """A tie's value as a whole number. A fraction is the chance of one more."""
    whole = int(value)
    return whole if whole == value else whole + (rng.random() < value - whole)


@step
def pick(cumulative: Array, rng: Rng) -> int:
    """An index, with chances in proportion to the steps of `cumulative`."""
    point, index = rng.random() * cumulative[-1], 0
    for g in range(len(cumulative) - 1):
        index += cumulative[g] <= point
    return index


@step
def add_roles(
    left: Array, right: Array, units: int, counts: Array, work: Array, rng: Rng, many: bool | None
) -> None:
    """Deal out `units` among `counts`, with chances ∝ left × right.

    Where no tie has `many` units, None saves compiling what those need.
    """
    whole = 0.0
    for g in range(len(counts)):
        whole += left[g] * right[g]
        work[g] = whole
    if many is not None and units > FEW_UNITS:
        _add_many(units, counts, work, rng)
        return
    for _ in range(units):
        counts[pick(work, rng)] += 1


@step
def _add_many(units: int, counts: Array, work: Array, rng: Rng) -> None:
    for g in range(len(counts) - 1, 0, -1):
        dealt = rng.binomial(units, min(max(1 - work[g - 1] / work[g], 0.0), 1.0)) if units else 0
        counts[g] += dealt
        units -= dealt
    counts[0] += units


@step
def absence_log_ratio(absent: Array, shares: Array, old: Array, new: Array) -> float:
    """Σ_q absent[q] log((1 − new · π_q) / (1 − old · π_q)), where `shares` is π′, and wide."""
    logs = fill(0)
    for q in range(0, shares.shape[1], LANES):
        before, after = fill(1), fill(1)
        for g in range(len(shares)):
            before -= old[g] * load(shares, (g, q))
            after -= new[g] * load(shares, (g, q))
        logs += load(absent, q) * log(maximum(after, ROUNDING) / maximum(before, ROUNDING))
    return total(logs)

"""The M step for B and ρ, from the expected ties and pairs between blocks.

The likelihood sees B and ρ only through their product, the *rates* (1 − ρ) B. The engines
work with the rates, and `factor` splits them again for the user.
"""

from functools import lru_cache

import numpy as np
from scipy.special import digamma, log_softmax, logsumexp

from nx_mmsb._model.data.network import Symmetry
from nx_mmsb._model.parameters.families import Distribution
from nx_mmsb._model.parameters.propensities import gamma_poisson
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._types import TINY, Array

#: The shape of the rates' Gamma prior is the number of pseudo-ties that pull each toward its
#: peers. It is one of these, with a standard normal prior on its logarithm.
LEAST_SHAPE = 0.1
SHAPES = np.geomspace(LEAST_SHAPE, 100, 13)
SHAPE_PRIOR = log_softmax(-(np.log(SHAPES) ** 2) / 2)
#: Among more cells than this, those with next to no tie are taken to first order.
MOST_CELLS = 1000
#: Far fewer ties than the least shape.
FAINT = 1e-3


def estimate_rates(ties: Array, pairs: Array, rule: BlockRule, cap: float) -> Array:
    """The paper's B̂(g, h) = Σ R φ_g φ_h / Σ φ_g φ_h, under the rule's constraints.

    `cap` is the largest rate.
    """
    k = len(ties)
    if rule.form in ("identity", "fixed"):
        B = np.eye(k) if rule.B is None else rule.B
        if rule.rho is not None:
            return (1 - rule.rho) * B
        scale = ties[B > 0].sum() / max((B * pairs).sum(), TINY)
        return min(scale, cap if rule.B is None else 1.0) * B

    rates = ties / np.maximum(pairs, TINY)
    if rule.form == "assortative":
        between = ~np.eye(k, dtype=bool)
        rates[between] = ties[between].sum() / max(pairs[between].sum(), TINY)
    return np.minimum(rates, cap)


def most_likely_scale(ties: Array, pairs: Array, B: Array) -> float:
    """The 1 − ρ that maximises Σ ties log((1 − ρ) B) + (pairs − ties) log(1 − (1 − ρ) B)."""
    hits, misses = ties[B > 0].sum(), np.maximum(pairs - ties, 0)
    low, high = 0.0, 1.0
    for _ in range(50):  # The derivative falls in the scale, so bisect on its sign.
        scale = (low + high) / 2
        rising = hits / scale > (misses * B / (1 - scale * B)).sum()
        low, high = (scale, high) if rising else (low, scale)
    return high


def shrink(ties: Array, pairs: Array, symmetry: Symmetry) -> tuple[Array, Array]:
    """Add a Gamma prior's pseudo-ties and pseudo-pairs, centred on the pooled rate.

    Rates within blocks and rates between blocks are pooled separately. The prior's
    shape is learned, so many rates that differ by no more than Poisson noise are pulled together
    firmly, and rates that really differ, or are too few to tell, are left nearly alone.
    """
    for group, cells, times in _pools(ties.shape, symmetry):
        seen, exposed = ties.take(cells) / times, pairs.take(cells) / times
        pooled = _pooled_rate(seen, exposed)
        shape = times * _learned_shape(seen, pooled * exposed)
        ties, pairs = ties + shape * group, pairs + shape / pooled * group
    return ties, pairs


def occam_factor(ties: Array, pairs: Array, symmetry: Symmetry) -> float:
    """log p(ties) with the rates integrated over the prior of `shrink`, less that at their mean."""
    total, rates = 0.0, np.divide(*shrink(ties, pairs, symmetry))
    for _, cells, times in _pools(ties.shape, symmetry):
        seen = ties.take(cells) / times
        exposed = pairs.take(cells) / times
        fitted = rates.take(cells)
        pooled = _pooled_rate(seen, exposed)
        logs = _log_marginals(seen, pooled * exposed)
        total += logsumexp(SHAPE_PRIOR + logs) + seen.sum() * np.log(pooled)
        total -= (seen * np.log(fitted) - exposed * fitted).sum()
        total -= np.log1p(min(len(seen), seen.sum())) / 2  # The pooled rate is estimated too.
    return float(total)


def counted_rates(ties: Array, pairs: Array, symmetry: Symmetry) -> tuple[float, float]:
    """How many rates hold a tie, and how many of those `shrink` leaves free.

    In the second, each counts by the weight of its own data, and each pooled rate counts too.
    """
    held, free, with_prior = 0.0, 0.0, shrink(ties, pairs, symmetry)[1]
    for _, cells, _ in _pools(ties.shape, symmetry):
        freedom = pairs.take(cells) / with_prior.take(cells)
        holds = np.minimum(ties.take(cells), 1)
        held += holds.sum()
        free += float(holds @ freedom) + (1 - freedom.mean() if len(cells) else 0)
    return float(held), float(free)


@lru_cache(4)
def _pools(shape: tuple[int, ...], symmetry: Symmetry) -> list[tuple[Array, Array, int]]:
    """The cells within and between blocks, the distinct ones, and how often these count a tie."""
    if symmetry == "two-mode":  # No block is the same at both ends.
        return [(np.ones(shape, bool), np.arange(np.prod(shape)), 1)]
    within = np.eye(shape[0], dtype=bool)
    distinct, times = (~within, 1) if symmetry == "directed" else (np.triu(~within), 2)
    return [(within, np.flatnonzero(within), times), (~within, np.flatnonzero(distinct), 1)]


def _pooled_rate(ties: Array, pairs: Array) -> float:
    return (ties.sum() + LEAST_SHAPE) / (pairs.sum() + LEAST_SHAPE)


def _learned_shape(ties: Array, expected: Array) -> float:
    """The shape's posterior mean, on the scale of its logarithm."""
    logs = _log_marginals(ties, expected)
    weights = np.exp(SHAPE_PRIOR + logs - logs.max())
    return float(np.exp(weights @ np.log(SHAPES) / weights.sum()))


def _log_marginals(ties: Array, expected: Array) -> Array:
    """Σ `gamma_poisson` for each of the shapes. Among many cells, most have next to no tie."""
    some = ties > (FAINT if len(ties) > MOST_CELLS else -1)
    logs = gamma_poisson(ties[some], expected[some], SHAPES[:, None]).sum(axis=1)
    ties, expected = ties[~some], expected[~some].astype(np.float32)
    if not len(ties):
        return logs
    for i, shape in enumerate(SHAPES):  # To first order in the ties.
        growth = np.log1p(expected / np.float32(shape))
        logs[i] += ties.sum() * (digamma(shape) - np.log(shape)) - (shape + ties) @ growth
    return logs


def factor(rates: Array, rule: BlockRule, family: Distribution) -> tuple[float, Array]:
    """Split the rates into ρ and B. A learned ρ is the largest that the data allow."""
    if rule.rho is not None:
        scale = 1 - rule.rho
    elif not family.has_ties:
        scale = 1.0
    else:
        top = 1.0 if rule.B is None else rule.B.max()
        scale = float(np.clip(rates.max() / top, 1e-15, 1.0))
    return 1 - scale if rule.rho is None else rule.rho, rates / scale if rule.B is None else rule.B

"""Degree correction: the propensities θ, their prior, and whether the degrees call for them.

On one side of a relation, a node with θ = 1 expects a `baseline` of ties. Under a Gamma prior
with mean 1 its degree is then negative binomial, and the smaller the shape, the heavier the tail.
"""

import numpy as np
from scipy.special import chdtrc

from nx_mmsb._model.blocks import gamma_poisson
from nx_mmsb._types import Array

#: Below these shapes θ would all but vanish for most nodes, and above them be all but constant.
SHAPES = np.geomspace(0.1, 1000, 57)
#: An evenly spaced sample of this many nodes says enough about the shape.
MOST_NODES = 5000


def best_shape(degrees: Array, baseline: Array) -> float:
    """The shape under which the degrees are likeliest."""
    stride = len(degrees) // MOST_NODES + 1
    # Most nodes share their degree and baseline with others.
    cases, counts = np.unique((degrees + 1j * baseline)[::stride], return_counts=True)
    logs = gamma_poisson(cases.real, cases.imag, SHAPES[:, None]) @ counts
    return float(SHAPES[logs.argmax()])


def posterior_mean(degrees: Array, baseline: Array, shape: float) -> Array:
    return ((shape + degrees) / (shape + baseline)).astype(np.float32)


def baseline(degrees: Array, theta: Array, chances: Array) -> Array:
    """The ties that each node could expect without blocks, where `chances` is Σ_q w_pq θ_q."""
    return chances * degrees.sum(dtype=float) / max(theta @ chances, 1e-300)


def log_evidence(degrees: Array, theta: Array, shape: float) -> float:
    """What θ adds to the log-likelihood once it is integrated out, given its posterior means.

    That is Σ log E[θ^degree exp(−θ baseline)], plus the expected ties Σ θ baseline, which the
    pairs' term takes off.
    """
    baseline = np.maximum((shape + degrees.astype(float)) / theta - shape, 0)
    return float((gamma_poisson(degrees.astype(float), baseline, shape) + theta * baseline).sum())


def poisson_p_value(degrees: Array, baseline: Array) -> float:
    """Pearson's test that the degrees are Poisson with these means."""
    seen = baseline > 0
    if seen.sum() < 2:
        return 1.0
    pearson = ((degrees[seen] - baseline[seen]) ** 2 / baseline[seen]).sum(dtype=float)
    return float(chdtrc(seen.sum() - 1, pearson))


def propensity_variance(degrees: Array, baseline: Array) -> float:
    """The variance of θ, by moments: what is left of the degrees' after Poisson noise."""
    return float(((degrees - baseline) ** 2 - degrees).sum() / max(baseline @ baseline, 1e-30))

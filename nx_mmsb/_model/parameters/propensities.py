"""Degree correction: the propensities θ, their prior, and whether the degrees call for them.

On one side of a relation, a node with θ = 1 expects a `baseline` of ties. Under a Gamma prior
with mean 1 its degree is then negative binomial, and the smaller the shape, the heavier the tail.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, gammaln

from nx_mmsb._types import TINY, Array

#: Below these shapes θ would all but vanish for most nodes, and above them be all but constant.
SHAPES = np.geomspace(0.1, 1000, 57)
#: The level at which degrees are found to vary more than Poisson counts. All sides share it.
SIGNIFICANCE = 0.01


@dataclass(frozen=True, eq=False)
class Degrees:
    """The degrees on one side of a relation, and those expected without blocks or propensities."""

    seen: Array
    even: Array

    @cached_property
    def shape(self) -> float:
        """The shape of θ's prior under which they are likeliest."""
        # Most nodes share their degree and baseline with others.
        cases, counts = np.unique(self.seen + 1j * self.even, return_counts=True)
        return float(max(SHAPES, key=lambda x: gamma_poisson(cases.real, cases.imag, x) @ counts))

    def p_value(self) -> float:
        """Of Pearson's test that they are Poisson."""
        able = self.even > 0
        pearson = ((self.seen[able] - self.even[able]) ** 2 / self.even[able]).sum()
        return float(chdtrc(able.sum() - 1, pearson)) if able.sum() > 1 else 1.0

    def variance(self) -> float:
        """Of θ, by moments: what is left of the degrees' after Poisson noise."""
        excess = (self.seen - self.even) ** 2 - self.seen
        return float(excess.sum() / max(self.even @ self.even, TINY))


def gamma_poisson(counts: Array, expected: Array, shape: Array | float) -> Array:
    """log E θ^count exp(−θ expected), for θ from a Gamma with mean 1 and this shape."""
    rising = gammaln(shape + counts) - gammaln(shape)
    return rising - shape * np.log1p(expected / shape) - counts * np.log(shape + expected)


def posterior_mean(degrees: Array, baseline: Array, shape: float) -> Array:
    return (shape + degrees) / (shape + baseline)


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

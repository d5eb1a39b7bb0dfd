"""Degree correction: the propensities θ, their prior, and whether the degrees call for them.

On one side of a relation, a node with θ = 1 expects a `baseline` of ties. Under a Gamma prior
with mean 1 its degree is then negative binomial, and the smaller the shape, the heavier the tail.
Over time the prior of a period's θ is centred instead on what the node's other periods say.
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
    nodes: Array | None = None  # Over time, each row's node.

    @cached_property
    def of_nodes(self) -> "Degrees":
        """Summed over each node's periods."""
        if self.nodes is None:
            return self
        return Degrees(np.bincount(self.nodes, self.seen), np.bincount(self.nodes, self.even))

    @cached_property
    def shape(self) -> float:
        """The shape of θ's prior under which they are likeliest."""
        # Most nodes share their degree and baseline with others, at least once that is rounded.
        even = self.even * np.exp(np.log(self.prior_mean(self.even)).round(1))
        cases, counts = np.unique(self.seen + 1j * even, return_counts=True)
        return float(max(SHAPES, key=lambda x: gamma_poisson(cases.real, cases.imag, x) @ counts))

    def prior_mean(self, baseline: Array) -> Array:
        if self.nodes is None:
            return np.ones(1)
        whole, totals = self.of_nodes, np.bincount(self.nodes, baseline)
        others = whole.seen[self.nodes] - self.seen, totals[self.nodes] - baseline
        return (whole.shape + others[0]) / (whole.shape + others[1])

    def posterior_mean(self, baseline: Array) -> Array:
        return (self.shape + self.seen) / (self.shape / self.prior_mean(baseline) + baseline)

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        """Of log θ, and its gradient. Over time, a node's own θ is the mean of its periods'."""
        nodes = np.arange(len(theta)) if self.nodes is None else self.nodes
        counts, own = np.bincount(nodes), self.of_nodes.shape
        means, power = np.bincount(nodes, theta) / counts, own - self.shape * counts
        value = power @ np.log(means) - own * means.sum() + self.shape * np.log(theta).sum()
        return value, self.shape + theta * ((power / means - own) / counts)[nodes]

    def log_evidence(self, theta: Array, mean: Array) -> float:
        """What θ adds to the log-likelihood once it is integrated out, given its posterior means.

        That is Σ log E[θ^degree exp(−θ baseline)] under a prior with this `mean`, plus the expected
        ties Σ θ baseline, which the pairs' term takes off.
        """
        baseline = np.maximum((self.shape + self.seen) * mean / theta - self.shape, 0)
        logs = gamma_poisson(self.seen, baseline, self.shape) + self.seen * np.log(mean)
        return float((logs + theta / mean * baseline).sum())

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


def baseline(degrees: Array, theta: Array, chances: Array) -> Array:
    """The ties that each node could expect without blocks, where `chances` is Σ_q w_pq θ_q."""
    return chances * degrees.sum(dtype=float) / max(theta @ chances, 1e-300)

"""The sampler's steps over time: in which periods each node drew a new π, and the persistence κ.

A *spell* is a run of a node's periods with one π. A row is *fresh* if a spell begins there.
"""

import numpy as np
from scipy.special import expit, logit, xlog1py, xlogy

from nx_mmsb._engines.sampler.rates import Rng, accepts
from nx_mmsb._kernels import STRIDE
from nx_mmsb._types import Array


class Spells:
    """Without `gaps`, every row is a spell by itself."""

    def __init__(self, n: int, gaps: Array | None, persistence: float, is_learned: bool) -> None:
        self.gaps, self.persistence, self.is_learned = gaps, persistence, is_learned
        self.fresh, self.heads = np.ones(n, bool), np.arange(n + 1)

    @property
    def keeps(self) -> Array:
        """The chance that a row keeps the π of the row before."""
        assert self.gaps is not None
        return (self.gaps > 0) * self.persistence**self.gaps

    def begin(self, pi: Array, rng: Rng) -> Array:
        """Begin spells by chance, and where the fitted π moves. Returns a π that suits them."""
        if self.gaps is not None:
            moves = np.abs(np.diff(pi, axis=0, prepend=pi[:1])).sum(axis=1) / 2
            self.fresh = rng.random(len(pi)) >= self.keeps * (1 - moves) ** (self.persistence < 1)
            self.draw(rng)
        return np.repeat(pi[self.heads[:-1]], np.diff(self.heads), axis=0)

    def draw(self, rng: Rng) -> None:
        """After `fresh` has changed: a Metropolis step for logit κ, under a flat prior on κ."""
        assert self.gaps is not None
        self.heads = np.append(np.flatnonzero(self.fresh), len(self.fresh))
        kept, ended = self.gaps[~self.fresh], self.gaps[self.fresh & (self.gaps > 0)]

        def log_density(kappa: float) -> float:
            return xlogy(kept.sum() + 1, kappa) + xlog1py(1, -(kappa ** np.append(ended, 1))).sum()

        if self.is_learned:
            error = np.sqrt(1 / (len(kept) + 1) + 1 / (len(ended) + 1))
            trial = expit(logit(self.persistence) + STRIDE * error * rng.standard_normal())
            if accepts(log_density(trial) - log_density(self.persistence), rng):
                self.persistence = trial

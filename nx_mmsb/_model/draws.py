"""What the sampler hands back for one parameter."""

from dataclasses import dataclass

import numpy as np

from nx_mmsb._types import Array


@dataclass(frozen=True, eq=False)
class Draws:
    mean: Array  # Over every draw.
    kept: Array  # (chains, draws, ...): evenly spaced ones.
    r_hat: Array  # Over every draw.

    @property
    def pooled(self) -> Array:
        """The kept draws of all chains, one after another."""
        return self.kept.reshape(len(self.kept) * self.kept.shape[1], *self.mean.shape)

    def interval(self, level: float) -> Array:
        """Weibull's quantiles, which hold a new draw with the right chance even among few."""
        tails = [(1 - level) / 2, (1 + level) / 2]
        if self.mean.size == 0:
            return np.empty((2, *self.mean.shape))
        return np.quantile(self.pooled, tails, axis=0, method="weibull").astype(float)

"""What the sampler hands back."""

from dataclasses import dataclass

import numpy as np

from nx_mmsb._types import Array

#: The chains agree on a number whose R-hat is at most this.
AGREED = 1.1
#: Of the intervals in pictures, and in the check of fit.
LEVEL = 0.9


def central(draws: Array, level: float = LEVEL) -> Array:
    """The ends of an interval, along the first axis.

    These are Weibull's quantiles, which hold a new draw with the right chance even among few.
    """
    if not np.size(draws):
        return np.empty((2, *np.shape(draws)[1:]))
    tails = (1 - level) / 2, (1 + level) / 2
    return np.quantile(draws, tails, axis=0, method="weibull").astype(float)


@dataclass(frozen=True, eq=False)
class Draws:
    """Of one parameter."""

    mean: Array  # Over every draw.
    kept: Array  # (chains, draws, ...): evenly spaced ones.
    r_hat: Array  # Over every draw.

    @property
    def pooled(self) -> Array:
        """The kept draws of all chains, one after another."""
        return self.kept.reshape(len(self.kept) * self.kept.shape[1], *self.mean.shape)

    def interval(self, level: float = LEVEL) -> Array:
        return central(self.pooled, level)


@dataclass(frozen=True, eq=False)
class Sample:
    draws: dict[str, Draws]
    spans_solutions: bool = False  # Whether the chains describe several.
    thinning: int = 1  # The sweeps for each draw.

    @property
    def r_hat(self) -> float:
        return max(float(draws.r_hat.max()) for draws in self.draws.values())

    @property
    def shortfall(self) -> float:
        """How many times longer chains would be safe. R-hat² − 1 falls as one over their length."""
        return max(2.0, (self.r_hat**2 - 1) / (AGREED**2 - 1) * 4)

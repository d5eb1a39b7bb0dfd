"""The sampler's step for a negative binomial relation: each tie's bursts, and the burstiness L."""

from dataclasses import replace

import numpy as np

from nx_mmsb._engines.sampler.rates import Rng, accepts
from nx_mmsb._kernels import STRIDE, draw_tables
from nx_mmsb._model.data.bursts import BURSTINESS
from nx_mmsb._model.data.network import Weights
from nx_mmsb._types import Array


class Bursts:
    def __init__(self, weights: Weights, expected: Array) -> None:
        self.family = weights.family
        self.counts = np.maximum(weights.values / weights.family.unit, 1)
        self.stride = STRIDE / np.sqrt(1 + expected.sum() * self.family.burstiness)

    def draw(self, means: Array, rng: Rng) -> Array:
        """Each tie's bursts, given their Poisson `means`. Then L, whose log has a flat prior."""
        draw_tables(self.counts, means / self.family.burstiness, bursts := np.ones(len(means)), rng)
        L = self.family.burstiness

        def log_density(L: float) -> float:
            return self.counts.sum() * np.log1p(-np.exp(-L)) - bursts.sum() * np.log(L)

        trial = L * np.exp(self.stride * rng.standard_normal())
        inside = BURSTINESS[0] <= trial <= BURSTINESS[1]
        if inside and accepts(log_density(trial) - log_density(L), rng):
            self.family = replace(self.family, burstiness=trial)
        return bursts

"""The sampler's step for a negative binomial relation: each tie's bursts, and the burstiness L."""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.jit import random_kernel
from nx_mmsb._engines.sampler.steps import STRIDE, Rng, accepts, units_of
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


@random_kernel
def draw_tables(counts: Array, shapes: Array, tables: Array, rng: Rng) -> None:
    """Chinese-restaurant table counts: unit i, from 0, starts a burst with the chance r / (r + i).

    The chances fall, so the loop can skip ahead at the current one, and thin what it lands on.
    `tables` comes as ones.
    """
    for tie in range(len(counts)):
        r, total, i = shapes[tie] + 1e-100, units_of(counts[tie], rng), 1.0
        while i < total:
            landed = i + np.floor(rng.standard_exponential() / np.log1p(r / i))
            if landed < total and rng.random() * (r + landed) < r + i:
                tables[tie] += 1
            i = landed + 1

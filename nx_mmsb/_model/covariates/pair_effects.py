"""The pair covariates' effects η: a Poisson regression, with the blocks' means as its offset."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nx_mmsb._model.covariates.pair_sums import PairSums
from nx_mmsb._types import Array

#: The standard deviation of an effect's normal prior, for one unit of its term. It only keeps an
#: effect finite where, say, every tie is within an office.
PRIOR_SPREAD = 5.0
#: Newton's method moves no effect by more than this at once, and tries at most so many steps.
LONGEST_STEP, MOST_STEPS = 2.0, 30
#: A step this short cannot overshoot, and is not checked.
SAFE_STEP = 0.01


@dataclass(frozen=True, eq=False)
class PairRegression:
    """One relation's regression. Its ties enter only through Σ R and Σ R d."""

    sums: PairSums
    total: float  # Σ R
    observed: Array  # Σ R d
    units: Array  # A typical size of each term.
    share: float  # Takes a sum over ordered pairs to one over the pairs that count.
    ends: Array  # (2, n, 1): 1 where a node can send, and where it can receive.

    @cached_property
    def without_blocks(self) -> Array:
        """η, were all pairs otherwise alike."""
        effects = 0 * self.observed
        for _ in range(MOST_STEPS):
            before, effects = effects, self.newton_step(effects, self.ends[0], self.ends[1], True)
            if np.abs((effects - before) * self.units).max() < SAFE_STEP:
                break
        return effects

    def tie_terms(self, effects: Array) -> float:
        """Σ R η · d, and the log of η's prior."""
        return float(
            self.observed @ effects - ((effects * self.units / PRIOR_SPREAD) ** 2).sum() / 2
        )

    def objective(
        self, effects: Array, expected: float, first: Array, free_level: bool
    ) -> tuple[float, Array]:
        """η's log posterior and its gradient, from Σ μ w and Σ μ w d.

        With a `free_level`, μ is also scaled to make as many ties as were seen.
        """
        pairs = self.total * np.log(expected) if free_level else self.share * expected
        scale = self.total / expected if free_level else self.share
        gradient = self.observed - scale * first - (self.units / PRIOR_SPREAD) ** 2 * effects
        return self.tie_terms(effects) - pairs, gradient

    def newton_step(self, effects: Array, left: Array, right: Array, free_level: bool) -> Array:
        """A better η, where μ_pq = left_p · right_q."""
        expected, first, second = self.sums.at(effects).moments(left, right)
        value, gradient = self.objective(effects, expected, first, free_level)
        if free_level:
            curvature = self.total * (second - np.outer(first, first) / expected) / expected
        else:
            curvature = self.share * second
        curvature = (
            curvature / np.outer(self.units, self.units) + np.eye(len(first)) / PRIOR_SPREAD**2
        )
        step = np.linalg.solve(curvature, gradient / self.units)
        if (longest := float(np.abs(step).max())) < SAFE_STEP:
            return effects + step / self.units
        step *= min(1, LONGEST_STEP / longest) / self.units
        for _ in range(MOST_STEPS):
            with np.errstate(all="ignore"):  # An overflow is a failed step like any other.
                expected = float((left * self.sums.at(effects + step).times(right)).sum())
                found = self.objective(effects + step, expected, first, free_level)[0]
            if found >= value and expected > 0:
                return effects + step
            step /= 2
        return effects

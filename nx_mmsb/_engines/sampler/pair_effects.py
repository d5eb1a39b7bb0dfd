"""The sampler's step for the pair covariates' η."""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.sides import Side
from nx_mmsb._engines.sampler.relations import Rates, Rng, accepts
from nx_mmsb._kernels import MEAN_SPREAD
from nx_mmsb._model.covariates.pair_sums import PairWeights
from nx_mmsb._model.covariates.pair_terms import values_at
from nx_mmsb._model.parameters import propensities
from nx_mmsb._types import Array

#: A proposal for η keeps this share of its distance from where Newton's method points.
MEMORY = 0.4
#: θ's response to η is measured over this many units of η, after so many rounds of balancing.
NUDGE, BALANCING = 0.05, 25


class PairEffects:
    """One relation's η, given the memberships.

    A move of η takes along what the ties confuse it with: the level of all the rates, and θ,
    which follows η as it would in the fit. Holding θ still would make the intervals too narrow.
    """

    def __init__(self, sides: list[Side], effects: Array, theta: Array | None) -> None:
        """`sides` are the relation's own, and `theta` has a row for each."""
        self.sides, self.regression = sides, sides[0].relation.regression
        self.effects = self.fitted = effects
        self.degrees, relation = [side.degrees for side in sides], sides[0].relation
        self.d = values_at(relation.terms, *relation.ties[:2])
        self.weights: PairWeights = self.regression.sums.at(effects)
        self.first_theta, self.precision = theta, np.empty(0)
        if theta is not None:
            nudges = NUDGE / self.regression.units
            ends = np.log([self._balanced(effects + step, theta) for step in np.diag(nudges)])
            changes = ends - np.log(self._balanced(effects, theta))
            self.slopes = np.moveaxis(changes, 0, -1) / nudges  # Of log θ: (sides, n, terms).

    def observe(self, values: Array) -> None:
        """Take new values for the ties, as when their bursts have been drawn."""
        relation = self.sides[0].relation
        self.regression = replace(self.regression, total=values.sum(), observed=values @ self.d)
        sent, received = (np.bincount(ends, values, relation.n) for ends in relation.ties[:2])
        self.degrees = [sent, received] if relation.directed else [sent + received]

    def theta(self, effects: Array) -> Array:
        """The propensities on each side."""
        if self.first_theta is None:
            return np.ones((len(self.sides), self.sides[0].relation.n))
        return self.first_theta * np.exp(self.slopes @ (effects - self.fitted))

    def draw(self, pi: Array, rates: Array, free: Rates | None, warming: bool, rng: Rng) -> None:
        """A Metropolis step toward where Newton's method points. `free` is scaled to match."""
        given = pi, pi @ rates, free is not None
        value, gradient, expected = self._posterior(self.effects, self.weights, *given)
        if not len(self.precision) or (warming and rng.random() < 0.02):
            self.precision = self._curvature(gradient, *given)
        root, spread = np.linalg.cholesky(self.precision).T, np.sqrt(1 - MEMORY**2)

        def aim(effects: Array, gradient: Array) -> Array:
            return effects + (1 - MEMORY) * np.linalg.solve(self.precision, gradient)

        noise = rng.standard_normal(len(gradient))
        effects = aim(self.effects, gradient) + spread * np.linalg.solve(root, noise)
        with np.errstate(all="ignore"):
            weights = self.regression.sums.at(effects)
            then, gradient, now_expected = self._posterior(effects, weights, *given)
            back = root @ (self.effects - aim(effects, gradient)) / spread
            log_ratio = then - value + (noise @ noise - back @ back) / 2
            factor = expected / now_expected
            if free is not None:
                offsets = np.log(free.priors[:, 0] / free.density)
                log_ratio -= (
                    ((offsets + np.log(factor)) ** 2 - offsets**2).sum() / 2 / MEAN_SPREAD**2
                )
        if accepts(log_ratio, rng) and (free is None or free.values.max() * factor <= free.cap):
            self.effects, self.weights = effects, weights
            if free is not None:
                free.values[:] *= factor
                free.priors[:, 0] *= factor

    def _posterior(
        self, effects: Array, weights: PairWeights, pi: Array, sent: Array, free_level: bool
    ) -> tuple[float, Array, float]:
        """The log density of η, its gradient, and Σ μ w."""
        regression, theta = self.regression, self.theta(effects)
        left, right = regression.ends * theta[[0, -1], :, None] * [sent, pi]
        expected, first = weights.first_moments(left, right)
        value, gradient = regression.objective(effects, expected, first, free_level)
        if self.first_theta is not None:
            scale = regression.total / expected if free_level else regression.share
            for side, degrees, values, slopes in zip(
                self.sides, self.degrees, theta, self.slopes, strict=True
            ):
                own, other = (right, left) if side.incoming else (left, right)
                ties = (own * weights.times(other, side.incoming)).sum(axis=1) * side.relation.ends
                value += (degrees + side.shape) @ np.log(values) - side.shape * values.sum()
                gradient += (degrees + side.shape * (1 - values) - scale * ties) @ slopes
        return value, gradient, expected

    def _curvature(self, gradient: Array, pi: Array, sent: Array, free_level: bool) -> Array:
        """Minus the Hessian, by differences of the gradient."""
        units, rows = self.regression.units, []
        for step in np.diag(1e-4 / units):
            effects = self.effects + step
            found = self._posterior(effects, self.regression.sums.at(effects), pi, sent, free_level)
            rows.append((gradient - found[1]) / step.sum())
        values, vectors = np.linalg.eigh(
            (np.array(rows) + np.array(rows).T) / 2 / np.outer(units, units)
        )
        # Where the ties say little the density is lopsided, and shorter steps do better.
        return (vectors * np.maximum(values, 1)) @ vectors.T * np.outer(units, units)

    def _balanced(self, effects: Array, theta: Array) -> Array:
        """The θ that the fit would have at this η."""
        weights = self.regression.sums.at(effects)
        for _ in range(BALANCING):
            means = []
            for side, own, other in zip(self.sides, theta, theta[::-1], strict=True):
                acts, answers = self.regression.ends[:: -1 if side.incoming else 1]
                chances = (acts * weights.times(answers * other[:, None], side.incoming))[:, 0]
                baseline = propensities.baseline(side.degrees, own, chances)
                means.append((side.shape + side.degrees) / (side.shape + baseline))
            theta = np.sqrt(theta * means)
        return theta

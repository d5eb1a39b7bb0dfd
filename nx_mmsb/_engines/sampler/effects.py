"""The sampler's steps for the covariates' effects: β for the nodes, and γ for the pairs."""

import numpy as np
from scipy.special import digamma, gammaincc, gammainccinv, gammaln

from nx_mmsb._compute.sides import Side
from nx_mmsb._engines.sampler.memberships import LEAST_SHARE
from nx_mmsb._engines.sampler.rates import MEAN_SPREAD, Parameters
from nx_mmsb._model import propensities
from nx_mmsb._model.design import LEAST_RIDGE, Curvature, Design, ridge_prior, softmax
from nx_mmsb._model.estimate import MOST_ALPHA, Estimate
from nx_mmsb._model.pair_sums import PairWeights
from nx_mmsb._types import Array

Rng = np.random.Generator
#: Hamiltonian Monte Carlo takes this many leaps, and while warming up tunes their length so that
#: about this share of its proposals is accepted.
LEAPS, ACCEPTED = 3, 0.75
#: A proposal for γ keeps this share of its distance from where Newton's method points.
MEMORY = 0.4
#: θ's response to γ is measured over this many units of γ, after so many rounds of balancing.
NUDGE, BALANCING = 0.05, 25


def _accepted(log_ratio: float, rng: Rng) -> bool:
    return bool(-rng.standard_exponential() < log_ratio)  # A NaN is refused.


class NodeEffects:
    """β, its ridge and α, given the memberships."""

    def __init__(self, design: Design, estimate: Estimate, alpha: Array, observed: Array) -> None:
        assert estimate.effects is not None
        self.design, self.unobserved = design, np.flatnonzero(~observed)
        self.alpha, self.is_learned = alpha, estimate.alpha_learned
        self.beta, self.ridge = estimate.effects.beta, estimate.effects.ridge
        self.shares = design.shares(alpha, self.beta)
        self.pseudo_effects = ridge_prior(design, len(alpha))
        self.leap, self.tunings, self.weights = 0.5, 0, np.ones(len(alpha))

    def by_node(self) -> Array:
        return np.maximum(self.alpha.sum() * self.shares, 1e-30)

    def draw(self, pi: Array, typical: Array, warming: bool, rng: Rng) -> None:
        logs, tiny = np.log(pi), pi <= LEAST_SHARE
        if warming:  # Each share that is not tiny says about as much as one normal observation.
            self.weights = 0.9 * self.weights + 0.1 * (1 + self.by_node() - tiny).mean(axis=0)
        chance = self._draw_effects(logs, tiny, rng)
        if warming:
            self.tunings += 1
            self.leap *= np.exp((chance - ACCEPTED) / np.sqrt(self.tunings))
        self._draw_ridge(rng)
        if self.is_learned:
            self._draw_total(logs[typical], tiny[typical], self.shares[typical], rng)

    def _posterior(
        self, beta: Array, level: Array, logs: Array, tiny: Array
    ) -> tuple[float, Array, Array, Array]:
        """The log density, its slopes in β and in the `level` log α / α₀, and the shares."""
        shares, mean = softmax(self.design.times(beta) + level), softmax(level[None].copy())[0]
        a = np.maximum(self.alpha.sum() * shares, 1e-30)
        terms, slopes = _dirichlet_terms(a, logs, tiny), a * (logs - digamma(a + tiny))
        slopes -= shares * slopes.sum(axis=1, keepdims=True)
        terms[self.unobserved] = slopes[self.unobserved] = 0
        # α / α₀ is uniform, as without covariates.
        density = terms.sum() - self.ridge * np.vdot(beta, beta) / 2 + np.log(mean).sum()
        by_beta = self.design.transpose_times(slopes) - self.ridge * beta
        by_level = self.is_learned * (slopes.sum(axis=0) + 1 - len(mean) * mean)
        return density, _contrasts(by_beta), by_level, shares

    def _draw_effects(self, logs: Array, tiny: Array, rng: Rng) -> float:
        """One proposal of Hamiltonian Monte Carlo. Returns its chance of being accepted."""
        metric = Curvature(self.design, self.weights, self.ridge)
        scales = self.is_learned / np.sqrt(len(logs) * self.weights + 1)

        def force(found: tuple[float, Array, Array, Array]) -> Array:
            return np.vstack([metric.gather(found[1]), scales * found[2]])

        beta, level = self.beta, np.log(self.alpha / self.alpha.sum())
        found = self._posterior(beta, level, logs, tiny)
        push, leap = force(found), self.leap * rng.uniform(0.7, 1.3)
        momentum = rng.standard_normal(push.shape)
        before = found[0] - np.vdot(momentum, momentum) / 2
        with np.errstate(all="ignore"):
            for _ in range(LEAPS):
                momentum += leap / 2 * push
                beta = beta + leap * _contrasts(metric.spread(momentum[:-1]))
                level = level + leap * scales * momentum[-1]
                push = force(found := self._posterior(beta, level, logs, tiny))
                momentum += leap / 2 * push
            log_ratio = found[0] - np.vdot(momentum, momentum) / 2 - before
        if _accepted(log_ratio, rng):
            self.beta, self.shares = beta, found[3]
            if self.is_learned:
                self.alpha = self.alpha.sum() * softmax(level[None])[0]
        return float(np.exp(min(log_ratio, 0))) if np.isfinite(log_ratio) else 0.0

    def _draw_ridge(self, rng: Rng) -> None:
        """From its Gamma, cut off below, by inverting the distribution function."""
        count, squares = self.pseudo_effects
        shape = (count + self.beta.size - len(self.beta)) / 2
        rate = (squares + np.vdot(self.beta, self.beta)) / 2
        above = gammaincc(shape, rate * LEAST_RIDGE) * (1 - rng.random())
        self.ridge = gammainccinv(shape, above) / rate if above > 0 else LEAST_RIDGE

    def _draw_total(self, logs: Array, tiny: Array, shares: Array, rng: Rng) -> None:
        """A Metropolis step for log α₀. Under its prior, α₀ / (1 + α₀) is uniform."""

        def log_density(total: float) -> float:
            terms = _dirichlet_terms(np.maximum(total * shares, 1e-30), logs, tiny).sum()
            return terms + len(logs) * gammaln(total) + np.log(total) - 2 * np.log1p(total)

        total = self.alpha.sum()
        factor = np.exp(2 * rng.standard_normal() / np.sqrt(1 + (~tiny).sum() - len(logs)))
        if total * factor <= len(self.alpha) * MOST_ALPHA and _accepted(
            log_density(total * factor) - log_density(total), rng
        ):
            self.alpha = self.alpha * factor


def _dirichlet_terms(a: Array, logs: Array, tiny: Array) -> Array:
    """log π^a / Γ(a). Of a tiny share only that it is no larger counts, which divides by a."""
    return a * logs - gammaln(a + tiny)


def _contrasts(by_block: Array) -> Array:
    return by_block - by_block.mean(axis=1, keepdims=True)


class PairEffects:
    """One relation's γ, given the memberships.

    A move of γ takes along what the ties confuse it with: the level of all the rates, and θ,
    which follows γ as it would in the fit. Holding θ still would make the intervals too narrow.
    """

    def __init__(self, sides: list[Side], effects: Array, theta: Array | None) -> None:
        """`sides` are the relation's own, and `theta` has a row for each."""
        self.sides, self.regression = sides, sides[0].relation.regression
        self.effects = self.fitted = effects
        self.weights: PairWeights = self.regression.sums.at(effects)
        self.first_theta, self.precision = theta, np.empty(0)
        if theta is not None:
            nudges = NUDGE / self.regression.units
            ends = np.log([self._balanced(effects + step, theta) for step in np.diag(nudges)])
            changes = ends - np.log(self._balanced(effects, theta))
            self.slopes = np.moveaxis(changes, 0, -1) / nudges  # Of log θ: (sides, n, terms).

    def theta(self, effects: Array) -> Array:
        """θ on each side."""
        if self.first_theta is None:
            return np.ones((len(self.sides), self.sides[0].relation.n))
        return self.first_theta * np.exp(self.slopes @ (effects - self.fitted))

    def draw(
        self, pi: Array, rates: Array, free: Parameters | None, warming: bool, rng: Rng
    ) -> None:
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
            log_ratio, factor = (
                then - value + (noise @ noise - back @ back) / 2,
                expected / now_expected,
            )
            if free is not None:
                offsets = np.log(free.priors[:, 0] / free.density)
                log_ratio -= (
                    ((offsets + np.log(factor)) ** 2 - offsets**2).sum() / 2 / MEAN_SPREAD**2
                )
        if _accepted(log_ratio, rng) and (free is None or free.values.max() * factor <= free.cap):
            self.effects, self.weights = effects, weights
            if free is not None:
                free.values[:] *= factor
                free.priors[:, 0] *= factor

    def _posterior(
        self, effects: Array, weights: PairWeights, pi: Array, sent: Array, free_level: bool
    ) -> tuple[float, Array, float]:
        """The log density of γ, its gradient, and Σ μ w."""
        regression, theta = self.regression, self.theta(effects)
        left, right = sent * theta[0, :, None], pi * theta[-1, :, None]
        expected, first = weights.first_moments(left, right)
        value, gradient = regression.objective(effects, expected, first, free_level)
        if self.first_theta is not None:
            scale = regression.total / expected if free_level else regression.share
            for side, values, slopes in zip(self.sides, theta, self.slopes, strict=True):
                own, other = (right, left) if side.incoming else (left, right)
                ties = (own * weights.times(other, side.incoming)).sum(axis=1) * side.relation.ends
                value += (side.degrees + side.shape) @ np.log(values) - side.shape * values.sum()
                gradient += (side.degrees + side.shape * (1 - values) - scale * ties) @ slopes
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
        """The θ that the fit would have at this γ."""
        weights = self.regression.sums.at(effects)
        for _ in range(BALANCING):
            means = []
            for side, own, other in zip(self.sides, theta, theta[::-1], strict=True):
                chances = weights.times(other[:, None], side.incoming)[:, 0]
                baseline = propensities.baseline(side.degrees, own, chances)
                means.append((side.shape + side.degrees) / (side.shape + baseline))
            theta = np.sqrt(theta * means)
        return theta

"""The sampler's steps for the memberships' prior: α, the covariates' β, and the persistence κ.

A *spell* is a run of a node's periods with one π. A row is *fresh* if a spell begins there.
"""

import numpy as np
from scipy.special import digamma, expit, gammaincc, gammainccinv, gammaln, logit, xlog1py, xlogy

from nx_mmsb._engines.sampler.relations import Rng, accepts
from nx_mmsb._kernels import ALPHA_STEPS, LEAST_SHARE, STRIDE, draw_alpha
from nx_mmsb._model import Design
from nx_mmsb._model.covariates.design import LEAST_RIDGE, Curvature, ridge_prior, softmax
from nx_mmsb._model.estimate import MOST_ALPHA
from nx_mmsb._types import TINY, Array

#: The paper's methods can end at an α so small that a chain would take long to leave it.
LEAST_FIRST_ALPHA = 1e-3
#: Hamiltonian Monte Carlo takes this many leaps, and while warming up tunes their length so that
#: about this share of its proposals is accepted.
LEAPS, ACCEPTED = 3, 0.75


class Concentration:
    """One mode's α, given the memberships of the `typical` nodes."""

    def __init__(self, alpha: Array, is_learned: bool, typical: Array) -> None:
        self.is_learned, self.typical = is_learned and len(alpha) > 1, typical
        self.alpha = alpha.astype(float)
        if self.is_learned:
            self.alpha = np.clip(self.alpha, LEAST_FIRST_ALPHA, 0.99 * MOST_ALPHA)

    def by_node(self) -> Array:
        return self.alpha[None]

    def draw(self, pi: Array, fresh: Array, warming: bool, rng: Rng) -> None:
        """Over time, only the `fresh` rows were drawn from this prior."""
        if self.is_learned:
            k = len(self.alpha)
            draw_alpha(pi[self.typical & fresh], self.alpha, k * MOST_ALPHA, np.empty((3, k)), rng)


class NodeEffects(Concentration):
    """One mode's β, its ridge and α, given the memberships."""

    def __init__(
        self, plain: Concentration, design: Design, beta: Array, ridge: float, observed: Array
    ) -> None:
        super().__init__(plain.alpha, plain.is_learned, plain.typical)
        self.design, self.observed = design, observed
        self.beta, self.ridge = beta, ridge
        self.shares = design.shares(self.alpha, beta)
        self.pseudo_effects = ridge_prior(design, len(self.alpha))
        self.leap, self.tunings, self.weights = 0.5, 0, np.ones(len(self.alpha))

    def by_node(self) -> Array:
        return np.maximum(self.alpha.sum() * self.shares, TINY)

    def draw(self, pi: Array, fresh: Array, warming: bool, rng: Rng) -> None:
        logs, tiny, typical = np.log(pi), pi <= LEAST_SHARE, self.typical & fresh
        self.drawn = np.flatnonzero(self.observed & fresh)
        if warming:  # Each share that is not tiny says about as much as one normal observation.
            said = (1 + self.by_node() - tiny).mean(axis=0) * fresh.mean()
            self.weights = 0.9 * self.weights + 0.1 * said
        chance = self._draw_effects(logs[self.drawn], tiny[self.drawn], rng)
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
        own, slopes = shares[self.drawn], np.zeros_like(shares)
        a = np.maximum(self.alpha.sum() * own, TINY)
        terms, pulls = _dirichlet_terms(a, logs, tiny), a * (logs - digamma(a + tiny))
        slopes[self.drawn] = pulls - own * pulls.sum(axis=1, keepdims=True)
        # α / α₀ is uniform, as without covariates.
        density = terms.sum() - self.ridge * np.vdot(beta, beta) / 2 + np.log(mean).sum()
        by_beta = self.design.transpose_times(slopes) - self.ridge * beta
        by_level = self.is_learned * (slopes.sum(axis=0) + 1 - len(mean) * mean)
        return density, _contrasts(by_beta), by_level, shares

    def _draw_effects(self, logs: Array, tiny: Array, rng: Rng) -> float:
        """One proposal of Hamiltonian Monte Carlo. Returns its chance of being accepted."""
        metric = Curvature(self.design, self.weights, self.ridge)
        scales = self.is_learned / np.sqrt(len(self.shares) * self.weights + 1)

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
        if accepts(log_ratio, rng):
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
        """Metropolis steps for log α₀. Under its prior, α₀ / (1 + α₀) is uniform."""

        def log_density(total: float) -> float:
            terms = _dirichlet_terms(np.maximum(total * shares, TINY), logs, tiny).sum()
            return terms + len(logs) * gammaln(total) + np.log(total) - 2 * np.log1p(total)

        now, stride = log_density(self.alpha.sum()), STRIDE / np.sqrt(1 + (~tiny).sum() - len(logs))
        for factor in np.exp(stride * rng.standard_normal(ALPHA_STEPS)):
            then = log_density(total := self.alpha.sum() * factor)
            if total <= len(self.alpha) * MOST_ALPHA and accepts(then - now, rng):
                self.alpha, now = self.alpha * factor, then


def _dirichlet_terms(a: Array, logs: Array, tiny: Array) -> Array:
    """log π^a / Γ(a). Of a tiny share only that it is no larger counts, which divides by a."""
    return a * logs - gammaln(a + tiny)


def _contrasts(by_block: Array) -> Array:
    return by_block - by_block.mean(axis=1, keepdims=True)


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

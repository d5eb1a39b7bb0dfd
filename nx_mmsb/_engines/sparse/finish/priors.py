"""The memberships' prior as the finish learns it: one for all nodes, by covariates, or over time.

α comes from the method of moments. Under a Dirichlet with total α₀ and mean s, two roles of one
node differ with probability Σ E π_g (1 − π_g) = (1 − Σ s²) α₀ / (α₀ + 1), and the M step equates
that with its posterior mean. From one period to the next, a node keeps its π or draws a new one.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from nx_mmsb._engines.sparse.finish.messages import History, Lists
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._model import Estimate, modes
from nx_mmsb._model.batches import sample_of
from nx_mmsb._model.covariates.design import LEAST_RIDGE, Curvature, Design, ridge_prior, softmax
from nx_mmsb._model.data.modes import Mode
from nx_mmsb._model.estimate import MOST_ALPHA, Effects
from nx_mmsb._types import TINY, Array

#: Each block has this many more nodes, which keeps its α from 0.
PSEUDO_NODES = 0.5
#: On a small graph α₀ has a flat, skewed posterior, whose peak would make every node pure. So many
#: more wholly mixed nodes, and a pure one, bring the step to about its mean.
MIXED_NODES = 1.7
#: Steps of the regression on a start's memberships, before the first sweep.
FIRST_STEPS = 8
#: A step changes the log shares of a typical node by at most this.
LONGEST_STEP = 1.0
#: No node is taken to decide more than this share of its own fitted prior.
MOST_LEVERAGE = 0.9
FIRST_PERSISTENCE = 0.8
#: The persistence stays within these.
LIMITS = 1e-4, 1 - 1e-4


def estimate_alpha(sizes: Array, mixing: Array) -> Array:
    """α from the nodes' Σ E π, and each one's Σ E π (1 − π)."""
    mean = (sizes + PSEUDO_NODES) / (sizes + PSEUDO_NODES).sum()
    return mean * estimate_concentration(mixing, 1 - mean @ mean, len(mean))


def estimate_concentration(mixing: Array, variety: float, k: int) -> float:
    """α₀, where `variety` is the mean of 1 − Σ s² over the nodes."""
    more = min(MIXED_NODES, len(mixing) / 10)  # They must not outweigh the real ones.
    mixed = (mixing.sum() / max(variety, 1e-12) + more) / (len(mixing) + more + 1)
    return mixed / max(1 - mixed, 1 / (k * MOST_ALPHA))


def concentration(m: Array, mixed: Array) -> Array:
    """The concentration of the Dirichlet that has each node's mean, and its Σ E π (1 − π)."""
    spread = m.sum(axis=1) - np.einsum("pg,pg->p", m, m)
    return np.maximum(mixed, TINY) / np.maximum(spread - mixed, 1e-6 * mixed + TINY)


class SharedPrior:
    """Dirichlet(α) for every node."""

    def __init__(self, parameters: Parameters, mode: Mode, alpha: Array) -> None:
        settings, self.mode = parameters.settings, mode
        self.is_learned = settings.alpha is None and mode.k > 1
        self.alpha = mode.entries(alpha if settings.alpha is None else settings.alpha)
        # A node with a prior of its own says nothing about how mixed the others are.
        self.typical = np.zeros(parameters.network.n, bool)
        self.typical[mode.rows] = settings.prior is None or ~settings.prior[mode.rows].any(axis=1)

    def by_node(self) -> Array:
        """The Dirichlet's parameters, in a row for each node or one for all."""
        return self.alpha

    def update(self, lists: Lists, drawn: Array | None = None) -> None:
        """The M step. Over time, `drawn` stands in for the shares, as draws from this prior."""
        if self.is_learned:
            sizes = lists.sizes(self.typical, self.mode.index or 0)[: self.mode.k]
            self.alpha = estimate_alpha(sizes, lists.gini_simpson()[self.typical])

    def parameters(self) -> Array:
        """What the momentum carries along."""
        return np.log(self.alpha)

    def adopt(self, point: Array) -> None:
        if self.is_learned:
            self.alpha = np.exp(point)

    def watched(self) -> Array:
        """Any estimates, other than α, that must have stopped moving."""
        return np.empty(0)

    def history(self, lists: Lists) -> History | None:
        """What a sweep needs over time."""
        return None

    def log_factor(self) -> float:
        """What parameters other than α add to the log evidence."""
        return 0.0

    def recorded_in(self, estimate: Estimate, lists: Lists) -> Estimate:
        return estimate


class RegressionPrior(SharedPrior):
    """Dirichlet(α₀ s_p), where the expected shares s_p follow from the node's covariates.

    Averaged over nodes with given covariates, E π is s. So β solves Σ z_p (m_p − s_p) (α₀ + 1) =
    ridge × β, which is a multinomial regression of the memberships. With many covariates that
    would hand each node its own guess back, so a node's prior leaves out its own part in β.
    """

    def __init__(
        self,
        parameters: Parameters,
        m: Array,
        mode: Mode,
        design: Design,
        alpha: Array,
        earlier: tuple[Array, float] | None,
    ) -> None:
        """`earlier` has a β and a ridge to go on from."""
        super().__init__(parameters, mode, alpha)
        self.design = design
        # These say nothing about β.
        self.silent = np.flatnonzero(parameters.network.isolated[mode.rows])
        self.squared_scores = design.clipped().times(design.spectrum[0]) ** 2
        self.pseudo_effects = ridge_prior(design, mode.k)
        first = np.zeros((design.columns, mode.k)), np.divide(*self.pseudo_effects)
        self.beta: Array = (earlier or first)[0]
        self.ridge: float = (earlier or first)[1]
        self.m, self.own = mode.of(m), np.zeros((1, mode.k))
        self.shares = self.left_out = self.design.shares(self.alpha, self.beta)
        for _ in range(FIRST_STEPS if earlier is None else 0):
            self._update_effects()
            self.adopt(self.parameters())
            self._update_ridge()
        self.adopt(self.parameters())

    def by_node(self) -> Array:
        return self.alpha.sum() * self.left_out

    def update(self, lists: Lists, drawn: Array | None = None) -> None:
        self.m = self.mode.of(lists.dense(drawn))
        self._update_ridge()
        self._update_effects()
        if self.is_learned:
            shares = self.left_out[self.typical[self.mode.rows]]
            variety = 1 - np.vdot(shares, shares) / max(len(shares), 1)
            total = estimate_concentration(lists.gini_simpson()[self.typical], variety, self.mode.k)
            self.alpha = self.alpha * total / self.alpha.sum()

    def parameters(self) -> Array:
        return np.concatenate([np.log(self.alpha), self.beta.ravel()])

    def adopt(self, point: Array) -> None:
        k = len(self.alpha)
        super().adopt(point[:k])
        self.beta = point[k:].reshape(-1, k)
        logits = self.design.times(self.beta) + np.log(self.alpha)
        self.shares = softmax(logits.copy())
        # To first order, leaving a node out moves its logits by h / (1 − leverage) times its score.
        weights = self._complete_weights()
        h = Curvature(self.design, weights, self.ridge).variances(self.squared_scores)
        self.own = h / (1 - np.minimum(h * weights, MOST_LEVERAGE)) * self._scores(self.shares)
        self.left_out = softmax(logits - self.own)

    def watched(self) -> Array:
        """The spread of the log shares. With a long tail, β goes on growing after all else."""
        logits = self.design.clipped().times(self.beta)
        return np.log1p([np.abs(logits).mean()])

    def log_factor(self) -> float:
        """Put each node's own part in β back, and charge for β by Laplace's approximation."""
        gain = np.vdot(self._scores(self.shares) + self._scores(self.left_out), self.own) / 2
        narrowing = self._observed_curvature().log_occam_factor()
        return float(gain - self.ridge * np.vdot(self.beta, self.beta) / 2 - narrowing)

    def recorded_in(self, estimate: Estimate, lists: Lists) -> Estimate:
        effects = Effects(self.beta, (self.ridge,), self._observed_curvature().degrees_of_freedom())
        return replace(estimate, effects=effects, node_alpha=self.by_node())

    def _scores(self, shares: Array) -> Array:
        """The slope of each node's quasi-log-likelihood in its logits."""
        scores = (self.alpha.sum() + 1) * (self.m - shares)
        scores[self.silent] = 0
        return scores

    def _complete_weights(self) -> Array:
        """By block, what an average node would say about its logit, were its π observed."""
        spread = np.einsum("pg,pg->g", self.shares, 1 - self.shares)
        return (self.alpha.sum() + 1) * self._per_contrast(spread)

    def _observed_curvature(self) -> Curvature:
        scores = self._scores(self.left_out)
        weights = self._per_contrast(np.einsum("pg,pg->g", scores, scores))
        return Curvature(self.design, weights, self.ridge)

    def _per_contrast(self, by_block: Array) -> Array:
        """The mean of a sum over the nodes. What they say of k blocks falls on k − 1 contrasts."""
        return by_block / len(self.m) * len(by_block) / (len(by_block) - 1)

    def _update_ridge(self) -> None:
        """MacKay's step: the effects that the data decide, over the sum of the squared effects."""
        count, squares = self.pseudo_effects
        free = self._observed_curvature().degrees_of_freedom()
        self.ridge = max((count + free) / (squares + np.vdot(self.beta, self.beta)), LEAST_RIDGE)

    def _update_effects(self) -> None:
        """One step for β and α's direction: along the preconditioned gradient, by Newton's rule."""
        scores = self._scores(self.shares)
        weights = self._complete_weights()
        total = self.alpha.sum()
        gradient = self.design.transpose_times(scores) - self.ridge * self.beta
        curvature = Curvature(self.design, weights, self.ridge)
        step = curvature.spread(curvature.gather(gradient))
        step -= step.mean(axis=1, keepdims=True)
        pull = np.einsum("pg->g", scores) + PSEUDO_NODES * (1 - len(weights) * self.alpha / total)
        shift = self.is_learned * pull / (len(scores) * weights + PSEUDO_NODES)

        change = self.design.times(step) + shift
        moved = self.shares * change
        means = moved @ np.ones(len(weights))
        prior_bend = self.ridge * np.vdot(step, step) + PSEUDO_NODES * shift @ shift
        bend = (total + 1) * (np.vdot(moved, change) - means @ means) + prior_bend
        slope = np.vdot(gradient, step) + pull @ shift
        longest = LONGEST_STEP / (np.median(np.abs(change[sample_of(len(change))])) + 1e-300)
        length = min(slope / max(bend, 1e-300), longest)
        # Far-off nodes make Newton's step too short or too long. So go by the slope further on.
        logits = self.design.times(self.beta) + np.log(self.alpha)

        def slope_at(length: float) -> float:
            scores_there = self._scores(softmax(logits + length * change))
            return slope + np.vdot(scores_there - scores, change) - length * prior_bend

        if abs(slope_at(length)) > slope / 10 > 0:
            length = longest if slope_at(longest) > 0 else brentq(slope_at, 0, longest, rtol=0.01)
        self.beta = self.beta + length * step
        if self.is_learned:
            self.alpha = total * softmax(np.log(self.alpha / total)[None] + length * shift)[0]


class TwoModePrior(SharedPrior):
    """A prior for each of two modes."""

    def __init__(self, parameters: Parameters, parts: list[SharedPrior]) -> None:
        self.modes, self.parts, self.design = parameters.modes, parts, parameters.network.covariates
        self.alpha = modes.stacked([part.alpha for part in parts])

    def by_node(self) -> Array:
        return modes.joined(self.modes, [np.atleast_2d(part.by_node()) for part in self.parts])

    def update(self, lists: Lists, drawn: Array | None = None) -> None:
        for part in self.parts:
            part.update(lists, drawn)
        self.alpha = modes.stacked([part.alpha for part in self.parts])

    def parameters(self) -> Array:
        return np.concatenate([part.parameters() for part in self.parts])

    def adopt(self, point: Array) -> None:
        points = np.split(point, [len(self.parts[0].parameters())])
        for part, own in zip(self.parts, points, strict=True):
            part.adopt(own)
        self.alpha = modes.stacked([part.alpha for part in self.parts])

    def watched(self) -> Array:
        return np.concatenate([part.watched() for part in self.parts])

    def log_factor(self) -> float:
        return sum(part.log_factor() for part in self.parts)

    def recorded_in(self, estimate: Estimate, lists: Lists) -> Estimate:
        found = [part.recorded_in(estimate, lists).effects for part in self.parts]
        estimate = replace(estimate, node_alpha=self.by_node())
        if self.design is None or not any(found):
            return estimate
        beta = np.zeros((self.design.columns, estimate.k))
        for mode, effects in zip(self.modes, found, strict=True):
            beta[self.design.columns_of(mode), : mode.k] = effects.beta if effects else 0
        ridges = tuple(effects.ridges[0] if effects else 0.0 for effects in found)
        return replace(estimate, effects=Effects(beta, ridges, sum(x.free for x in found if x)))


def prior_for(
    parameters: Parameters, m: Array, alpha: Array, earlier: Effects | None
) -> SharedPrior:
    """The prior with which a finish begins. `alpha` is the first, unless α is fixed."""
    parts, design = [], parameters.network.covariates
    for i, mode in enumerate(parameters.modes):
        if design is None or mode.k == 1 or not len(columns := design.columns_of(mode)):
            parts.append(SharedPrior(parameters, mode, alpha))
        else:
            before = (earlier.beta[columns, : mode.k], earlier.ridges[i]) if earlier else None
            parts.append(RegressionPrior(parameters, m, mode, design.part(mode), alpha, before))
    return parts[0] if len(parts) == 1 else TwoModePrior(parameters, parts)


class StickyPrior(SharedPrior):
    """Another prior, for a `fresh` π. A row of the network is one node in one period."""

    def __init__(
        self, parameters: Parameters, fresh: SharedPrior, persistence: float | None
    ) -> None:
        self.fresh, self.alpha = fresh, fresh.alpha
        assert parameters.network.gaps is not None
        self.gaps, given = parameters.network.gaps, parameters.settings.persistence
        self.learns_persistence = given is None
        self.persistence = (persistence or FIRST_PERSISTENCE) if given is None else given

    def history(self, lists: Lists) -> History:
        keeps = np.where(self.gaps > 0, self.persistence**self.gaps, 0).astype(np.float32)
        self.found = History.blank(keeps, lists.m)
        return self.found

    def by_node(self) -> Array:
        return self.fresh.by_node()

    def parameters(self) -> Array:
        return self.fresh.parameters()

    def adopt(self, point: Array) -> None:
        self.fresh.adopt(point)
        self.alpha = self.fresh.alpha

    def update(self, lists: Lists, drawn: Array | None = None) -> None:
        self.fresh.update(lists, self._as_draws(lists))
        self.alpha = self.fresh.alpha
        self._update_persistence(lists)

    def _as_draws(self, lists: Lists) -> Array:
        """The prior's mean s, plus P(fresh) × (E[π | fresh] − s).

        A π that was kept says nothing about the covariates that the node has now.
        """
        keeps, prior = self.found.keeps[lists.owners, None], lists.prior
        means = prior / lists.by_node(prior)[lists.owners, None]
        chances = (1 - keeps) / (1 - keeps + keeps * self.found.bayes_factors)
        pulls = chances * (np.where(keeps > 0, self.found.if_fresh, lists.m) - means)
        return pulls + means * (1 - lists.by_node(pulls))[lists.owners, None]

    def _update_persistence(self, lists: Lists) -> None:
        rows, k = np.flatnonzero(self.gaps[lists.owners]), lists.k
        if not (self.learns_persistence and len(rows) and k > 1):
            return
        sample = sample_of(len(rows))
        gaps = self.gaps[lists.owners[rows[sample]], None]
        gains = self.found.bayes_factors[rows[sample], : k + 1] - 1.0

        def slope(persistence: float) -> float:
            """Of Σ log(1 + keep × gain), averaged over the shares, times the persistence."""
            keeps = persistence**gaps
            ties = sample.step * (gaps * keeps * gains / (1 + keeps * gains)).sum() / k
            return ties + PSEUDO_NODES * (1 - persistence / (1 - persistence))

        rising = [slope(limit) > 0 for limit in LIMITS]
        best = brentq(slope, *LIMITS) if rising == [True, False] else LIMITS[int(rising[1])]
        # Neighbouring steps of a history explain the same evidence, so go only halfway.
        self.persistence = float(expit((logit(best) + logit(self.persistence)) / 2))

    def watched(self) -> Array:
        return np.append(self.persistence, self.fresh.watched())

    def recorded_in(self, estimate: Estimate, lists: Lists) -> Estimate:
        """Each row's prior is the Dirichlet that matches what the other periods say of it."""
        estimate = replace(self.fresh.recorded_in(estimate, lists), persistence=self.persistence)
        if estimate.k == 1:
            return estimate
        means = lists.dense(self.found.means, float)
        mixing = lists.gini_simpson(self.found.means, self.found.mixing)
        means /= means.sum(axis=1, keepdims=True)
        total = np.clip(concentration(means, mixing), 1e-3, 1e3)
        own = np.maximum(means * total[:, None], 1e-8) * (estimate.gamma > 0)  # No spare blocks.
        return replace(estimate, node_alpha=own)

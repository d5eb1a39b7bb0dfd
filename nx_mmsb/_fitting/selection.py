"""Choose k: score candidates, from coarse to fine, by evidence, BIC or cross-validation."""

from collections.abc import Iterable, Sequence

import numpy as np

from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines import costs
from nx_mmsb._engines.costs import BATCH
from nx_mmsb._fitting.restarts import Problem, best_estimates
from nx_mmsb._fitting.runs import Run
from nx_mmsb._fitting.validation import Trial, score_fold
from nx_mmsb._model.data import modes
from nx_mmsb._model.data.modes import Shape
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import EMPTY, Estimate
from nx_mmsb._model.prediction.likelihood import bic, log_likelihood
from nx_mmsb._model.settings import Settings
from nx_mmsb._types import Array

#: The climb ends once this many rungs above the best have scored worse.
PATIENCE = 2
#: Large k are resolved to about one part in this many.
RESOLUTION = 16


class Selector:
    """Scores values of k for one problem. `scores[k]` has a number for each fold, or just one."""

    def __init__(
        self, problem: Problem, criterion: str, folds: int, entropy: int, workers: Workers
    ) -> None:
        self.problem, self.criterion, self.folds = problem, criterion, folds
        self.entropy, self.workers = entropy, workers
        self.scores: dict[Shape, Array] = {}
        self._estimates: dict[Shape, Estimate] = {}
        self._best_memberships: Sequence[Array | None] = [None] * folds

    @property
    def best(self) -> Shape:
        return max(sorted(self.scores), key=lambda k: self.scores[k].mean())

    def explore(self, most: int) -> None:
        """Climb 1, 2, 3, 4, 6, 8, 12, … until the score falls, then look on all sides of the best.

        With two modes, the climb gives both the same k.
        """
        least, two = self.problem.settings.k, self.problem.network.second is not None
        ladder = (first * 2**i for first in (2, 3) for i in range(most.bit_length()))
        rungs = sorted({least, most, *(k for k in ladder if least < k < most)})
        while (
            rungs
            and (above := sum(modes.width(k) > modes.width(self.best) for k in self.scores))
            < PATIENCE
        ):
            step = PATIENCE - above if self.scores else PATIENCE + 1
            self.evaluate([(k, k) if two else k for k in rungs[:step]])
            rungs = rungs[step:]
        self._try_without_empty_blocks()
        while between := self._neighbours(least) if two else self._midpoints():
            self.evaluate(between, reuse=True)
            self._try_without_empty_blocks()

    def _neighbours(self, least: int) -> list[Shape]:
        """Untried pairs a long step from the best in either mode's k, or else a short one."""
        best, network = np.array(self.best), self.problem.network
        most = network.mode_sizes // 2  # Two nodes a block.
        for parts in (4, RESOLUTION):
            steps = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (-1, -1), (1, 1)])
            pairs = (best + steps * np.maximum(best // parts, 1)).tolist()
            allowed = [(a, b) for a, b in pairs if least <= min(a, b) and (most >= (a, b)).all()]
            if untried := [pair for pair in allowed if pair not in self.scores]:
                return list(untried)
        return []

    def _midpoints(self) -> list[Shape]:
        """Untried values beside the best."""
        tried, best = sorted(map(modes.width, self.scores)), modes.width(self.best)
        place = tried.index(best)
        beside = tried[max(place - 1, 0) : place + 2]
        return [(k + best) // 2 for k in beside if abs(k - best) > max(1, best // RESOLUTION)]

    def evaluate(self, ks: Iterable[Shape], reuse: bool = False) -> None:
        """Score each k. With `reuse`, each fit or fold also starts from its best k so far."""
        network = self.problem.network
        models = [self.problem.settings.with_k(k) for k in sorted(ks, reverse=True)]
        if reuse and self.criterion == "evidence":
            start = self._estimates[self.best].memberships
            models = [model.starting(hint=start) for model in models]
        if self.criterion != "cv":
            self._fit(models)
            return

        starts = self._best_memberships if reuse else [None] * self.folds
        trials = [
            Trial(Run(model.starting(hint=start), self.entropy, fold=fold), self.folds)
            for model in models
            for fold, start in enumerate(starts)
        ]
        outcomes = self.workers.run(score_fold, network, trials, costs.dearest(network, models))
        for i, model in enumerate(models):
            scores, memberships = zip(*outcomes[i * self.folds : (i + 1) * self.folds], strict=True)
            self.scores[model.shape] = np.array(scores)
            if model.shape == self.best:
                self._best_memberships = memberships

    def _fit(self, models: Sequence[Settings]) -> None:
        """Fit the models to all the data, and keep whichever is the best so far for its k."""
        estimates = best_estimates(self.problem.network, models, self.entropy, self.workers, BATCH)
        if self.criterion == "bic":
            estimates = self.problem.converge(estimates, self.workers)
        for model, estimate in zip(models, estimates, strict=True):
            score = self._score(estimate)
            if model.shape not in self.scores or score > self.scores[model.shape]:
                self.scores[model.shape], self._estimates[model.shape] = score, estimate

    def _score(self, estimate: Estimate) -> Array:
        problem, model = self.problem, self.problem.settings.with_k(estimate.shape)
        if self.criterion == "evidence":
            return np.array([estimate.evidence - _cost_of_rates(problem.network, model, estimate)])
        shown = problem.present(estimate)
        likelihood = log_likelihood(problem.given, shown)
        return np.array([bic(problem.given, model.rules, shown, likelihood)])

    def _converge_the_leaders(self) -> None:
        """A draft on a flat ridge understates its evidence, and a spare block can make up for that.

        So the best k has to beat the next smaller one once both have converged.
        """
        done: set[Shape] = set()
        while ks := [k for k in self._leaders() if k not in done]:
            drafts = [self._estimates[k] for k in ks]
            for k, estimate in zip(ks, self.problem.converge(drafts, self.workers), strict=True):
                self.scores[k] = np.maximum(self.scores[k], self._score(estimate))
                self._estimates[k] = estimate
            done.update(ks)

    def _leaders(self) -> list[Shape]:
        """The best k and the next smaller, or with two modes the next two."""
        best = self.best
        within = [k for k in sorted(self.scores) if np.less_equal(k, best).all()]
        return sorted(within, key=np.sum)[-1 - np.size(best) :]

    def _try_without_empty_blocks(self) -> None:
        """A best fit that leaves blocks empty is a start for a smaller k."""
        settings = self.problem.settings
        if self.criterion != "evidence" or settings.orders_blocks:
            return
        tried = set()
        while self.best not in tried:
            tried.add(self.best)
            best = self._estimates[self.best]
            parts = [mode.of(best.memberships) for mode in best.modes]
            m = modes.joined(best.modes, [part[:, part.sum(axis=0) >= EMPTY] for part in parts])
            if (shape := modes.shape_of(m, best.second)) != self.best:
                self._fit([settings.with_k(shape).starting(memberships=m)])

    def noise(self) -> float:
        """By how much a run with the best k and one with half to twice that differ by chance."""
        best = modes.width(self.best)
        variances = [
            estimate.spread**2
            for k, estimate in self._estimates.items()
            if best / 2 <= modes.width(k) <= 2 * best and estimate.spread >= 0
        ]
        if not variances or self.criterion != "evidence":
            return 0.0
        own = np.nan_to_num(self._estimates[self.best].spread ** 2, nan=float(np.mean(variances)))
        return float(np.sqrt(own + np.mean(variances)))

    def winner(self) -> Estimate:
        """The best k, fitted to all the data."""
        if self.criterion == "cv":
            return self.problem.solve(self.entropy, self.workers, self.best)
        if self.criterion == "evidence":
            self._converge_the_leaders()
        best = self._estimates[self.best]
        if (
            self.criterion == "evidence"
            and costs.runs(self.problem.network, self.problem.settings.with_k(self.best)) > 1
        ):
            return self.problem.solve(self.entropy + 1, self.workers, self.best, [best])
        return self.problem.present(best)


def _cost_of_rates(network: Network, model: Settings, estimate: Estimate) -> float:
    """A prior on k: half a nat for each rate, and BIC's charge for each that is effectively free.

    The evidence alone is right for graphs drawn from the model. On real ones it also spends blocks
    on whatever else the model lacks, such as returned ties and closed triangles.
    """
    total = 0.0
    for j, (relation, free) in enumerate(zip(network.relations, estimate.free_rates, strict=True)):
        total += model.rules[j].free_parameters(model.shape, relation.directed) / 2
        total += free * np.log1p(len(relation.values) / model.k) / 2
    return float(total)

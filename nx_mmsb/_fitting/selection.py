"""Choose k: score candidates, from coarse to fine, by evidence, BIC or cross-validation."""

from collections.abc import Iterable, Sequence

import numpy as np

from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines import costs
from nx_mmsb._fitting.restarts import Problem, Run, best_estimates
from nx_mmsb._fitting.validation import Trial, score_fold
from nx_mmsb._model.estimate import EMPTY, Estimate
from nx_mmsb._model.likelihood import bic, log_likelihood
from nx_mmsb._model.network import Network
from nx_mmsb._model.settings import Settings
from nx_mmsb._types import Array

LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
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
        self.scores: dict[int, Array] = {}
        self._estimates: dict[int, Estimate] = {}
        self._best_memberships: Sequence[Array | None] = [None] * folds

    @property
    def best(self) -> int:
        return max(sorted(self.scores), key=lambda k: self.scores[k].mean())

    def explore(self, most: int) -> None:
        """Climb the ladder until the score falls, then bisect on both sides of the best."""
        least = self.problem.settings.k
        rungs = sorted({least, most, *(k for k in LADDER if least < k < most)})
        while rungs and (above := sum(k > self.best for k in self.scores)) < PATIENCE:
            step = PATIENCE - above if self.scores else PATIENCE + 1
            self.evaluate(rungs[:step])
            rungs = rungs[step:]
        self._try_without_empty_blocks()
        while between := self._midpoints():
            self.evaluate(between, reuse=True)
            self._try_without_empty_blocks()

    def _midpoints(self) -> list[int]:
        """Untried values beside the best."""
        tried, best = sorted(self.scores), self.best
        place = tried.index(best)
        beside = tried[max(place - 1, 0) : place + 2]
        return [(k + best) // 2 for k in beside if abs(k - best) > max(1, best // RESOLUTION)]

    def evaluate(self, ks: Iterable[int], reuse: bool = False) -> None:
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
            self.scores[model.k] = np.array(scores)
            if model.k == self.best:
                self._best_memberships = memberships

    def _fit(self, models: Sequence[Settings]) -> None:
        """Fit the models to all the data, and keep whichever is the best so far for its k."""
        estimates = best_estimates(self.problem.network, models, self.entropy, self.workers)
        if self.criterion == "bic":
            estimates = self.problem.converge(estimates, self.workers)
        for model, estimate in zip(models, estimates, strict=True):
            score = self._score(estimate)
            if model.k not in self.scores or score > self.scores[model.k]:
                self.scores[model.k], self._estimates[model.k] = score, estimate

    def _score(self, estimate: Estimate) -> Array:
        problem, model = self.problem, self.problem.settings.with_k(len(estimate.alpha))
        if self.criterion == "evidence":
            return np.array([estimate.evidence - _cost_of_rates(problem.network, model, estimate)])
        shown = problem.present(estimate)
        likelihood = log_likelihood(problem.given, shown)
        return np.array([bic(problem.given, model.rules, shown, likelihood)])

    def _converge_the_leaders(self) -> None:
        """A draft on a flat ridge understates its evidence, and a spare block can make up for that.

        So the best k has to beat the next smaller one once both have converged.
        """
        done: set[int] = set()
        while ks := sorted(set(sorted(k for k in self.scores if k <= self.best)[-2:]) - done):
            drafts = [self._estimates[k] for k in ks]
            for k, estimate in zip(ks, self.problem.converge(drafts, self.workers), strict=True):
                self.scores[k] = np.maximum(self.scores[k], self._score(estimate))
                self._estimates[k] = estimate
            done.update(ks)

    def _try_without_empty_blocks(self) -> None:
        """A best fit that leaves blocks empty is a start for a smaller k."""
        settings = self.problem.settings
        if self.criterion != "evidence" or settings.orders_blocks:
            return
        tried = set()
        while self.best not in tried:
            tried.add(self.best)
            m = self._estimates[self.best].memberships
            if not (used := m.sum(axis=0) >= EMPTY).all():
                self._fit([settings.with_k(int(used.sum())).starting(memberships=m[:, used])])

    def winner(self) -> Estimate:
        """The best k, fitted to all the data."""
        if self.criterion == "cv":
            return self.problem.solve(self.entropy, self.workers, self.best)
        if self.criterion == "evidence":
            self._converge_the_leaders()
        return self.problem.present(self._estimates[self.best])


def _cost_of_rates(network: Network, model: Settings, estimate: Estimate) -> float:
    """A prior on k: half a nat for each rate, and BIC's charge for each that is effectively free.

    The evidence alone is right for graphs drawn from the model. On real ones it also spends blocks
    on whatever else the model lacks, such as returned ties and closed triangles.
    """
    total = 0.0
    for j, (relation, free) in enumerate(zip(network.relations, estimate.free_rates, strict=True)):
        total += model.rules[j].free_parameters(model.k, relation.directed) / 2
        total += free * np.log1p(len(relation.values) / model.k) / 2
    return float(total)

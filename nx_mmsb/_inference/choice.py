"""Choose k: score candidates, from coarse to fine, by BIC or by cross-validation."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from nx_mmsb._inference import costs
from nx_mmsb._inference.driver import Problem, Run, best_estimates
from nx_mmsb._inference.jobs import Workers
from nx_mmsb._inference.likelihood import bic, log_likelihood
from nx_mmsb._inference.settings import Estimate
from nx_mmsb._inference.validation import Trial, score_fold
from nx_mmsb._types import Array

LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
#: The climb ends once this many rungs above the best have scored worse.
PATIENCE = 2


class Chooser:
    """Scores values of k for one problem. `scores[k]` has a number for each fold, or the BIC."""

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
        while between := self._midpoints():
            self.evaluate(between, reuse=True)

    def _midpoints(self) -> list[int]:
        """Untried values beside the best. Large k are resolved to about a sixteenth."""
        tried, best = sorted(self.scores), self.best
        place = tried.index(best)
        beside = tried[max(place - 1, 0) : place + 2]
        return [(k + best) // 2 for k in beside if abs(k - best) > max(1, best // 16)]

    def evaluate(self, ks: Iterable[int], reuse: bool = False) -> None:
        """Score each k. With `reuse`, a fold also starts from its own fit at the best k so far."""
        network, given = self.problem.network, self.problem.given
        models = [self.problem.settings.with_k(k) for k in sorted(ks, reverse=True)]
        if self.criterion == "bic":
            estimates = best_estimates(network, models, self.entropy, self.workers)
            for model, estimate in zip(models, estimates, strict=True):
                shown = self.problem.present(estimate)
                score = bic(given, model.rules, shown, log_likelihood(given, shown))
                self.scores[model.k], self._estimates[model.k] = np.array([score]), estimate
            return

        starts = self._best_memberships if reuse else [None] * self.folds
        trials = [
            Trial(Run(replace(model, neighbour=start), self.entropy, fold=fold), self.folds)
            for model in models
            for fold, start in enumerate(starts)
        ]
        outcomes = self.workers.run(score_fold, network, trials, costs.seconds(network, models[0]))
        for i, model in enumerate(models):
            scores, memberships = zip(*outcomes[i * self.folds : (i + 1) * self.folds], strict=True)
            self.scores[model.k] = np.array(scores)
            if model.k == self.best:
                self._best_memberships = memberships

    def winner(self) -> Estimate:
        """The best k, fitted to all the data."""
        problem, k = self.problem, self.best
        if k not in self._estimates:
            models = [problem.settings.with_k(k)]
            (self._estimates[k],) = best_estimates(
                problem.network, models, self.entropy, self.workers
            )
        return problem.present(self._estimates[k])

"""Choose k: which values to try, and their scores by the evidence, BIC or cross-validation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nx_mmsb._compute import costs
from nx_mmsb._compute.costs import BATCH
from nx_mmsb._compute.threads import Threads
from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines.sparse.engine import descend
from nx_mmsb._fitting.problem import Problem
from nx_mmsb._fitting.race import Candidate, Race, by_score
from nx_mmsb._fitting.runs import Run, as_jobs, in_turn
from nx_mmsb._fitting.validation import Trial, score_fold
from nx_mmsb._model import NOTABLE, Estimate, Settings, Shape, modes
from nx_mmsb._model.data import bursts
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import Comparison
from nx_mmsb._model.merging import coarser
from nx_mmsb._model.prediction.likelihood import bic, log_likelihood
from nx_mmsb._types import Array

#: The climb ends once this many rungs above the best have scored worse.
PATIENCE = 2
#: Large k are resolved to about one part in this many.
RESOLUTION = 16
#: The sweeps after which different k are first compared.
SWEEPS = 6
#: A k gets more sweeps if it is behind the best by less than this share of what its blocks add.
CLOSE = 0.005


@dataclass
class Selector:
    """Scores values of k for one model. `scores[k]` has a number for each fold, or just one."""

    problem: Problem
    model: Settings
    criterion: str
    folds: int
    entropy: int
    workers: Workers
    scores: dict[Shape, Array] = field(default_factory=dict)
    fits: dict[Shape, Estimate] = field(default_factory=dict)
    merged_ks: set[Any] = field(default_factory=set)  # Those whose best fit came from merges.
    searched_ks: set[Any] = field(default_factory=set)  # Those that have had fresh starts.
    _fold_blocks: Sequence[Array] = ()

    @property
    def best(self) -> Shape:
        return max(sorted(self.scores), key=lambda k: self.scores[k].mean())

    @property
    def race(self) -> Race:
        network = self.problem.network
        return Race(network, as_jobs(network, self.workers), self.entropy, by_score)

    def choose(self, ks: Sequence[Shape] | None, most: int) -> tuple[Estimate, Comparison]:
        """The fit with the best of some `ks`, or of all up to the `most`."""
        if ks:
            self.evaluate(ks, runs=BATCH)
            return self._conclude()
        better = self._with_the_better_model(most)
        better._refine(most)
        if better.best not in better.merged_ks:  # The descent missed the blocks, so it is ignored.
            better.scores = {k: better.scores[k] for k in better.scores if k in better.searched_ks}
        return better._conclude()

    def _conclude(self) -> tuple[Estimate, Comparison]:
        if self.criterion == "evidence":
            self._race_the_leaders()
        if self.criterion == "bic":
            fit = self.problem.present(self.fits[self.best])
        else:  # The best k is fitted in full, and to all the data.
            known = self.fits.get(self.best)
            fit = self.problem.solve(self.entropy, self.workers, self.best, known)
        tried = sorted(self.scores)
        # Two runs differ by chance, as the winner's own runs show.
        noise = np.sqrt(2) * np.nan_to_num(fit.spread) * (self.criterion == "evidence")
        scores = np.array([self.scores[k] for k in tried])
        return fit, Comparison(self.criterion, np.array(tried), scores, float(noise))

    def _with_the_better_model(self, most: int) -> "Selector":
        """Survey the range of k under each model that degree correction leaves open."""
        models = self.race.models(self.model) if self.criterion == "evidence" else [self.model]
        runs = costs.runs(self.problem.network, self.model.with_k(max(self.model.k, 2)))
        entropy = self.race.for_choosing(runs).entropy if len(models) > 1 else self.entropy
        first, *others = (
            replace(self, model=x, entropy=entropy, scores={}, fits={}, searched_ks=set())
            for x in models
        )
        for selector in (first, *others):
            selector._descend(most)
            selector._climb(most)
        for plain in others:
            leaders = [x._candidate(x.best) for x in (plain, first)]
            first = plain if plain.best != 1 and self.race.lead(*leaders) > 0 else first
        return replace(first, entropy=self.entropy)

    def _descend(self, most: int) -> None:
        """Merge down from a fine cut. That finds small groups, and many."""
        network, model = self.problem.network, self.model
        is_of_ties = not (network.has_values or bursts.is_bursty(network))
        if self.criterion == "evidence" and is_of_ties and not model.orders_blocks and most > 1:
            two = network.second is not None
            model = model.with_k((most, most) if two else most)
            run = Run(model.with_effort(sweeps=SWEEPS), self.entropy)
            (levels,) = self.workers.run(_descent, network, [run], costs.dearest(network, [model]))
            self._record(levels)
            self.merged_ks = {level.shape for level in levels}

    def _climb(self, most: int) -> None:
        """Start afresh at 1, 2, 3, 4, 6, 8, 12, …, which finds faint blocks and cyclic ones.

        It goes on while one of its last rungs is the best k. With two modes, both have the same.
        """
        least, two = self.model.k, self.problem.network.second is not None
        ladder = (first * 2**i for first in (2, 3) for i in range(most.bit_length()))
        ks = sorted({least, most, *(k for k in ladder if least < k < most)})
        rungs: list[Shape] = [(k, k) if two else k for k in ks]
        self.evaluate(rungs[: (done := PATIENCE + 1)])
        while done < len(rungs) and self.best in rungs[done - PATIENCE : done]:
            more = rungs.index(self.best) + PATIENCE + 1
            self.evaluate(rungs[done:more])
            done = more

    def _refine(self, most: int) -> None:
        """Try the values beside the best until it stays the best.

        A descent only merges. So the two values next to its best are also searched afresh, with
        splits. If that does better, the search goes on from there.
        """
        if self.problem.network.second is not None:
            while between := self._neighbours():
                self.evaluate(between, is_near=True)
            return
        while True:
            if (best := self.best) not in self.merged_ks:
                between = self._beside(self.searched_ks, RESOLUTION, most)
            elif merges := self._beside(set(self.scores), 2 * RESOLUTION, max(self.merged_ks)):
                self._merge_to(merges)
                continue
            else:
                near = {modes.width(best) + step for step in (-1, 1)} - self.searched_ks
                between = [k for k in sorted(near) if self.model.k <= k <= most]
            if not between:
                return
            self.evaluate(between, is_near=True)

    def _beside(self, tried: set[Any], resolution: int, most: Any) -> list[Shape]:
        """Values toward the next that were `tried`, from the best and from any that are as good."""
        found, top = set(), self.scores[self.best].mean()
        for k in (k for k in tried if self.scores[k].mean() >= top - NOTABLE):
            below = max((other for other in tried if other < k), default=self.model.k - 1)
            above = min((other for other in tried if other > k), default=most + 1)
            for gap in (below - k, above - k):
                if abs(gap) > max(1, k // resolution):
                    found.add(k + int(np.sign(gap)) * max(min(abs(gap) // 2, k // 6), 1))
        return sorted(found)

    def _merge_to(self, ks: Sequence[Any]) -> None:
        """Add levels to the descent, each from the next finer one."""
        network, runs = self.problem.network, []
        for k in ks:
            finer = self.fits[min(other for other in self.fits if modes.width(other) > k)]
            start = coarser(network, finer, finer.k - k)
            runs.append(Run(self.model, self.entropy).resuming(start, sweeps=SWEEPS))
        self._record(self.race.runner(runs))
        self.merged_ks |= set(ks)

    def _neighbours(self) -> list[Shape]:
        """With two modes, untried pairs a long step from the best, or else a short one."""
        best, most = np.array(self.best), self.problem.network.mode_sizes // 2  # Two nodes a block.
        for parts in (4, RESOLUTION):
            steps = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (-1, -1), (1, 1)])
            pairs = (best + steps * np.maximum(best // parts, 1)).tolist()
            allowed = (tuple(x) for x in pairs if self.model.k <= min(x) and all(most >= x))
            if untried := [pair for pair in allowed if pair not in self.scores]:
                return list(untried)
        return []

    def evaluate(self, ks: Iterable[Shape], is_near: bool = False, runs: int = 1) -> None:
        """Score each k, in a job of its own. Near the best k, its blocks are one more start."""
        network, models = self.problem.network, [self.model.with_k(k) for k in sorted(ks)[::-1]]
        cost = costs.dearest(network, models)
        self.searched_ks |= {model.shape for model in models}
        if self.criterion != "cv":
            hint = self.fits[self.best].memberships if is_near else None
            effort: dict[str, Any] = {"sweeps": SWEEPS}
            if self.criterion == "bic":
                effort, runs = {}, BATCH
            elif runs > 1:  # These have no descent beside them, so they are repaired.
                effort = {"max_iter": min(self.model.effort.max_iter, 2 * SWEEPS)}
            starts = (Run(x.starting(hint=hint), self.entropy) for x in models)
            tasks = [(run.with_effort(**effort), runs) for run in starts]
            found = self.workers.run(_fit, network, tasks, cost)
            better = (x for x in found if x.score > self.scores.get(x.shape, -np.inf) + NOTABLE)
            self.merged_ks -= {x.shape for x in better}
            self._record(found)
            return
        trials = [
            Trial(Run(model.starting(hint=hint), self.entropy), fold, self.folds)
            for model in models
            for fold, hint in enumerate(self._fold_blocks if is_near else [None] * self.folds)
        ]
        outcomes = self.workers.run(score_fold, network, trials, cost)
        for i, model in enumerate(models):
            scores, blocks = zip(*outcomes[i * self.folds : (i + 1) * self.folds], strict=True)
            self.scores[model.shape] = np.array(scores)
            if model.shape == self.best:
                self._fold_blocks = blocks

    def _record(self, estimates: Iterable[Estimate]) -> None:
        """Keep the best fit of each k."""
        for estimate in estimates:
            score, k = estimate.score, estimate.shape
            if self.criterion == "bic":
                given, shown = self.problem.given, self.problem.present(estimate)
                score = bic(given, self.model.rules, shown, log_likelihood(given, shown))
            if k not in self.scores or score > self.scores[k][0]:
                self.scores[k], self.fits[k] = np.array([score]), estimate

    def _race_the_leaders(self) -> None:
        """A draft on a flat ridge understates its evidence, which a spare block can make up."""
        race, margin = self.race, max(2 * NOTABLE, CLOSE * self.fits[self.best].log_bayes_factor)

        def runner(runs: Sequence[Run]) -> list[Estimate]:
            self._record(found := race.runner(runs))
            return found

        replace(race, runner=runner).run(list(map(self._candidate, self.scores)), SWEEPS, margin)

    def _candidate(self, k: Shape) -> Candidate:
        return Candidate(Run(self.model, self.entropy), self.fits[k])


def _fit(network: Network, task: tuple[Run, int], threads: Threads) -> Estimate:
    run, most = task
    return Race(network, in_turn(network, threads), run.entropy).fit(run.settings, most)


def _descent(network: Network, run: Run, threads: Threads) -> list[Estimate]:
    return descend(network, run.settings, threads, run.rng())

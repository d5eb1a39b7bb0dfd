"""Choose k: which values to try, and their scores by the evidence, BIC or cross-validation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from nx_mmsb._compute import costs
from nx_mmsb._compute.costs import BATCH
from nx_mmsb._compute.workers import Threads, Workers
from nx_mmsb._engines.sparse.engine import descend
from nx_mmsb._fitting.problem import Problem, caps_of, within_caps
from nx_mmsb._fitting.race import Candidate, Race, Run, as_jobs, by_score, in_turn
from nx_mmsb._model import NOTABLE, Estimate, Network, Relation, Settings, Shape, modes
from nx_mmsb._model.data.encoding import is_bursty, scramble
from nx_mmsb._model.data.network import sorted_pairs
from nx_mmsb._model.estimate import Comparison
from nx_mmsb._model.merging import coarser
from nx_mmsb._model.prediction.likelihood import bic, log_likelihood
from nx_mmsb._model.prediction.predictor import Predictor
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
        has_missed = better.best not in better.merged_ks
        better._refine(most)
        if has_missed:  # The descent did not find the blocks, so it is ignored.
            better.scores = {k: better.scores[k] for k in better.scores if k in better.searched_ks}
        fit, comparison = better._conclude()
        fewer = {k: x for k, x in better.scores.items() if modes.width(k) < fit.k}
        # A block may thrive in a draft, on rates above 1, and be empty once they are capped.
        if fit.second is None and fewer and fit.memberships.sum(axis=0).min() < 0.5:
            return replace(better, scores=fewer)._conclude()
        return fit, comparison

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
        is_of_ties = not (network.has_values or is_bursty(network))
        if self.criterion == "evidence" and is_of_ties and not model.orders_blocks and most > 1:
            model = model.with_k(most if network.second is None else (most, most))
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

        A descent only merges. So the two values next to its best are also tried with births. If
        that does better, the search goes on from there.
        """
        if self.problem.network.second is not None:
            while between := self._neighbours():
                self.evaluate(between)  # Afresh: a birth would add the same part to both modes.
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
            start = coarser(network, finer, k)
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
        """Score each k, in a job of its own. Near the best k, it begins from that one's blocks."""
        network, models = self.problem.network, [self.model.with_k(k) for k in sorted(ks)[::-1]]
        cost = costs.dearest(network, models)
        self.searched_ks |= {model.shape for model in models}
        if self.criterion != "cv":
            effort: dict[str, Any] = {"sweeps": SWEEPS}
            if self.criterion == "bic":
                effort, runs = {}, BATCH
            elif runs > 1:  # These have no descent beside them, so they are repaired.
                effort = {"max_iter": min(self.model.effort.max_iter, 2 * SWEEPS)}
            hint = self.fits[self.best] if is_near and self.criterion == "evidence" else None
            starts = (Run(x.starting(hint=hint), self.entropy) for x in models)
            tasks = [(run.with_effort(**effort), runs) for run in starts]
            found = self.workers.run(_fit, network, tasks, cost)
            better = (x for x in found if x.score > self.scores.get(x.shape, -np.inf) + NOTABLE)
            self.merged_ks -= {x.shape for x in better}
            self._record(found)
            return
        trials = [
            Trial(Run(x, self.entropy), i, self.folds) for x in models for i in range(self.folds)
        ]
        scores = np.reshape(self.workers.run(score_fold, network, trials, cost), (-1, self.folds))
        self.scores.update(zip((model.shape for model in models), scores, strict=True))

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


@dataclass(frozen=True)
class Trial:
    run: Run
    fold: int
    folds: int


@dataclass(frozen=True)
class Split:
    """A relation's training part, and the pairs and values to score."""

    train: Relation
    pairs: Array
    values: Array
    thinned: bool


def fit_fold(train: Network, trial: Trial, threads: Threads) -> Estimate:
    model = trial.run.settings.with_effort(n_init=1)
    race = Race(train, in_turn(train, threads), trial.run.entropy + trial.fold + 1)
    return within_caps(race.fit(model), caps_of(train, model))


def score_fold(network: Network, trial: Trial, threads: Threads) -> float:
    """One fold's held-out log-likelihood."""
    run = trial.run
    may_thin = not run.settings.method.visits_every_pair
    splits = [split(x, trial.fold, trial.folds, run.entropy, may_thin) for x in network.relations]
    train = replace(network, relations=tuple(part.train for part in splits))
    estimate = fit_fold(train, trial, threads)
    total = 0.0
    for j, part in enumerate(splits):
        model, (sources, targets, _) = Predictor(train, estimate, j), part.pairs
        if part.thinned and model.family.is_bursty:
            # The held-out ties are the points of a process, and each carries its weight.
            held = model.raw_means(sources, targets).sum() - model.total_over_pairs() / trial.folds
            logs = model.log_densities(sources, targets, part.values)
            total += logs.sum() + held / model.family.burst
        elif part.thinned:
            # The held-out ties are a Poisson process with 1/folds of the model's rate.
            rates = np.maximum(model.raw_means(sources, targets) / trial.folds, 1e-300)
            total += (part.values * np.log(rates) - gammaln(part.values + 1)).sum()
            total -= model.total_over_pairs() / trial.folds
        else:
            total += model.log_densities(sources, targets, part.values).sum()
    return float(total)


def split(relation: Relation, fold: int, folds: int, entropy: int, may_thin: bool) -> Split:
    """Hold out one fold of the pairs.

    In a sparse relation only the fold's ties are removed. That scales every rate by the share
    kept and changes nothing else, so no list of n² / folds pairs is needed.
    """
    held = fold_of(relation.ties, relation.n, folds, entropy) == fold
    train = replace(relation, ties=relation.ties[:, ~held], values=relation.values[~held])
    if may_thin and not (relation.is_dense or relation.is_valued):
        train = replace(train, retention=1 - 1 / folds)
        return Split(train, relation.ties[:, held], relation.values[held], thinned=True)

    pairs, values = relation.every_pair()
    chosen = fold_of(pairs, relation.n, folds, entropy) == fold
    pairs, values = pairs[:, chosen], values[chosen]
    p, q, replicates = np.hstack([relation.missing, pairs])
    train = replace(train, missing=sorted_pairs(p, q, replicates, relation.n)[0])
    return Split(train, pairs, values, thinned=False)


def fold_of(pairs: Array, n: int, folds: int, entropy: int) -> Array:
    """A pseudo-random fold for each pair of nodes.

    It is the same in both directions and in every relation and replicate. Ties are often
    returned and repeated, and a copy left in training would reward memorising them.
    """
    ends = np.sort(pairs[:2], axis=0).astype(np.uint64)
    key = ends[0] * np.uint64(n) + ends[1] + np.uint64(entropy % 2**62)
    return (scramble(scramble(key)) >> np.uint64(32)) % np.uint64(folds)

"""The whole strategy for finding good blocks: a race of candidates, by successive halving.

A *candidate* is a model with its k, and somewhere to begin: a fresh start, an average of other
candidates, or a merge. All get the same few sweeps. The duplicates and all but the best quarter are
dropped, the others get four times the sweeps, and so on. Only equal sweeps are compared.

A real network has many optima of about equal evidence, and which one a start reaches is chance.
What they have in common is not. So their average enters too, and has a head start.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from nx_mmsb._compute import costs
from nx_mmsb._compute.costs import BATCH, DRAFT_SWEEPS, MOST_SEARCHED
from nx_mmsb._compute.workers import Threads, Workers
from nx_mmsb._engines.all_pairs import fit_all_pairs
from nx_mmsb._engines.sparse.engine import fit_bursty, fit_sparse
from nx_mmsb._engines.sparse.starts import kinds_of_start
from nx_mmsb._model import Network, Settings, matching
from nx_mmsb._model.data.encoding import expected_bursts, is_bursty
from nx_mmsb._model.estimate import NOTABLE, SAME_SOLUTION, Estimate, margin_among

#: Enough sweeps to tell a far better optimum from the others, and enough to tell any two apart.
FIRST_SWEEPS, LAST_SWEEPS = 2, 24
#: Each round keeps one candidate in so many, and gives them so many times the sweeps.
FACTOR = 4
#: It takes so many runs to agree that a solution is the one.
AGREEING = 3
#: Drafts cannot say which model is better, if they are within so many nats. Whole fits must.
CLOSE = 20.0


@dataclass(frozen=True)
class Run:
    """Its random numbers depend on these fields, and not on where it runs."""

    settings: Settings
    entropy: int
    restart: int = 0

    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.entropy, self.settings.k, self.restart])

    def with_effort(self, **changes: Any) -> Self:
        return replace(self, settings=self.settings.with_effort(**changes))

    def resuming(self, earlier: Estimate, **effort: Any) -> Self:
        """The run that goes on from an estimate, with its k and its degree correction."""
        model = self.settings.with_k(earlier.shape).starting(earlier=earlier)
        model = replace(model, degree_correction=earlier.propensities is not None)
        return replace(self, settings=model.with_effort(**effort))


Runner: TypeAlias = Callable[[Sequence[Run]], list[Estimate]]


def run_engine(network: Network, run: Run, threads: Threads) -> Estimate:
    if run.settings.method.visits_every_pair:
        earlier = run.settings.start.earlier
        return earlier or fit_all_pairs(network, run.settings, threads, run.rng())
    engine = fit_bursty if is_bursty(network) else fit_sparse
    return engine(network, run.settings, threads, run.rng())


def as_jobs(network: Network, workers: Workers) -> Runner:
    def runner(runs: Sequence[Run]) -> list[Estimate]:
        if not runs:
            return []
        cost = costs.dearest(network, (run.settings for run in runs))
        return workers.run(run_engine, network, runs, cost)

    return runner


def in_turn(network: Network, threads: Threads) -> Runner:
    """For a race that is itself one job."""
    return lambda runs: [run_engine(network, run, threads) for run in runs]


@dataclass(frozen=True, eq=False)
class Candidate:
    run: Run
    estimate: Estimate
    head_start: float = 0.0


def by_evidence(candidate: Candidate) -> float:
    return candidate.estimate.evidence + candidate.head_start


def by_score(candidate: Candidate) -> float:
    """Where k is open, it has to be paid for."""
    return candidate.estimate.score + candidate.head_start


@dataclass(frozen=True)
class Race:
    network: Network
    runner: Runner
    entropy: int
    score: Callable[[Candidate], float] = by_evidence

    def fit(self, model: Settings, most: float = np.inf, known: Estimate | None = None) -> Estimate:
        """The best fit with the model's k, from at `most` so many starts and any `known` fit."""
        count, (model, *plain) = costs.runs(self.network, model, most), self.models(model)
        draft = known
        if known is None and plain:
            draft = self.for_choosing(count).compare(model, *plain)[0].estimate
        if draft is not None:
            model = replace(model, degree_correction=draft.propensities is not None)
        run = Run(model, self.entropy)
        if count == 1:
            return self.runner([run if draft is None else run.resuming(draft)])[0]
        field = self.fresh_starts(model, count)
        if model.method.visits_every_pair:  # Each of its runs has gone to the end.
            return with_rivals(max(field, key=self.score).estimate, field)
        best = contenders(field)
        margin = margin_among([x.estimate.evidence for x in best])
        if known is None and _agree(best):  # There is no race, and one job does it all.
            average, last = best[0], run.resuming(best[0].estimate)
        else:
            average, *others = self.second_round(run, best, known, margin)
            winner = self.run([average, *others], FACTOR * FIRST_SWEEPS, NOTABLE)
            last = run.resuming(winner.estimate)
        (fit,) = self.runner([last.with_effort(margin=margin / FACTOR)])  # It is repaired.
        # If what the runs have in common is far behind, those that differ are failures.
        if average.estimate.evidence < fit.evidence - fit.far_behind:
            field = [x for x in field if _distance(fit, x.estimate) <= SAME_SOLUTION]
        return with_rivals(fit, field)

    def second_round(
        self, run: Run, best: list[Candidate], known: Estimate | None, margin: float
    ) -> list[Candidate]:
        """The average of the `best`, any `known` fit, and the runs that stand out by a `margin`."""
        weights, sweeps = np.sqrt(self.network.degrees), FACTOR * FIRST_SWEEPS
        runs = [x.estimate for x in best]
        mean = matching.average([x.memberships for x in runs], weights, runs[0].modes)
        entrants = [replace(run, settings=run.settings.starting(guess=mean))]
        entrants += [] if known is None else [run.resuming(known.restarted())]
        average = (entered := self.enter(entrants, sweeps))[0]
        if average.estimate.log_bayes_factor < margin:  # Its blocks have blurred away.
            margin = 0
        typical = min(self.score(best[len(best) // 2]), self.score(average))
        leaders = [x for x in self.survivors(best, margin) if self.score(x) >= typical + margin]
        # The best of many has been favoured by chance, so it has to win by twice the margin.
        entered = [replace(x, head_start=2 * margin) for x in entered]
        return entered + self.advance(leaders, sweeps)

    def run(self, field: Sequence[Candidate], sweeps: int, margin: float) -> Candidate:
        """The winner of a field that has had so many `sweeps`. Chance explains gaps of `margin`."""
        while len(field := self.survivors(field, margin)) > 1 and sweeps < LAST_SWEEPS:
            field = self.advance(field, sweeps := FACTOR * sweeps)
        return field[0]

    def survivors(self, field: Sequence[Candidate], margin: float) -> list[Candidate]:
        """The best few that differ from each other and are within a `margin`, best first."""
        best, *others = sorted(field, key=self.score, reverse=True)
        kept = [best]
        for x in others:
            if len(kept) > -(-len(others) // FACTOR) or self.score(x) < self.score(best) - margin:
                break
            if all(_distance(other.estimate, x.estimate) > SAME_SOLUTION for other in kept):
                kept.append(x)
        return kept

    def enter(self, runs: Sequence[Run], sweeps: int = FIRST_SWEEPS) -> list[Candidate]:
        found = self.runner([run.with_effort(sweeps=sweeps) for run in runs])
        return list(map(Candidate, runs, found))

    def advance(self, field: Sequence[Candidate], sweeps: int) -> list[Candidate]:
        found = self.runner([x.run.resuming(x.estimate, sweeps=sweeps) for x in field])
        return [replace(x, estimate=estimate) for x, estimate in zip(field, found, strict=True)]

    def fresh_starts(
        self, model: Settings, most: int, sweeps: int = FIRST_SWEEPS
    ) -> list[Candidate]:
        """Batches of runs, each from the next kind of start that has led to a contender.

        Unless the user has fixed their number, they end once several have reached the best.
        """
        field: list[Candidate] = []
        best: list[Candidate] = []
        kinds, may_stop = kinds_of_start(self.network, model), model.effort.n_init is None
        while len(field) < most and not (may_stop and _agree(best)):
            fruitful = {x.run.settings.start.kinds for x in best}
            turns = [(kind,) for kind in kinds if (kind,) in fruitful or not field]
            stop = min(len(field) + max(BATCH if field else AGREEING, len(turns)), most)
            starts = (model.starting(kinds=turns[i % len(turns)]) for i in range(len(field), stop))
            runs = [Run(x, self.entropy, i) for i, x in enumerate(starts, len(field) + 1)]
            field += self.enter(runs, sweeps)
            best = contenders(field)
        return field

    def models(self, model: Settings) -> list[Settings]:
        """Those that degree correction leaves open, the corrected one first.

        Uneven degrees may also come from blocks of unequal density, such as a core and periphery.
        """
        if model.degree_correction is not None:
            return [model]
        ties = expected_bursts(self.network)
        first = replace(model, degree_correction=ties.has_uneven_degrees)
        is_open = first.degree_correction and not ties.has_heavy_tail and model.k <= MOST_SEARCHED
        return [first, replace(model, degree_correction=False)] if is_open else [first]

    def for_choosing(self, runs: int) -> Self:
        """Unless there is only one run, the model is chosen by a race that ignores the seed."""
        return replace(self, entropy=0) if runs > 1 else self

    def compare(self, corrected: Settings, plain: Settings) -> tuple[Candidate, float]:
        """The better model's draft, and its lead.

        Each starts afresh, and then from the other's blocks, so that neither wins by luck.
        """
        models = [corrected, plain][: min(corrected.k, 2)]
        field = self.enter([Run(model, self.entropy) for model in models], DRAFT_SWEEPS)
        if len(field) == 1:
            return field[0], np.inf
        found = [x.estimate.memberships for x in field]
        swapped = corrected.starting(guess=found[1]), plain.starting(guess=found[0])
        field += self.enter([Run(model, self.entropy) for model in swapped], DRAFT_SWEEPS)
        first, second = (max(field[i::2], key=self.score) for i in (0, 1))
        if abs(self.lead(second, first)) < CLOSE:
            first, second = (
                Candidate(Run(x, self.entropy), self.fit(x, 2 * BATCH)) for x in models
            )
        lead = self.lead(second, first)
        return second if lead > 0 else first, abs(lead)

    def lead(self, plain: Candidate, corrected: Candidate) -> float:
        """How far the plain model is ahead, after a penalty.

        The two evidences are different approximations, each with an error of its own. The plain
        model can also imitate hubs, by giving every node a share in a block that has next to no
        ties. So each further node that it would make mixed costs it a nat.
        """
        ours, theirs = (x.estimate.alpha.sum(axis=-1).mean() for x in (plain, corrected))
        mixed = self.network.n * max(ours / (1 + ours) - theirs / (1 + theirs), 0)
        return self.score(plain) - self.score(corrected) - 2 * NOTABLE - mixed


def contenders(field: Sequence[Candidate]) -> list[Candidate]:
    """Those that are not far behind the best, best first. Here the rates have to be paid for.

    Otherwise runs that explain the ties between blocks by mixed nodes would be averaged with runs
    that explain them by hundreds of free rates, and the average would do neither well.
    """
    ranked = sorted(field, key=by_score, reverse=True)
    margin = ranked[0].estimate.far_behind if ranked else 0
    kept = [x for x in ranked if by_score(x) >= by_score(ranked[0]) - margin]
    return sorted(kept, key=by_evidence, reverse=True)


def with_rivals(fit: Estimate, field: Sequence[Candidate]) -> Estimate:
    """The fit, with a record of how the other contenders differ from it.

    If few of many runs are contenders, another seed may have none, so the better half counts.
    """
    ranked = [x.estimate for x in sorted(field, key=by_score, reverse=True)]
    count = max(len(contenders(field)), len(ranked) // 2 if len(ranked) > BATCH else 0)
    others = (x for x in ranked[:count] if x is not fit)
    rivals = [(_distance(fit, x), fit.evidence - x.evidence) for x in others]
    by_kind = defaultdict(list)  # What differs between kinds of start is not chance.
    for x in field:
        by_kind[x.run.settings.start.kinds].append(x.estimate.evidence)
    squares = sum(len(own) * np.var(own) for own in by_kind.values())
    spread = (squares / (len(field) - len(by_kind) or np.nan)) ** 0.5
    return replace(fit, rivals=np.reshape(rivals, (-1, 2)), spread=spread)


def _agree(ranked: Sequence[Candidate]) -> bool:
    """Whether enough of them have the blocks of the first."""
    agreeing = sum(_distance(ranked[0].estimate, x.estimate) <= SAME_SOLUTION for x in ranked)
    return agreeing >= AGREEING


def _distance(first: Estimate, second: Estimate) -> float:
    if first.shape != second.shape:
        return 1.0
    return matching.distance(first.memberships, second.memberships, first.modes)

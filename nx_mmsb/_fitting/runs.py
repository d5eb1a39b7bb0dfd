"""Many short runs of one model, and what to make of them.

A real network has many optima of about equal evidence, and which one a run reaches is chance. What
they have in common is not. So the fit is finished from the average of the runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nx_mmsb._compute.threads import Threads
from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines import costs
from nx_mmsb._engines.all_pairs.engine import fit_all_pairs
from nx_mmsb._engines.costs import BATCH
from nx_mmsb._engines.sparse.bursty import fit_bursty
from nx_mmsb._engines.sparse.engine import corrected_if_uneven, fit_sparse
from nx_mmsb._engines.sparse.search.starts import kinds_of_start
from nx_mmsb._model import matching
from nx_mmsb._model.data import bursts
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import NOTABLE, SAME_SOLUTION, Estimate
from nx_mmsb._model.settings import Settings

#: A run is no contender if it lacks this share of what the best one's blocks add to the evidence.
FAR_BEHIND = 0.1
#: A run has only the sweeps that it takes to tell a far better optimum from the others.
SWEEPS = 2


@dataclass(frozen=True)
class Run:
    """One run of an engine. Its random numbers depend on these fields, not on where it runs."""

    settings: Settings
    entropy: int
    restart: int = 0
    fold: int = -1


def run_engine(network: Network, run: Run, threads: Threads) -> Estimate:
    settings = run.settings
    rng = np.random.default_rng([run.entropy, settings.k, run.restart, run.fold + 1])
    if settings.method.visits_every_pair:
        return fit_all_pairs(network, settings, threads, rng)
    return (fit_bursty if bursts.is_bursty(network) else fit_sparse)(
        network, settings, threads, rng
    )


class Pool:
    """The short runs of one model, of which there will be at `most` so many."""

    def __init__(
        self,
        network: Network,
        settings: Settings,
        entropy: int,
        most: int,
        may_stop: bool,
        sweeps: int = SWEEPS,
    ) -> None:
        self.network, self.settings, self.entropy = network, settings, entropy
        self.most, self.may_stop = most, may_stop
        self._short = settings.at_stage("short")
        if not settings.method.visits_every_pair:
            effort = replace(self._short.effort, max_iter=sweeps)
            self._short = replace(self._short, effort=effort)
        self.runs: list[Estimate] = []
        self._kinds = kinds_of_start(network, corrected_if_uneven(network, settings))
        self._kind_of: dict[Estimate, str] = {}
        self._asked: list[str] = []

    def next_runs(self) -> list[Run]:
        """A batch, or nothing. It takes in turn the kinds of start that have led to a contender."""
        done, contenders = len(self._kind_of), self.contenders()
        self._asked = []
        if self.may_stop and _mostly_agree(contenders):
            return []
        fruitful = {self._kind_of.get(run) for run in contenders}
        kinds = [kind for kind in self._kinds if kind in fruitful] or self._kinds
        restarts = range(done, min(done + max(BATCH, len(kinds)), self.most))
        self._asked = [kinds[i % len(kinds)] for i in restarts]
        short = self._short
        return [
            Run(
                short.starting(kind=kind, hint=None if i else short.start.hint), self.entropy, i + 1
            )
            for i, kind in zip(restarts, self._asked, strict=True)
        ]

    def add(self, estimates: Sequence[Estimate]) -> None:
        """The outcomes of `next_runs`."""
        self._kind_of |= zip(estimates, self._asked, strict=True)
        self.runs += estimates

    def contenders(self) -> list[Estimate]:
        """The runs that are not far behind the best, best first."""
        ranked = sorted(self.runs, key=lambda run: -run.evidence)
        margin = np.fmax(NOTABLE, FAR_BEHIND * ranked[0].support) if ranked else 0
        return [run for run in ranked if run.evidence >= ranked[0].evidence - margin]

    def finish(self) -> Run:
        """The run that goes on from the contenders, if there are any."""
        return Run(self.settings.starting(runs=tuple(self.contenders())), self.entropy)

    def compared_with(self, estimate: Estimate) -> Estimate:
        """The estimate, with a record of how the contenders differ from it.

        If few of many runs are contenders, another seed may have none, so the better half counts.
        """
        least = len(self.runs) // 2 if len(self.runs) > BATCH else 0
        ranked = sorted(self.runs, key=lambda run: -run.evidence)
        others = [
            run for run in ranked[: max(len(self.contenders()), least)] if run is not estimate
        ]
        rivals = [(_distance(estimate, run), estimate.evidence - run.evidence) for run in others]
        # A run that lacks half of the support had the wrong kind of start, and not bad luck.
        evidence = [run.evidence for run in ranked if not run.support < ranked[0].support / 2]
        spread = float(np.std(evidence)) if len(evidence) > 1 else np.nan
        return replace(estimate, rivals=np.reshape(rivals, (-1, 2)), spread=spread)


def fill(pools: Sequence[Pool], workers: Workers) -> None:
    """Make all the pools' runs, a batch of each at a time."""
    while any(batches := [pool.next_runs() for pool in pools]):
        network, runs = pools[0].network, [run for batch in batches for run in batch]
        cost = costs.dearest(network, [run.settings for run in runs])
        outcomes = iter(workers.run(run_engine, network, runs, cost))
        for pool, batch in zip(pools, batches, strict=True):
            pool.add([next(outcomes) for _ in batch])


def _mostly_agree(runs: Sequence[Estimate]) -> bool:
    agreeing = sum(_distance(runs[0], run) <= SAME_SOLUTION for run in runs)
    return agreeing >= max(BATCH - 1, len(runs) / 2)


def _distance(estimate: Estimate, run: Estimate) -> float:
    return matching.distance(estimate.memberships, run.memberships, estimate.modes)

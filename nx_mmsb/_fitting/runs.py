"""One run of an engine, and the places where runs are made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from nx_mmsb._compute import costs
from nx_mmsb._compute.threads import Threads
from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines.all_pairs import fit_all_pairs
from nx_mmsb._engines.sparse.engine import fit_bursty, fit_sparse
from nx_mmsb._model import Network, Settings
from nx_mmsb._model.data import bursts
from nx_mmsb._model.estimate import Estimate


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
    engine = fit_bursty if bursts.is_bursty(network) else fit_sparse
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

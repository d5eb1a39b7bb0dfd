"""Fit a model: run the restarts, and keep the best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nx_mmsb._inference import costs
from nx_mmsb._inference.all_pairs.engine import fit_all_pairs
from nx_mmsb._inference.jobs import Workers
from nx_mmsb._inference.network import Network
from nx_mmsb._inference.ordering import structural_positions
from nx_mmsb._inference.runtime import Runtime
from nx_mmsb._inference.settings import Estimate, Settings
from nx_mmsb._inference.sparse.engine import fit_sparse


@dataclass(frozen=True)
class Run:
    """One run of an engine. Its random numbers depend on these fields, not on where it runs."""

    settings: Settings
    entropy: int
    restart: int = 0
    fold: int = -1


def run_engine(network: Network, run: Run, threads: Runtime) -> Estimate:
    settings = run.settings
    rng = np.random.default_rng([run.entropy, settings.k, run.restart, run.fold + 1])
    engine = fit_sparse if settings.method == "sparse" else fit_all_pairs
    return engine(network, settings, run.restart, threads, rng)


def best_estimates(
    network: Network, models: Sequence[Settings], entropy: int, workers: Workers
) -> list[Estimate]:
    """For each model, the restart of the highest merit."""
    runs = [
        Run(settings, entropy, restart)
        for settings in models
        for restart in range(costs.restarts(network, settings))
    ]
    seconds = max(costs.seconds(network, settings) for settings in models)
    outcomes = list(zip(runs, workers.run(run_engine, network, runs, seconds), strict=True))
    return [
        max((e for run, e in outcomes if run.settings is settings), key=lambda e: e.merit)
        for settings in models
    ]


class Problem:
    """A network and its settings in structural order, and the way back to the user's order."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self._position = structural_positions(network)
        self.network = network.renumbered(self._position)
        self.settings = settings.renumbered(self._position)

    def solve(self, entropy: int, workers: Workers) -> Estimate:
        return self.present(best_estimates(self.network, [self.settings], entropy, workers)[0])

    def with_isolated_nodes(self, estimate: Estimate) -> Estimate:
        """Give each node that has no ties its prior."""
        prior = self.settings.with_k(len(estimate.alpha)).prior
        isolated, gamma = self.network.degrees == 0, estimate.gamma.copy()
        gamma[isolated] = estimate.alpha + (0 if prior is None else prior[isolated])
        return replace(estimate, gamma=gamma)

    def present(self, estimate: Estimate) -> Estimate:
        """The estimate as the user gets it, with the nodes and the blocks in order."""
        estimate = self.with_isolated_nodes(estimate)
        if not self.settings.orders_blocks:
            estimate = estimate.largest_first()
        return estimate.renumbered(np.argsort(self._position))

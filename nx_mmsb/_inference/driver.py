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
from nx_mmsb._inference.sparse.kernels.nodes import THETA_SHAPE

#: Fewer nats than this are no evidence for one run over another.
TIE = 2.0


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
    """For each model, the best of its restarts."""
    runs = [
        Run(settings, entropy, restart)
        for settings in models
        for restart in range(costs.restarts(network, settings))
    ]
    seconds = max(costs.seconds(network, settings) for settings in models)
    outcomes = list(zip(runs, workers.run(run_engine, network, runs, seconds), strict=True))
    return [_best([e for run, e in outcomes if run.settings is settings]) for settings in models]


def _best(estimates: Sequence[Estimate]) -> Estimate:
    """The run of the highest merit. Between runs that tie, the final objective decides."""
    tied = max(estimate.merit for estimate in estimates) - TIE
    return max((e for e in estimates if e.merit >= tied), key=lambda e: e.trace[-1])


class Problem:
    """A network and its settings as the engines get them, and the way back to the user's."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self.given, self._position = network, structural_positions(network)
        self.network = network.renumbered(self._position)
        self.settings = settings.renumbered(self._position)
        self._set_aside = not settings.placing and _too_many_isolated(network)
        if self._set_aside:
            self.network = self.network.without(self.network.isolated)

    def solve(self, entropy: int, workers: Workers) -> Estimate:
        return self.present(best_estimates(self.network, [self.settings], entropy, workers)[0])

    def present(self, estimate: Estimate) -> Estimate:
        """Give isolated nodes their prior, and put the nodes and the blocks in order."""
        prior = self.settings.with_k(len(estimate.alpha)).prior
        isolated, gamma = self.network.isolated, estimate.gamma.copy()
        gamma[isolated] = estimate.alpha + (0 if prior is None else prior[isolated])
        theta = estimate.propensities
        if self._set_aside and theta is not None:
            theta = theta.copy()
            for j, relation in enumerate(self.network.relations):
                # The posterior mean for a node that made none of an average node's ties.
                expected = relation.ends * relation.values.sum() / (~isolated).sum()
                theta[j][:, isolated] *= THETA_SHAPE / (THETA_SHAPE + expected)
        estimate = replace(estimate, gamma=gamma, propensities=theta)
        if not self.settings.orders_blocks:
            estimate = estimate.largest_first()
        return estimate.renumbered(np.argsort(self._position))


def _too_many_isolated(network: Network) -> bool:
    """Whether more nodes have no ties than chance explains. They would dilute every block."""
    by_chance = network.n * np.exp(-2 * network.n_ties / network.n)
    return bool(network.isolated.sum() > by_chance + 3 * np.sqrt(by_chance))

"""Fit a model: make the short runs, and go on from them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nx_mmsb._compute.threads import Threads
from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines import costs
from nx_mmsb._engines.sparse.bursty import converge_bursty
from nx_mmsb._engines.sparse.engine import converge_sparse, corrected_if_uneven, handicap
from nx_mmsb._engines.treatment import treatments
from nx_mmsb._fitting.ordering import structural_positions
from nx_mmsb._fitting.runs import Pool, Run, fill, run_engine
from nx_mmsb._model.block_order import largest_first
from nx_mmsb._model.data import bursts, dyads
from nx_mmsb._model.data.modes import Shape
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.data.participation import activity_of, taking_part
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.settings import Settings
from nx_mmsb._types import Array

#: So many times, a fit says anew which ties were returned where that was not observed.
DIVISIONS = 2


def best_estimates(
    network: Network,
    models: Sequence[Settings],
    entropy: int,
    workers: Workers,
    most: float = np.inf,
    earlier: Sequence[Estimate] = (),
) -> list[Estimate]:
    """For each model, a fit from the average of at `most` so many short runs, and any `earlier`."""
    pools = []
    for model in models:
        count, is_open = costs.runs(network, model, most), model.effort.n_init is None
        pools.append(Pool(network, model, entropy, count if count > 1 else 0, may_stop=is_open))
        pools[-1].runs += earlier if count > 1 else []
    fill(pools, workers)
    if models[0].method.visits_every_pair and all(pool.runs for pool in pools):
        return [pool.compared_with(pool.contenders()[0]) for pool in pools]
    found = workers.run(
        run_engine, network, [pool.finish() for pool in pools], costs.dearest(network, models)
    )
    found = [pool.compared_with(estimate) for pool, estimate in zip(pools, found, strict=True)]
    return [_settled(pool, x, workers) for pool, x in zip(pools, found, strict=True)]


def _settled(pool: Pool, estimate: Estimate, workers: Workers) -> Estimate:
    """If a quick try of the plain model overtook corrected runs, give each model a whole fit."""
    network, model = pool.network, pool.settings
    overtook = (
        corrected_if_uneven(network, model).degree_correction and estimate.propensities is None
    )
    if not (overtook and pool.runs and model.effort.stage == "whole"):
        return estimate
    without = replace(model, degree_correction=False)
    (plain,) = best_estimates(network, [without], pool.entropy, workers, earlier=[estimate])
    pool.settings = replace(model, degree_correction=True)
    (corrected,) = workers.run(
        run_engine, network, [pool.finish()], costs.dearest(network, [model])
    )
    wins = plain.evidence > corrected.evidence + handicap(network, plain.alpha, corrected.alpha)
    return plain if wins else pool.compared_with(corrected)


def _converge(network: Network, task: tuple[Settings, Estimate], threads: Threads) -> Estimate:
    """Go on with the sparse engine's draft, if it is still moving and has sweeps to spare."""
    settings, estimate = task
    caps = caps_of(network, settings)
    allowed = estimate.propensities is not None or (estimate.rates <= caps).all()
    done = (estimate.converged and allowed) or estimate.method.visits_every_pair
    if bursts.is_bursty(network):
        return converge_bursty(network, settings, estimate, threads)
    if done or len(estimate.trace) >= settings.effort.max_iter:
        return replace(estimate, converged=bool(estimate.converged and allowed))
    return converge_sparse(network, settings, estimate, threads)


def run_to_the_end(network: Network, run: Run, threads: Threads) -> Estimate:
    whole = replace(run, settings=run.settings.at_stage("whole"))
    estimate = _converge(network, (run.settings, run_engine(network, whole, threads)), threads)
    return within_caps(estimate, caps_of(network, run.settings))


def within_caps(estimate: Estimate, caps: Array) -> Estimate:
    """Keep probabilities within 1. Any excess moves into θ, which changes no prediction."""
    if estimate.propensities is None:
        return replace(estimate, rates=np.minimum(estimate.rates, caps))
    excess = np.maximum(estimate.rates.max(axis=(1, 2), keepdims=True) / caps, 1)
    theta = estimate.propensities * np.sqrt(excess)
    return replace(estimate, rates=estimate.rates / excess, propensities=theta)


def caps_of(network: Network, settings: Settings) -> Array:
    found = treatments(network, settings.rules, corrected=False)
    return np.array([x.largest_reported for x in found])[:, None, None]


class Problem:
    """A network and its settings as the engines get them, and the way back to the user's."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self.given, self._position = network, structural_positions(network)
        network = network.renumbered(self._position)
        settings = replace(settings, rules=network.for_each_part(settings.rules))
        self.settings = settings.renumbered(self._position)
        # Beside frozen nodes only some ties are kept, so having none of those means nothing.
        self._activity = activity_of(network) if settings.start.frozen is None else None
        self._whole = taking_part(network, self._activity)
        self.network = dyads.split(self._whole)

    def solve(
        self,
        entropy: int,
        workers: Workers,
        k: Shape | None = None,
        earlier: Sequence[Estimate] = (),
    ) -> Estimate:
        network = self.network
        model = self.settings.with_k(k or self.settings.shape).at_stage("whole")
        (best,) = best_estimates(network, [model], entropy, workers, earlier=earlier)
        for _ in range(DIVISIONS if dyads.has_unknown_returns(self._whole) else 0):
            self.network = dyads.split(self._whole, best)
            (best,) = self.converge([replace(best, converged=False)], workers)
        return self.present(self.converge([best], workers)[0])

    def converge(self, estimates: Sequence[Estimate], workers: Workers) -> list[Estimate]:
        tasks = [(self.settings.with_k(e.shape), e) for e in estimates]
        cost = costs.dearest(self.network, [settings for settings, _ in tasks])
        return workers.run(_converge, self.network, tasks, cost)

    def present(self, estimate: Estimate) -> Estimate:
        """Give isolated nodes their prior, and put the nodes and the blocks in order."""
        prior = self.settings.with_k(estimate.shape).prior
        isolated, gamma = self.network.isolated, estimate.gamma
        if isolated.any():
            gamma = np.where(isolated[:, None], estimate.priors(prior), gamma)
        learned = self.settings.alpha is None
        estimate = replace(estimate, gamma=gamma, activity=self._activity, alpha_learned=learned)
        estimate = within_caps(estimate, caps_of(self.network, self.settings))
        if not self.settings.orders_blocks:
            estimate = largest_first(estimate, self.network.covariates)
        return estimate.renumbered(np.argsort(self._position))

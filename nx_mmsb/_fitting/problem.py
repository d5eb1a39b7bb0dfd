"""A network and its settings as the engines get them, and the way back to the user's."""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines.costs import BATCH
from nx_mmsb._engines.treatment import treatments
from nx_mmsb._fitting.race import Race, by_evidence, by_score
from nx_mmsb._fitting.runs import Run, as_jobs
from nx_mmsb._model.block_order import largest_first
from nx_mmsb._model.data.encoding import Encoding, activity_of, structural_positions
from nx_mmsb._model.data.modes import Shape
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.settings import Settings
from nx_mmsb._types import Array

#: So many times, a fit says anew which ties were returned where that was not observed.
DIVISIONS = 2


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
    def __init__(self, network: Network, settings: Settings) -> None:
        # Beside frozen nodes only some ties are kept, so having none of those means nothing.
        activity = activity_of(network) if settings.start.frozen is None else None
        self.given = network
        self.encoding = Encoding(network, settings.rules, activity, structural_positions(network))
        self.settings = self.encoding.settings(settings)

    @property
    def network(self) -> Network:
        return self.encoding.network

    def solve(
        self,
        entropy: int,
        workers: Workers,
        k: Shape | None = None,
        known: Estimate | None = None,
    ) -> Estimate:
        """`known` is the fit by which k was chosen."""
        model, score = (
            self.settings.with_k(k or self.settings.shape),
            by_score if known else by_evidence,
        )
        race = Race(self.network, as_jobs(self.network, workers), entropy, score)
        best = first = race.fit(model, 2 * BATCH if known else np.inf, known)
        for _ in range(DIVISIONS if self.encoding.needs_refreshing else 0):
            self.encoding.refresh(best)
            (best,) = as_jobs(self.network, workers)([Run(model, 0).resuming(best, search=0)])
        return self.present(replace(best, rivals=first.rivals, spread=first.spread))

    def present(self, estimate: Estimate) -> Estimate:
        """Give isolated nodes their prior, and put the nodes and the blocks in order."""
        prior = self.settings.with_k(estimate.shape).prior
        isolated, gamma = self.network.isolated, estimate.gamma
        if isolated.any():
            gamma = np.where(isolated[:, None], estimate.priors(prior), gamma)
        learned = self.settings.alpha is None
        estimate = replace(estimate, gamma=gamma, alpha_learned=learned)
        estimate = within_caps(estimate, caps_of(self.network, self.settings))
        if not self.settings.orders_blocks:
            estimate = largest_first(estimate, self.network.covariates)
        return self.encoding.decode(estimate)

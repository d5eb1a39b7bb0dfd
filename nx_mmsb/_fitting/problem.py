"""A network and its settings as the engines get them: its fit, and what else that could be."""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.costs import BATCH
from nx_mmsb._compute.workers import Workers
from nx_mmsb._fitting.race import FAR_BEHIND, Race, by_evidence, by_score, contenders, far_behind
from nx_mmsb._fitting.runs import Run, as_jobs
from nx_mmsb._model import NOTABLE, SPARSE, Estimate, Settings, Shape, matching
from nx_mmsb._model.data.encoding import Encoding, activity_of, structural_positions
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import SAME_SOLUTION, margin_among
from nx_mmsb._model.matching import largest_first
from nx_mmsb._model.treatment import treatments
from nx_mmsb._types import Array

#: So many times, a fit says anew which ties were returned where that was not observed.
DIVISIONS = 2
#: A run that is compared with a fit, and not averaged, has so many sweeps.
SWEEPS = 8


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
        self, entropy: int, workers: Workers, k: Shape | None = None, known: Estimate | None = None
    ) -> Estimate:
        """`known` is the fit by which k was chosen."""
        model = self.settings.with_k(k or self.settings.shape)
        score = by_score if known else by_evidence
        race = Race(self.network, as_jobs(self.network, workers), entropy, score)
        best = first = race.fit(model, 2 * BATCH if known else np.inf, known)
        for _ in range(DIVISIONS if self.encoding.needs_refreshing else 0):
            self.encoding.network = self.encoding.split(best)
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


def fresh_runs(
    network: Network, settings: Settings, fit: Estimate, count: int, entropy: int, workers: Workers
) -> list[Estimate]:
    """The better two thirds of so many short runs, less any that are far behind the best.

    If most are far behind the `fit`, they are first repaired and converged as it was.
    Where the ties leave degree correction in doubt, half of the runs are of each model.
    """
    problem, found = Problem(network, settings), []
    race = Race(problem.network, as_jobs(problem.network, workers), entropy)
    models = race.models(replace(problem.settings, degree_correction=None))
    is_open = settings.method == SPARSE and not network.has_values and len(models) > 1 and count > 1
    if not is_open or race.for_choosing(count).compare(*models)[1] > 2 * NOTABLE:
        models = [problem.settings]
    for model, own in zip(models, np.array_split(range(count), len(models)), strict=True):
        field = race.fresh_starts(model.with_effort(n_init=len(own)), len(own), SWEEPS)
        found += contenders(field)[: len(own) - len(own) // 3]
    runs, enough = [x.estimate for x in found], fit.evidence - far_behind(fit)
    if runs[len(runs) // 2].evidence < enough:  # A fit would not have stopped at these.
        runs = race.runner([x.run.resuming(x.estimate, sweeps=None) for x in found])
        runs = [x for x in runs if x.evidence >= enough] or runs
    return list(map(problem.present, runs))


def other_solutions(
    network: Network, settings: Settings, fit: Estimate, count: int, entropy: int, workers: Workers
) -> list[Estimate]:
    """Of so many fits from other seeds, those that differ from this one and are about as good."""
    if fit.k == 1 or fit.persistence is not None or fit.disagreement <= SAME_SOLUTION:
        return []
    problem, found = Problem(network, settings), []
    runner = as_jobs(problem.network, workers)
    # Without runs of its own to show what chance does, it is a small part of what the blocks add.
    margin = FAR_BEHIND**2 * fit.log_bayes_factor
    margin = 2 * margin_among(fit.rivals[:, 1]) if len(fit.rivals) else margin
    for seed in np.random.default_rng(entropy).integers(2**62, size=count).tolist():
        other = problem.present(Race(problem.network, runner, seed).fit(problem.settings, BATCH))
        differs = matching.distance(fit.memberships, other.memberships, fit.modes) > SAME_SOLUTION
        if differs and not fit.evidence - other.evidence > margin:  # Either may be NaN.
            found.append(other)
    return found

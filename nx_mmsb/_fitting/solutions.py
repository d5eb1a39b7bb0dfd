"""What else a finished fit could have been: fresh runs of its model, in its order of the nodes."""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines.costs import BATCH
from nx_mmsb._fitting.problem import Problem
from nx_mmsb._fitting.race import FAR_BEHIND, Race, contenders
from nx_mmsb._fitting.runs import as_jobs
from nx_mmsb._model import matching
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import NOTABLE, SAME_SOLUTION, Estimate, margin_among
from nx_mmsb._model.methods import SPARSE
from nx_mmsb._model.settings import Settings

#: A run that is compared with a fit, and not averaged, has so many sweeps.
SWEEPS = 8


def fresh_runs(
    network: Network, settings: Settings, count: int, entropy: int, workers: Workers
) -> list[Estimate]:
    """The better two thirds of so many short runs, less any that are far behind the best.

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
    return [problem.present(x.estimate) for x in found]


def other_solutions(
    network: Network, settings: Settings, fit: Estimate, count: int, entropy: int, workers: Workers
) -> list[Estimate]:
    """Of so many fits from other seeds, those that differ from this one and are about as good."""
    if fit.k == 1 or fit.persistence is not None or fit.disagreement <= SAME_SOLUTION:
        return []
    problem, found = Problem(network, settings), []
    runner = as_jobs(problem.network, workers)
    # Without runs of its own to show what chance does, the margin is a small part of the support.
    margin = 2 * margin_among(fit.rivals[:, 1]) if len(fit.rivals) else FAR_BEHIND**2 * fit.support
    for seed in np.random.default_rng(entropy).integers(2**62, size=count).tolist():
        other = problem.present(Race(problem.network, runner, seed).fit(problem.settings, BATCH))
        differs = matching.distance(fit.memberships, other.memberships, fit.modes) > SAME_SOLUTION
        if differs and not fit.evidence - other.evidence > margin:  # Either may be NaN.
            found.append(other)
    return found

"""What else a finished fit could have been: fresh runs of its model, in its order of the nodes."""

import numpy as np

from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines.costs import BATCH
from nx_mmsb._fitting.restarts import Problem, best_estimates
from nx_mmsb._fitting.runs import FAR_BEHIND, Pool, fill
from nx_mmsb._model import matching
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import SAME_SOLUTION, Estimate, margin_among
from nx_mmsb._model.settings import Settings

#: A run that is compared with a fit, and not averaged, has so many sweeps.
SWEEPS = 8


def fresh_runs(
    network: Network, settings: Settings, count: int, entropy: int, workers: Workers
) -> list[Estimate]:
    """The better two thirds of so many short runs, less any that are far behind the best."""
    problem = Problem(network, settings)
    pool = Pool(problem.network, problem.settings, entropy, count, may_stop=False, sweeps=SWEEPS)
    fill([pool], workers)
    return [problem.present(run) for run in pool.contenders()[: count - count // 3]]


def other_solutions(
    network: Network, settings: Settings, fit: Estimate, count: int, entropy: int, workers: Workers
) -> list[Estimate]:
    """Of so many fits from other seeds, those that differ from this one and are about as good."""
    if fit.k == 1 or fit.persistence is not None or fit.disagreement <= SAME_SOLUTION:
        return []
    problem, found = Problem(network, settings), []
    model = problem.settings.at_stage("whole")
    # Without runs of its own to show what chance does, the margin is a small part of the support.
    margin = 2 * margin_among(fit.rivals[:, 1]) if len(fit.rivals) else FAR_BEHIND**2 * fit.support
    for seed in np.random.default_rng(entropy).integers(2**62, size=count).tolist():
        estimates = best_estimates(problem.network, [model], seed, workers, BATCH)
        other = problem.present(problem.converge(estimates, workers)[0])
        differs = matching.distance(fit.memberships, other.memberships, fit.modes) > SAME_SOLUTION
        if differs and not fit.evidence - other.evidence > margin:  # Either may be NaN.
            found.append(other)
    return found

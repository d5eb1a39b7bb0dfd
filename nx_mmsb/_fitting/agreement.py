"""Compare the runs of one model, and choose among them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nx_mmsb._model.estimate import NOTABLE, SAME_SOLUTION, Estimate


def best_run(estimates: Sequence[Estimate]) -> Estimate:
    """The run with the most evidence, with a record of how the others differ from it.

    Between runs that the evidence cannot tell apart, the solution that most runs reached wins,
    because another seed is likeliest to reach it too.
    """
    if len(estimates) == 1:
        return estimates[0]
    evidence = np.array([estimate.evidence for estimate in estimates])
    distances = {
        i: np.array([distance(estimates[i], other) for other in estimates])
        for i in np.flatnonzero(evidence >= evidence.max() - NOTABLE).tolist()
    }
    best = max(distances, key=lambda i: ((distances[i] < SAME_SOLUTION).sum(), evidence[i]))
    rivals = np.column_stack([distances[best], evidence[best] - evidence])
    return replace(estimates[best], rivals=np.delete(rivals, best, axis=0))


def distance(first: Estimate, second: Estimate) -> float:
    """The mean total-variation distance between two fits' memberships, with blocks matched."""
    if first is second:
        return 0.0
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    total = 0.0
    for mode in first.modes:
        ours, theirs = mode.of(first.memberships), mode.of(second.memberships)
        order = linear_sum_assignment(ours.T @ theirs, maximize=True)[1]
        total += np.abs(ours - theirs[:, order]).sum() / 2
    return total / len(first.gamma)

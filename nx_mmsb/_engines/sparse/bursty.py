"""The sparse engine for bursty weights: expect the bursts, fit them as counts, and repeat."""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.convergence import TOLERANCE
from nx_mmsb._engines.sparse.engine import converge_sparse, fit_sparse
from nx_mmsb._model.data import bursts
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.settings import Settings

#: Each search is followed by rough refits, until its evidence is fit to be compared with others.
SEARCHES, REFITS = 2, 2


def fit_bursty(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> Estimate:
    """A draft. Bursts that were expected without blocks hide some, so it searches a second time."""
    start, estimate = settings.start, next(iter(settings.start.runs), None)
    model = settings.at_stage("draft") if settings.effort.stage == "whole" else settings
    for _ in range(SEARCHES if start.memberships is None and not start.runs else 1):
        counts = bursts.expected(network, estimate)
        model = model.starting(runs=tuple(bursts.in_counts(counts, run) for run in start.runs))
        found = estimate = bursts.in_weights(counts, fit_sparse(counts, model, threads, rng))
        model = model.starting(hint=estimate.memberships)
        for _ in range(REFITS):
            _, estimate = _refit(
                network, settings, replace(estimate, trace=np.empty(0)), threads, rough=True
            )
    assert estimate is not None
    return replace(estimate, trace=found.trace, movements=found.movements, support=found.support)


def converge_bursty(
    network: Network, settings: Settings, estimate: Estimate, threads: Threads
) -> Estimate:
    """Go on until the expected bursts stay as they were, and then until the fit of them does."""
    tolerance = TOLERANCE if settings.effort.tol is None else settings.effort.tol
    before, still, support = None, False, estimate.support
    while len(estimate.trace) < settings.effort.max_iter:
        counts, estimate = _refit(network, settings, estimate, threads, rough=not still)
        now = np.concatenate([relation.values for relation in counts.relations])
        was_still = still
        still = before is not None and np.abs(now - before).sum() <= tolerance * now.sum()
        if was_still and still:
            return replace(estimate, support=support)
        before = now
    return replace(estimate, converged=False, support=support)


def _refit(
    network: Network, settings: Settings, estimate: Estimate, threads: Threads, rough: bool
) -> tuple[Network, Estimate]:
    counts = bursts.expected(network, estimate)
    if rough:
        settings = replace(settings, effort=replace(settings.effort, tol=np.inf))
    fitted = converge_sparse(counts, settings, bursts.in_counts(counts, estimate), threads)
    return counts, bursts.in_weights(counts, fitted)

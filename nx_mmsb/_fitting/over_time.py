"""Fit several periods: find the blocks in the pooled periods, and then let the nodes move."""

from dataclasses import replace

import numpy as np

from nx_mmsb._compute.workers import Workers
from nx_mmsb._fitting.problem import Problem, caps_of, within_caps
from nx_mmsb._fitting.runs import Run, as_jobs
from nx_mmsb._model import NOTABLE, Estimate, Network, Settings, matching
from nx_mmsb._model.data.encoding import Encoding, structural_positions
from nx_mmsb._model.data.modes import modes_of
from nx_mmsb._model.data.timeline import Timeline
from nx_mmsb._model.estimate import SLIGHT
from nx_mmsb._model.matching import largest_first
from nx_mmsb._model.settings import Start
from nx_mmsb._types import Array


def fit_over_time(
    timeline: Timeline, settings: Settings, pooled: Estimate, entropy: int, workers: Workers
) -> tuple[Estimate, list[Estimate]]:
    """The stacked network's fit, and each period's part of it."""
    (nodes, periods), network = timeline.rows, timeline.stacked
    position = np.argsort(np.lexsort((periods, structural_positions(timeline.ties)[nodes])))
    encoding = Encoding(network, settings.rules, position=position)
    model = replace(
        settings,
        degree_correction=pooled.propensities is not None,
        prior=None if settings.prior is None else settings.prior[nodes],
        start=Start(),
    )
    caps = caps_of(encoding.network, encoding.settings(model))

    def fit_from(m: Array) -> Estimate:
        run = Run(encoding.settings(model.starting(memberships=m)), 0)
        return within_caps(encoding.decode(as_jobs(encoding.network, workers)([run])[0]), caps)

    def aligned_fit(start: Array) -> Estimate:
        whole = fit_from(start[nodes])
        while not np.array_equal(m := _aligned(timeline, whole), whole.memberships):
            if _score(network, again := fit_from(m)) <= _score(network, whole) + 1:
                break
            whole = again
        return whole

    whole = aligned_fit(pooled.memberships)
    if (m := _from_one_period(timeline, settings, whole, entropy, workers)) is not None:
        other = aligned_fit(m)
        whole = other if _score(network, other) > _score(network, whole) + NOTABLE else whole
    whole = replace(whole, alpha_learned=settings.alpha is None, rivals=pooled.rivals)
    whole = replace(whole, log_bayes_factor=pooled.log_bayes_factor)
    if not settings.orders_blocks:
        whole = largest_first(whole, network.covariates)
    parts = (timeline.estimate_in(t, whole) for t in range(len(timeline.present)))
    return whole, [within_caps(part, caps) for part in parts]


def _from_one_period(
    timeline: Timeline, settings: Settings, whole: Estimate, entropy: int, workers: Workers
) -> Array | None:
    """Each node's membership in the busiest period alone, if that has other blocks than the whole.

    Pooling blurs the blocks that nodes move between, so a fainter pattern that stays can win.
    """
    if settings.orders_blocks or whole.k == 1:
        return None
    t = int(np.bincount(np.hstack([r.ties[2] for r in timeline.ties.relations])).argmax())
    nodes, network = timeline.period(t)
    if (network.mode_sizes < np.max(whole.shape)).any():
        return None
    corrected, effort = whole.propensities is not None, replace(settings.effort, n_init=1)
    model = replace(settings, degree_correction=corrected, effort=effort)
    alone = Problem(network, model).solve(entropy, workers)
    together = whole.memberships[timeline.rows_in(t)]
    moved = matching.distance(alone.memberships, together, alone.modes)
    if alone.log_bayes_factor < NOTABLE or moved < SLIGHT:
        return None
    m = np.zeros((timeline.ties.n, whole.k))
    m[nodes] = alone.memberships
    return m


def _score(network: Network, whole: Estimate) -> float:
    """The ties' objective, plus the log of how much likelier each row's past makes its blocks."""
    assert network.gaps is not None
    m, keeps = whole.memberships, (network.gaps > 0) * (whole.persistence or 0) ** network.gaps
    alike = np.einsum("pg,pg->p", m, np.roll(m, 1, axis=0) / (m.mean(axis=0) + 1e-300))
    return float(whole.trace[-1] + np.log(1 - keeps + keeps * alike + 1e-300).sum())


def _aligned(timeline: Timeline, whole: Estimate) -> Array:
    """The memberships, with each period's blocks in the order that moves its nodes least.

    Blocks with like ties can trade places in one period, and no single node can undo that.
    """
    m, latest = whole.memberships.copy(), np.zeros((timeline.ties.n, whole.k))
    for t, present in enumerate(timeline.present):
        rows = timeline.rows_in(t)
        second = None if whole.second is None else whole.second[rows]
        if latest[present].any():
            m[rows] = matching.matched(latest[present], m[rows], modes_of(second, whole.shape))
        latest[present] = m[rows]
    return m

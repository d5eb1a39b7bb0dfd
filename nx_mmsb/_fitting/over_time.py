"""Fit several periods: find the blocks in the pooled periods, and then let the nodes move."""

from dataclasses import replace

from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines import costs
from nx_mmsb._fitting.restarts import caps_of, run_to_the_end, within_caps
from nx_mmsb._fitting.runs import Run
from nx_mmsb._model.block_order import largest_first
from nx_mmsb._model.data.timeline import Timeline
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.settings import Settings, Start


def fit_over_time(
    timeline: Timeline, settings: Settings, pooled: Estimate, workers: Workers
) -> tuple[Estimate, list[Estimate]]:
    """The stacked network's fit, and each period's part of it."""
    nodes, network = timeline.rows[0], timeline.stacked
    model = replace(
        settings,
        degree_correction=pooled.propensities is not None,
        prior=None if settings.prior is None else settings.prior[nodes],
        start=Start(memberships=pooled.memberships[nodes]),
    )
    cost = costs.dearest(network, [model])
    (whole,) = workers.run(run_to_the_end, network, [Run(model, 0)], cost)
    whole = replace(
        whole, alpha_learned=settings.alpha is None, support=pooled.support, rivals=pooled.rivals
    )
    if not settings.orders_blocks:
        whole = largest_first(whole, None)
    caps, periods = caps_of(network, model), range(len(timeline.present))
    return whole, [within_caps(timeline.estimate_in(t, whole), caps) for t in periods]

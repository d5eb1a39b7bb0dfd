"""`fit_dynamic`, as users call it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

import networkx as nx
import numpy as np

from nx_mmsb._call import Call
from nx_mmsb._fit import DEFAULTS
from nx_mmsb._fitting.over_time import fit_over_time
from nx_mmsb._input import checks
from nx_mmsb._input.graphs.layers import graphs_in
from nx_mmsb._input.options.limits import refuse_if_too_large
from nx_mmsb._input.time.periods import Periods, read_periods
from nx_mmsb._results.dynamic import DynamicResult
from nx_mmsb._results.export import attributes
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.history import History
from nx_mmsb._signatures import plain_signature
from nx_mmsb._types import Array


@plain_signature
def fit_dynamic(
    G: Any,
    k: int | tuple[int, int] | Literal["auto"] = "auto",
    *,
    time: Hashable = None,
    every: Any = None,
    persistence: float | None = None,
    **fit_options: Any,
) -> DynamicResult:
    """Fit a network that was observed in several periods, in which memberships may change.

    The periods share their blocks, and each has its own level of activity. From one period to the
    next, a node keeps its membership with the chance `persistence`, and otherwise draws a new one.

    Parameters
    ----------
    G : list, mapping or graph
        A list of graphs or matrices (the periods 0, 1, …), or a mapping from periods to them, in
        time order. A node that a period lacks is absent then, and a period may have several
        relations, as for `fit`. Or one multigraph, with `time`.
    k : int, pair of int, or "auto"
        The number of blocks. ``"auto"`` chooses it for the pooled periods.
    time : hashable, optional
        The edge attribute that holds each edge's period: a number, a date or a name. A node is
        present in the periods in which it has an edge.
    every : number, timedelta, "hour", "day", "week", "month" or "year", optional
        Bins the values of `time`. A period's key is its start, and a bin without edges is a gap.
        Weeks start on Monday, and a timedelta counts from the first day's midnight. Times with
        several offsets from UTC are binned in UTC.
    persistence : float in [0, 1], optional
        By default it is learned. Where the periods are numbers or dates, it is for the median gap
        between them, and a gap j times as long has ``persistence ** j``.
    **fit_options
        Options of `fit`, other than `replicates`. Covariates that are attributes are read from
        each period's graph, so they may change. A table or a matrix of covariates is for all
        periods, as is `missing`, and a mapping gives each period its own. Each period's graph gets
        its memberships; a single graph gets each node's latest.

    Returns
    -------
    DynamicResult

    Examples
    --------
    >>> relations = nx_mmsb.datasets.sampson_relations()
    >>> dynamic = nx_mmsb.fit_dynamic([relations[f"like{t}"] for t in (1, 2, 3)], k=3, seed=0)
    >>> dynamic.trajectory("Amand").shape
    (3, 3)
    """
    checks.keywords("fit_dynamic", fit_options, DEFAULTS)
    options = DEFAULTS | fit_options
    if options["replicates"]:
        raise ValueError(
            "fit_dynamic cannot use replicates=, because each period is one measurement. Leave it "
            "out, or fit each period by itself."
        )
    options["replicates"] = False
    attach, prefix = options["attach"], options["prefix"]
    attributes.check_form(attach, prefix)
    kept = None if persistence is None else checks.number("persistence", persistence, "[0, 1]")
    periods = read_periods(G, time, every)

    call = Call(periods, k, options)
    if call.data.network.has_values:
        raise ValueError(
            "fit_dynamic fits ties or counts, because it scales each period by its number of ties. "
            "Use family='bernoulli', 'poisson' or 'negative_binomial', or call fit for each period."
        )
    if call.settings.method.visits_every_pair:
        raise ValueError("fit_dynamic needs the sparse engine. Leave method= out.")
    timeline = call.data.timeline
    assert timeline is not None
    refuse_if_too_large(timeline.stacked, call.settings)
    with call.watched("Fitting") as workers:
        pooled = call.run(workers)
        settings = replace(call.settings.with_k(pooled.estimate.shape), persistence=kept)
        whole, estimates = fit_over_time(timeline, settings, pooled.estimate, call.entropy, workers)
    call.warn_about(whole)

    fits = {}
    for t, (period, estimate) in enumerate(zip(periods.graphs, estimates, strict=True)):
        rows, network = timeline.period(t)
        nodes = tuple(call.data.nodes[row] for row in rows.tolist())
        data = replace(call.data, nodes=nodes, network=network, self_loops=0, timeline=None)
        prior = None if settings.prior is None else settings.prior[rows]
        fitted = Fitted(data, settings.rules, prior, estimate, pooled.comparison)
        fits[period] = fitted.in_order(
            _own_order(periods.graphs[period], fitted) if options["nodelist"] is None else None
        )
    history = History(tuple(call.data.nodes_as_given), fits, periods.positions, kept is None)
    if attach:
        attributes.attach_to_nodes(_targets(G, periods, history), attach, prefix)
    return DynamicResult(history)


def _own_order(G: Any, fitted: Fitted) -> Array | None:
    """A period's rows in the order of its own graph."""
    index = fitted.data.index
    return (
        np.array([index[node] for node in G if node in index]) if isinstance(G, nx.Graph) else None
    )


def _targets(G: Any, periods: Periods, history: History) -> list[tuple[Fitted, list[nx.Graph]]]:
    """What to attach to which graphs."""
    if isinstance(G, nx.Graph):
        return [(history.as_of_last_sight(), [G])]
    return [(fit, graphs_in(periods.graphs[period])) for period, fit in history.periods.items()]

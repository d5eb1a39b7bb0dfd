"""`fit_dynamic`, as users call it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

import networkx as nx
import numpy as np

from nx_mmsb._call import Call
from nx_mmsb._fit import DEFAULTS
from nx_mmsb._input import checks
from nx_mmsb._input.graphs import periods
from nx_mmsb._input.graphs.layers import graphs_in
from nx_mmsb._input.observations import observe_periods
from nx_mmsb._input.options.limits import refuse_if_too_large
from nx_mmsb._model.data.timeline import Timeline
from nx_mmsb._results.dynamic import DynamicResult
from nx_mmsb._results.export import attributes
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.history import History
from nx_mmsb._signatures import plain_signature
from nx_mmsb._types import Array

#: The options of `fit` that do not carry over, and why.
REFUSED = {
    "replicates": "each period is one measurement",
    "covariates": "each node's prior comes from its other periods",
    "pair_covariates": "they are not modelled over time",
    "bipartite": "two modes are not modelled over time",
}


@plain_signature
def fit_dynamic(
    G: Any,
    k: int | Literal["auto"] = "auto",
    *,
    time: Hashable = None,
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
        relations, as for `fit`. Or one graph or multigraph, with `time`.
    k : int or "auto"
        The number of blocks. ``"auto"`` chooses it for the pooled periods.
    time : hashable, optional
        The edge attribute that holds each edge's period: a number, a date or a name. A node is
        present in the periods in which it has an edge.
    persistence : float in [0, 1], optional
        By default it is learned.
    **fit_options
        Options of `fit`, other than `replicates`, `bipartite` and covariates. Each period's graph
        gets its attributes; a single graph gets each node's latest. `missing` is for all periods,
        or maps periods to their own.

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
    from nx_mmsb._fitting.over_time import fit_over_time

    checks.keywords("fit_dynamic", fit_options, DEFAULTS)
    for name, reason in REFUSED.items():
        if fit_options.get(name) is not None and fit_options[name] is not False:
            raise ValueError(
                f"fit_dynamic cannot use {name}=, because {reason}. Leave it out, or fit each "
                "period by itself."
            )
    options = DEFAULTS | fit_options
    attach, prefix = options["attach"], options["prefix"]
    attributes.check_form(attach, prefix)
    kept = None if persistence is None else checks.number("persistence", persistence, "[0, 1]")
    snapshots = periods.snapshots(G, time)

    call = Call(snapshots, k, options, observe_periods)
    if call.settings.method.visits_every_pair:
        raise ValueError(
            "fit_dynamic needs the sparse engine. Leave method= out, and fit ties or counts."
        )
    timeline = Timeline(call.data.network)
    refuse_if_too_large(timeline.stacked, call.settings)
    with call.watched("Fitting") as workers:
        pooled = call.run(workers)
        settings = replace(call.settings.with_k(pooled.k), persistence=kept)
        whole, estimates = fit_over_time(timeline, settings, pooled.estimate, workers)
    call.warn_about(whole)

    fits = {}
    for t, (period, estimate) in enumerate(zip(snapshots, estimates, strict=True)):
        rows, network = timeline.period(t)
        nodes = tuple(call.data.nodes[row] for row in rows.tolist())
        data = replace(call.data, nodes=nodes, network=network, self_loops=0)
        prior = None if settings.prior is None else settings.prior[rows]
        fitted = Fitted(data, settings.rules, prior, estimate, pooled.comparison)
        fits[period] = fitted.in_order(
            _own_order(snapshots[period], fitted) if options["nodelist"] is None else None
        )
    history = History(tuple(call.data.nodes_as_given), fits, persistence_learned=kept is None)
    if attach:
        attributes.attach_to_nodes(_targets(G, history), attach, prefix)
    return DynamicResult(history)


def _own_order(G: Any, fitted: Fitted) -> Array | None:
    """A period's rows in the order of its own graph."""
    index = fitted.data.index
    return (
        np.array([index[node] for node in G if node in index]) if isinstance(G, nx.Graph) else None
    )


def _targets(G: Any, history: History) -> list[tuple[Fitted, list[nx.Graph]]]:
    """What to attach to which graphs."""
    if isinstance(G, nx.Graph):
        return [(history.as_of_last_sight(), [G])]
    inputs = periods.snapshots(G, None)
    return [(fit, graphs_in(inputs[period])) for period, fit in history.periods.items()]

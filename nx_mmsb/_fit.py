"""`fit`, `select_k`, `fit_dynamic` and `load`, as users call them."""

import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from nx_mmsb._call import FOLDS, Call, plain_signature
from nx_mmsb._fitting.problem import fit_over_time
from nx_mmsb._input import checks
from nx_mmsb._input.graphs.layers import graphs_in
from nx_mmsb._input.options import refuse_if_too_large
from nx_mmsb._input.time.periods import Periods, read_periods
from nx_mmsb._model.parameters.families import Family
from nx_mmsb._results.dynamic import DynamicResult
from nx_mmsb._results.export import graphs
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.history import History
from nx_mmsb._results.result import MMSBResult
from nx_mmsb._results.selection import Selection
from nx_mmsb._results.storage import layout as storage
from nx_mmsb._types import Array, Node, Seed


@plain_signature
def fit(
    G: Any,
    k: int | tuple[int, int] | Literal["auto"] = "auto",
    *,
    weight: Hashable | Mapping[Any, Hashable] = None,
    family: str | Family | Mapping[Any, str | Family] = "bernoulli",
    relation: Hashable = None,
    replicates: bool = False,
    bipartite: bool | Iterable[Node] | None = None,
    missing: Any = None,
    alpha: ArrayLike | None = None,
    blocks: str | ArrayLike | Mapping[Any, Any] = "full",
    rho: float | str | Mapping[Any, Any] | None = None,
    degree_correction: bool | Literal["auto"] = "auto",
    prior: Any = None,
    covariates: Any = None,
    pair_covariates: Mapping[Any, Any] | None = None,
    reciprocity: bool = False,
    method: Literal["auto", "sparse", "nested", "naive"] = "auto",
    init: Any = None,
    n_init: int | None = None,
    effort: float = 1.0,
    max_iter: int = 500,
    tol: float | None = None,
    nodelist: Iterable[Node] | None = None,
    attach: Literal["vector", "columns", False] = "vector",
    prefix: str = "mmsb",
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unknown: Any,
) -> MMSBResult:
    r"""Fit the mixed membership stochastic blockmodel, and attach the memberships to the nodes.

    Each node p has a membership vector :math:`\pi_p \sim \mathrm{Dirichlet}(\alpha)` over k
    blocks, and a tie from p to q has probability :math:`(1 - \rho)\, \pi_p' B \pi_q`.
    Self-loops are ignored. Parallel edges are one tie, or with ``family="poisson"`` add up.

    With several relations, `weight`, `family`, `missing`, `blocks` and `rho` may each be a
    mapping from relation names to values.

    Parameters
    ----------
    G : graph, matrix, PairTable, or a mapping or list of them
        Any networkx graph, or a matrix, which is directed unless it is symmetric. A NumPy or SciPy
        matrix has the nodes ``0..n-1``, and a DataFrame its labels. Several are several relations,
        with one membership a node and a B and ρ each. A node that one lacks is unobserved there.
    k : int, pair of int, or "auto"
        The number of blocks, or with two modes that of each. ``"auto"`` takes it from the shape of
        `blocks`, `alpha`, `prior` or `init`, or else chooses it as `select_k` does.
    weight : hashable, optional
        The edge attribute that holds the observed value. By default an edge is a 1. For a
        matrix, ``True`` reads Bernoulli entries as confidences; other families always use them.
    family : {"bernoulli", "poisson", "negative_binomial", "normal"} or Family
        The distribution of a value: ties or confidences in [0, 1]; counts; bursty counts or other
        positive weights, in any unit; or real numbers.
    relation : hashable, optional
        The edge attribute that splits one graph or multigraph into relations.
    replicates : bool
        Whether the relations are repeated measurements of one, and so share B and ρ.
    bipartite : bool or nodes, optional
        For a two-mode network, in which only pairs with a node of each mode exist. ``True`` reads
        the node attribute ``"bipartite"``, or takes a matrix's rows as the first mode and its
        columns as the second. Or pass the nodes of the first mode.
    missing : list of pairs, graph or boolean mask, optional
        Pairs that were not observed. They count as neither a tie nor an absence. A mask is an
        array in the order of ``list(G)``, or a DataFrame.
    alpha : float or k-vector, optional
        Fixes the Dirichlet parameter, which is otherwise learned. Small means pure nodes.
    blocks : {"full", "assortative", "identity"} or k×k array
        Learn all of B; learn its diagonal and one value for the rest; or fix it.
    rho : float in [0, 1) or "density", optional
        Fixes the sparsity; ``"density"`` is one minus the share of pairs with a tie. When both
        it and B are learned, it is the largest that the data allow.
    degree_correction : bool or "auto"
        Whether each node also has its own propensities to send and to receive ties, so that
        hubs do not take up a block. ``"auto"`` says yes if the degrees vary more than chance
        and the blocks explain. ``False`` is the paper's model.
    prior : mapping or Series, optional
        For nodes known beforehand: a block index, or k pseudo-counts to add to α. An index
        weighs as much as the ties of an average node.
    covariates : list of node attributes, DataFrame or n×d matrix, optional
        What is known of the nodes. It shapes each node's prior; see `MMSBResult.coefficients`.
        Text, booleans and pandas categoricals are categories, and values may be missing. A
        DataFrame is matched by label. A matrix, which may be sparse, is in the graph's order.
    pair_covariates : mapping, optional
        What else makes ties; see `MMSBResult.pair_coefficients`. It maps names to `same`,
        `difference`, a graph (1 on its edges), or an n×n array or DataFrame. With several
        relations, a name may also map to a dict of graphs or arrays, by relation.
        With a `PairTable`, it may be a list of its columns, or map a name to one.
    reciprocity : bool
        Whether to model that directed ties are returned. A pair is then one draw with four
        outcomes: no tie, one either way, or both. See `MMSBResult.mutual_probabilities`.
        ``False`` is the paper's model, in which the two directions are independent.
    method : {"auto", "sparse", "nested", "naive"}
        ``"sparse"`` costs time in proportion to the edges, or to the pairs if each has a real
        value. The other two are the paper's schedules, which always visit every pair. ``"auto"``
        is sparse, except for more than 20 million real values, where nested needs less memory.
    init : MMSBResult, list of sets, labels, n×k array or DataFrame, optional
        Start here instead of searching, and keep the blocks' order. Labels, which are sorted, come
        as a mapping, a Series or a list. Whatever names its nodes need not have all of them.
    n_init : int, optional
        Independent short runs, from whose average the fit goes on. By default up to 24: fewer if
        they agree or the graph is large. The paper's methods keep the best of up to four.
    effort : float
        Multiplies the default number of runs, and the rounds of births and merges that repair the
        best. It does not change the sweeps, or the values of k that are tried. 0 is one plain run.
    max_iter : int
        The most sweeps that may follow the start.
    tol : float, optional
        Stop when the average membership and B (relatively) are estimated to be within this of
        where they are heading, and α within ten times this. By default it is a small part of the
        estimates' own uncertainty, or for the paper's methods 0.005.
    nodelist : list, optional
        The nodes to fit, in the order of the result's rows. By default the graph's own.
    attach : {"vector", "columns", False}
        The node attributes to write; see `MMSBResult.annotate`.
    prefix : str
        The start of every attribute name.
    seed : int, Generator, RandomState or random.Random, optional
        Makes the result repeatable.
    n_jobs : int, optional
        How many cores to use, by default all. It never changes the result.
    progress : bool, optional
        Whether to show a bar. By default only for long fits in a terminal or notebook.

    Returns
    -------
    MMSBResult

    Examples
    --------
    >>> G = nx_mmsb.datasets.sampson()
    >>> result = nx_mmsb.fit(G, k=3, seed=0)
    >>> sorted(result.communities()[2])
    ['Amand', 'Basil', 'Elias', 'Simplicius']
    >>> G.nodes["Elias"]["mmsb_block"]
    2
    """
    options = dict(locals())
    checks.keywords("fit", unknown, DEFAULTS)
    graphs.check_form(attach, prefix)
    call = Call(G, k, options)
    with call.watched("Choosing k" if call.k_is_open else "Fitting") as workers:
        fitted = call.conclude(call.run(workers))
    if attach:
        graphs.attach_to_nodes([(fitted, graphs_in(G))], attach, prefix)
    return MMSBResult(fitted)


DEFAULTS = dict(fit.__kwdefaults__ or {})


@plain_signature
def select_k(
    G: Any,
    ks: Iterable[int | tuple[int, int]] | None = None,
    *,
    criterion: Literal["auto", "evidence", "bic", "cv"] = "auto",
    folds: int = FOLDS,
    **fit_options: Any,
) -> Selection[MMSBResult]:
    """Choose the number of blocks. Nothing is attached to the graph.

    Every candidate, fold and restart is a joblib call. They use this machine's cores, or a
    cluster inside ``with joblib.parallel_config(backend="dask")``, with the same result.

    Parameters
    ----------
    G : graph, matrix, or a mapping or list of them
        As for `fit`.
    ks : iterable of int, optional
        The candidates, which with two modes may be pairs. By default a search merges down from a
        fine partition, climbs up from 1, and then narrows in on the best.
    criterion : {"auto", "evidence", "bic", "cv"}
        ``"evidence"`` asks how many groups there are: it is about the log-probability of the ties
        given k, less a charge for B. ``"cv"`` asks which k predicts held-out ties best, and is
        often larger. ``"bic"`` is the paper's. ``"auto"`` is the evidence, which needs the sparse
        engine; with the paper's methods it is BIC up to 20 nodes, and cross-validation beyond.
    folds : int
        The number of cross-validation folds.
    **fit_options
        Options of `fit`, other than `init`, `attach` and `prefix`.

    Returns
    -------
    Selection

    Warns
    -----
    SelectionWarning
        If the best k is at the edge of the candidates.

    Examples
    --------
    >>> selection = nx_mmsb.select_k(nx_mmsb.datasets.sampson(), seed=0)
    >>> selection.k, selection.criterion
    (3, 'evidence')
    """
    checks.keywords("select_k", fit_options, DEFAULTS)
    if fit_options.get("attach") or "prefix" in fit_options:
        raise ValueError("select_k attaches nothing. Use selection.best.annotate(G) afterwards.")
    if ks is not None and (isinstance(ks, str) or not isinstance(ks, Iterable)):
        raise TypeError(f"ks must be a list of integers, such as range(1, 8); received {ks!r}.")
    candidates = None if ks is None else list(ks)
    if candidates == []:
        raise ValueError("ks is empty. Give at least one candidate, or leave ks out.")
    criterion = checks.choice("criterion", criterion, ["auto", "evidence", "bic", "cv"])
    folds = checks.integer("folds", folds, 2)
    call = Call(G, "auto", DEFAULTS | fit_options)
    with call.watched("Choosing k") as workers:
        fitted = call.conclude(call.select(candidates, criterion, folds, workers))
    selection = MMSBResult(fitted).selection
    assert selection is not None
    return selection


@plain_signature
def fit_dynamic(
    G: Any,
    k: int | tuple[int, int] | Literal["auto"] = "auto",
    *,
    time: Hashable = None,
    every: Any = None,
    until: Hashable = None,
    persistence: float | None = None,
    **fit_options: Any,
) -> DynamicResult:
    """Fit a network that was observed in several periods, in which memberships may change.

    The periods share their blocks, and each has its own level of activity. From one period to the
    next, a node keeps its membership with the chance `persistence`, and otherwise draws a new one.

    Parameters
    ----------
    G : list, mapping, PairTable or graph
        A list of graphs or matrices (the periods 0, 1, …), or a mapping from periods to them, in
        time order. A node that a period lacks is absent then, and a period may have several
        relations, as for `fit`. Or a `PairTable` that has periods, or one multigraph with `time`.
    k : int, pair of int, or "auto"
        The number of blocks. ``"auto"`` chooses it for the pooled periods.
    time : hashable, optional
        The edge attribute that holds each edge's period: a number, a date or a name. A period has
        the nodes of its edges. A forecast takes the others to have been silent then.
    every : number, timedelta, "hour", "day", "week", "month" or "year", optional
        Bins the values of `time`. A period's key is its start, and a bin without edges is a gap.
        Weeks start on Monday, and a timedelta counts from the first day's midnight. Times with
        several offsets from UTC are binned in UTC.
    until : hashable, optional
        For ties that last, the edge attribute that holds each one's end. A tie is then in every
        period from that of its `time` to that of its end. Without an end, it goes on.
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
    graphs.check_form(attach, prefix)
    kept = None if persistence is None else checks.number("persistence", persistence, "[0, 1]")
    periods = read_periods(G, time, every, until)

    call = Call(periods, k, options)
    if call.data.network.has_values:
        raise ValueError(
            "fit_dynamic fits ties or counts, because it scales each period by its number of ties. "
            "Use family='bernoulli', 'poisson' or 'negative_binomial', or call fit for each period."
        )
    if call.settings.method.visits_every_pair:
        raise ValueError("fit_dynamic needs the sparse engine. Leave method= out.")
    assert call.data.timeline is not None
    timeline = call.data.timeline.adjusted()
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
    nodes = tuple(call.data.nodes_as_given)
    is_log = bool(periods.attributes)
    history = History(nodes, fits, periods.positions, kept is None, is_log, timeline.levels)
    if attach:
        graphs.attach_to_nodes(_targets(G, periods, history), attach, prefix)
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


def load(
    path: str | os.PathLike[str], *, family: Family | Mapping[Any, Family] | None = None
) -> Any:
    """Read a result that ``save`` wrote, in this release or any earlier one.

    Parameters
    ----------
    path : str or path
        The file. It holds only numbers and text, so opening it runs no code.
    family : Family or mapping by relation, optional
        Needed only if the fit used a family of your own.

    Returns
    -------
    MMSBResult or DynamicResult

    Raises
    ------
    ValueError
        If the file is damaged, foreign, or from a newer release.
    """
    with storage.opened(path) as (header, file):
        if "periods" in header:
            return DynamicResult(storage.rebuild_history(header, file, family))
        return MMSBResult(storage.rebuild(header, file, family))

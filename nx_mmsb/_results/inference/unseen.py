"""What the fit has not seen: new nodes, pairs with covariates of their own, and later periods."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from nx_mmsb._compute.workers import Workers
from nx_mmsb._fitting.problem import Problem
from nx_mmsb._input import checks
from nx_mmsb._input.columns import Source
from nx_mmsb._input.covariates.of_nodes import read_covariates_again
from nx_mmsb._input.covariates.of_pairs import named_terms, read_pair_covariates_again
from nx_mmsb._input.graphs.layers import graphs_in
from nx_mmsb._input.observations import Observations, observe
from nx_mmsb._input.options import refuse_if_too_large
from nx_mmsb._input.pair_table import PairColumn, PairTable
from nx_mmsb._input.tables import refuse_mismatch
from nx_mmsb._input.time.periods import in_order, positions
from nx_mmsb._model import Design, Network, Predictor, Relation, modes
from nx_mmsb._model.covariates.pairs import MatrixTerm
from nx_mmsb._model.data.encoding import Encoding
from nx_mmsb._model.parameters.propensities import Degrees
from nx_mmsb._model.settings import NESTED, BlockRule, Settings, Start
from nx_mmsb._results.export.coefficients import raw_effects
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.history import History
from nx_mmsb._results.inference.links import pair_scores
from nx_mmsb._types import TINY, Array, Node
from nx_mmsb._warnings import warn

#: A period weighs this much beside one a usual gap later. Under a tie a node, it fades more slowly.
FADING = 0.7
#: If this share of a period's nodes have just one tie, and never has any none, those were left out.
SINGLES = 0.05


def transform(
    fitted: Fitted, G: Any, missing: Any, covariates: Any, pair_covariates: Any
) -> dict[Node, Array]:
    """Run the fit's own engine on the new nodes' ties, with everything else fixed."""
    old, estimate = fitted.data, fitted.estimate
    families = dict(zip(old.names, fitted.families, strict=True))
    grown = observe(G, old.reading, {"missing": missing, "family": families}, old)
    rows = np.array([old.index.get(node, -1) for node in grown.nodes])
    new = rows < 0
    if new.all():
        raise ValueError(
            f"G has none of the fitted nodes, such as {checks.listing(old.nodes, 3)}. Pass the "
            "whole grown graph, with the same labels."
        )
    if not new.any():
        if old.coding is not None:
            warn(
                "G has no new nodes, and transform holds the fitted ones still. To see what a "
                "change in their covariates would do, use marginal_effects."
            )
        return {}

    js = [old.relation_index(name) for name in grown.names]
    places = np.arange(len(rows)) if grown.order is None else np.argsort(grown.order)
    source = Source(graphs_in(G), grown.nodes, places, len(rows), grown.network.second)
    priors = _priors(fitted, source, new, covariates)
    given = {**_graph_terms(old), **named_terms(pair_covariates)}
    network = read_pair_covariates_again(given, source, grown.network, grown.names, old.terms)
    if estimate.activity is not None:  # Those who were set aside still are, unless now tied.
        network = network.without(~new & (estimate.activity[rows] < 1) & network.isolated)
    marked = zip(network.relations, (old.network.relations[j] for j in js), strict=True)
    network = Network(tuple(replace(r, reciprocal=x.reciprocal) for r, x in marked))
    network = Encoding(network, [BlockRule("fixed")] * len(js)).network
    owners = old.network.owners
    js += [owners.index(j, j + 1) for j in js if old.network.relations[j].reciprocal]
    if not estimate.method.visits_every_pair:
        network = Network(tuple(_ties_of(new, relation) for relation in network.relations))
    theta = estimate.propensities
    encoding = Encoding(old.network, fitted.rules)
    rates = encoding.encode(estimate)[1].rates + encoding.centres
    settings = Settings(
        shape=estimate.shape,
        rules=tuple(BlockRule("fixed", rates[j], 0.0) for j in js),
        # Keeping every pair's roles would only cost memory.
        method=NESTED if estimate.method.keeps_roles else estimate.method,
        alpha=np.full(fitted.k, modes.SPARE),  # Each node has a prior of its own.
        prior=priors,
        degree_correction=theta is not None,
        start=Start(
            memberships=np.where(new[:, None], 0, fitted.memberships[rows]),
            frozen=~new,
            propensities=None if theta is None else np.where(new, np.nan, theta[js][..., rows]),
            pair_effects=None if estimate.pair_effects is None else estimate.pair_effects[js],
        ),
    )
    memberships = priors / priors.sum(axis=1, keepdims=True)
    if network.n_ties:
        refuse_if_too_large(network, settings)
        memberships = Problem(network, settings).solve(0, Workers()).memberships
    return {grown.nodes[row]: memberships[row] for row in np.flatnonzero(new)}


def redrawn(fitted: Fitted, keeps: Array, design: Design | None) -> Fitted:
    """The fit, after each node has kept its membership with some chance, or drawn a new one."""
    fresh = fresh_priors(fitted, len(keeps), design, fitted.estimate.second)
    fresh /= fresh.sum(axis=1, keepdims=True)
    m = keeps[:, None] * fitted.memberships + (1 - keeps[:, None]) * fresh
    return replace(fitted, estimate=replace(fitted.estimate, gamma=m))


def by_period(table: PairTable, name: Hashable, model: Callable[[Hashable], Any]) -> Array:
    """Each row's chance of a tie. The `model` gives a period's arguments for `_predict_rows`."""
    found = np.empty(len(table._rows))
    for period, part in table._by_period().items():
        found[part._rows] = _predict_rows(part, name, *model(period))
    return found


def _predict_rows(table: PairTable, name: Any, fitted: Fitted, keeps: Any, newcomers: Any) -> Array:
    """The fitted nodes keep their memberships with these chances.

    A new node has the average propensity, times the factors for `newcomers`.
    """
    old, G, n = fitted.data, table._graph(), len(fitted.data.nodes)
    nodes = (*old.nodes, *(node for node in G if node not in old.index))
    refuse_mismatch("The table", table._labels, old.nodes)
    rows, is_old = np.arange(len(nodes)), np.arange(len(nodes)) < n
    estimate = fitted.estimate.take(rows * is_old)
    data = replace(old, nodes=nodes)
    p, q = checks.rows_of("The table", table._labels, data.index)[table._ends]
    if (second := estimate.second) is not None:  # A new node has the mode of its column.
        is_turned = np.append(second[p[p < n]], ~second[q[q < n]]).any()
        second[p[p >= n]], second[q[q >= n]] = is_turned, not is_turned
    for factors in (x for x in (estimate.propensities, estimate.activity) if x is not None):
        factors[..., n:] = factors[..., :n].mean(axis=-1, keepdims=True)
    if estimate.propensities is not None:
        estimate.propensities[..., n:] *= newcomers
    relations = (
        replace(r, present=r.present[:, rows * is_old] & is_old, second=second)
        for r in old.network.relations
    )
    source, design = Source([G], nodes, rows, len(rows), second), old.network.covariates
    network, given = Network(tuple(relations)), _graph_terms(old)
    for label in (label for label in old.terms if label.kind in ("matrix", "graph")):
        if (column := label.attribute or label.name) in table._table.columns:
            given[label.name] = PairColumn(table, column)
    network = read_pair_covariates_again(given, source, network, old.names, old.terms)
    if design is not None and old.coding is not None and table._nodes is not None:
        names = list({variable.name: 0 for variable in old.coding.variables})
        design = replace(design, X=read_covariates_again(names, source, old.coding))
    elif design is not None:  # The covariates stay as they were, and a new node is average.
        means = sparse.csr_array(np.tile(design.mean, (len(nodes) - n, 1)))
        design = replace(design, X=sparse.vstack([design.X, means], "csr"))
    grown = replace(fitted, data=replace(data, network=network), estimate=estimate)
    grown = redrawn(grown, np.resize(keeps, len(rows)) * is_old, design)
    pairs = grown.pairs([(nodes[u], nodes[v]) for u, v in zip(p.tolist(), q.tolist(), strict=True)])
    return pair_scores(grown, name, *pairs, "pi")


def fresh_priors(fitted: Fitted, n: int, design: Design | None, second: Array | None) -> Array:
    """The Dirichlet priors of n nodes of which only the covariates and the modes are known."""
    priors = np.zeros((n, fitted.k))
    for mode in modes.modes_of(second, fitted.estimate.shape):
        alpha = mode.entries(fitted.estimate.alpha)
        if design is not None:
            beta = raw_effects(fitted)[design.columns_of(mode), : mode.k]
            alpha = alpha.sum() * design.part(mode).shares(alpha, beta)
        priors[mode.rows, : mode.k] = alpha
    return priors


def _priors(fitted: Fitted, source: Source, new: Array, covariates: Any) -> Array:
    """A Dirichlet prior for each node of the grown graph. Only the new nodes' matter."""
    design, coding = fitted.data.network.covariates, fitted.data.coding
    priors = fresh_priors(fitted, len(new), None, source.second)
    if design is not None and coding is not None:
        source = source.take(np.flatnonzero(new))
        design = replace(design, X=read_covariates_again(covariates, source, coding))
        priors[new] = fresh_priors(fitted, len(source.nodes), design, source.second)
    elif covariates is not None:
        raise ValueError("The fit had no covariates, so it cannot use them. Leave covariates= out.")
    return priors


def _graph_terms(data: Observations) -> dict[Any, Any]:
    """The pair covariates that were graphs, as graphs again, by relation."""
    graphs: dict[Any, dict[Any, nx.Graph]] = {}
    for name, relation in zip(data.names, data.network.relations, strict=True):
        for label, term in zip(data.terms, relation.terms, strict=True):
            if label.kind == "graph" and isinstance(term, MatrixTerm):
                edges = np.array(term.matrix.nonzero()).T.tolist()
                H = nx.DiGraph((data.nodes[p], data.nodes[q]) for p, q in edges)
                graphs.setdefault(label.name, {})[name] = H
    return graphs


def _ties_of(nodes: Array, relation: Relation) -> Relation:
    """Drop the ties between fitted nodes, which would only cost time."""
    kept = nodes[relation.ties[:2]].any(axis=0) | relation.is_valued
    return replace(relation, ties=relation.ties[:, kept], values=relation.values[kept])


def next_period(history: History) -> Fitted:
    """Every node at its latest membership, with the level and the propensities to expect."""
    seen, whole, (nodes, periods) = history.as_of_last_sight(), history.whole, history.timeline.rows
    past, were_silent = whole.data.network, _were_silent(history)
    # The pairs that could have had a tie: those of each period, or else all pairs all the time.
    model = seen if were_silent else whole
    network, n = model.data.network, len(history.nodes)
    everyone = {"present": np.ones((1, n), bool)} if were_silent else {"levels": None}
    at_risk = Network(tuple(replace(r, **everyone) for r in network.relations))
    at_risk, past = (Encoding(x, whole.rules).network for x in (at_risk, past))
    plain = replace(model.estimate, rates=whole.estimate.rates, propensities=None)
    rates, theta = whole.estimate.rates.copy(), np.ones((len(past.relations), 2, n))
    for j, relation in enumerate(past.relations):
        ties: Array = np.bincount(periods[relation.ties[0]], relation.values, len(history.periods))
        ties = ties / (unit := plain.families[j].dispersion or 1)
        sizes = np.full(len(ties), n) if were_silent else np.bincount(periods, None, len(ties))
        weights = _recency(2 * ties / np.maximum(sizes, 1), history.positions)
        owners = np.arange(n) if were_silent else nodes
        by_row = weights.sum() if were_silent else weights[periods]
        degrees = [x.seen * weights[periods] / unit for x in relation.degrees]
        for s, own in enumerate(degrees):
            even = np.bincount(owners, by_row * Predictor(at_risk, plain, j).expected_degrees()[s])
            side = Degrees(np.bincount(nodes, own, n), even * own.sum() / max(even.sum(), TINY))
            theta[j, s:] = side.posterior_mean(side.even)
        fitted = Predictor(at_risk, replace(plain, propensities=theta[..., owners]), j)
        expected = (by_row * fitted.expected_degrees()[0]).sum()
        rates[j] *= unit * degrees[0].sum() / max(expected, TINY)
    estimate = replace(seen.estimate, rates=rates, propensities=theta)
    return replace(seen, estimate=estimate)


def _were_silent(history: History) -> bool:
    """Whether the nodes that a period lacks were there, but had no ties."""
    counts = history.whole.data.network.ties_by_node
    return history.is_log or bool(counts.all() and np.mean(counts == 1) > SINGLES)


def _newcomers_activity(history: History) -> Array:
    """By part and side, past newcomers' first ties over what a forecast would have given them."""
    whole, (nodes, periods) = history.whole, history.timeline.rows
    is_new = (periods == history.spans[0][nodes]) & (periods > 0) & (not _were_silent(history))
    fit, theta = redrawn(whole, ~is_new, whole.data.network.covariates), whole.estimate.node_factors
    theta = np.where(is_new, theta.mean(axis=-1, keepdims=True), theta)
    network, factors = Encoding(whole.data.network, whole.rules).network, []
    for j, relation in enumerate(network.relations):
        expected = Predictor(
            network, replace(fit.estimate, propensities=theta), j
        ).expected_degrees()
        seen, one = [relation.degrees[s].seen for s in (0, -1)], fit.estimate.families[j].burst
        factors.append((seen @ is_new + one) / (expected @ is_new + one))
    return np.array(factors)[..., None]


def _recency(degrees: Array, places: Array) -> Array:
    """Each period's weight, from its mean degree. One without any ties says nothing."""
    steps = np.diff(places, prepend=0) * np.minimum(degrees, 1)
    weights = FADING ** (steps.sum() - steps.cumsum()) * (degrees > 0)
    if weights[:-1].any():  # The last period may hardly have begun.
        weights[-1] *= min(degrees[-1] / np.average(degrees[:-1], weights=weights[:-1]), 1) ** 2
    return weights * weights.sum() / max(weights @ weights, TINY)  # So counts vary as Poisson ones.


def keeps(history: History, ahead: float) -> Array:
    """Each node's chance of still having its latest membership."""
    last = history.positions[history.spans[1]]
    return history.persistence ** (history.positions[-1] + ahead - last)


def predict_table(
    history: History, following: Fitted, table: PairTable, name: Hashable, ahead: float
) -> Array:
    """A row of a fitted period gets that period's prediction, and a later row a forecast."""
    fitted = list(history.periods)
    later, steps = [period for period in table._periods if period not in history.periods], [ahead]
    if later and later != [None]:
        order = in_order(fitted[-1:] + later, table._time)
        if order[0] != fitted[-1]:
            raise ValueError(
                f"The period {order[0]!r} was not fitted, and is not after the last. The fit has "
                f"{checks.listing(fitted[::-1], 3)}."
            )
        places = positions(fitted + (later := order[1:]))
        usual = places[len(fitted) - 1] / history.positions[-1] if len(fitted) > 1 else 1
        steps = (places[len(fitted) :] / usual - history.positions[-1]).tolist()
    has_new = later and not all(node in history.index for node in table._labels)
    newcomers = _newcomers_activity(history) if has_new else 1

    def model(period: Hashable) -> tuple[Fitted, Any, Any]:
        if period not in later:
            return history.periods[period], 1, 1
        return following, keeps(history, steps[later.index(period)]), newcomers

    return by_period(table, name, model)

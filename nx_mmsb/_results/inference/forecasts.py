"""Predictions for a later period, and for a table of pairs with covariates of its own."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._input.pair_table import PairTable
from nx_mmsb._input.time.periods import in_order, positions
from nx_mmsb._model import Network, Predictor
from nx_mmsb._model.data.encoding import Encoding
from nx_mmsb._model.parameters.propensities import Degrees, posterior_mean
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.history import History
from nx_mmsb._results.inference.newcomers import predict_rows
from nx_mmsb._types import TINY, Array

#: A period weighs this much beside one a usual gap later. Under a tie a node, it fades more slowly.
FADING = 0.7
#: If this share of a period's nodes have just one tie, and never has any none, those were left out.
SINGLES = 0.05


def next_period(history: History) -> Fitted:
    """Every node at its latest membership, with the level and the propensities to expect."""
    seen, whole, (nodes, periods) = history.as_of_last_sight(), history.whole, history.timeline.rows
    past, counts = whole.data.network, whole.data.network.ties_by_node
    were_silent = history.is_log or (counts.all() and np.mean(counts == 1) > SINGLES)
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
            theta[j, s:] = posterior_mean(side.seen, side.even, side.shape)
        fitted = Predictor(at_risk, replace(plain, propensities=theta[..., owners]), j)
        expected = (by_row * fitted.expected_degrees()[0]).sum()
        rates[j] *= unit * degrees[0].sum() / max(expected, TINY)
    estimate = replace(seen.estimate, rates=rates, propensities=theta)
    return replace(seen, estimate=estimate)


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
    parts, fitted = table._by_period(), list(history.periods)
    later, steps = [period for period in parts if period not in history.periods], [ahead]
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
    found = np.empty(len(table._rows))
    for period, part in parts.items():
        if period in later:
            fit, kept = following, keeps(history, steps[later.index(period)])
        else:
            fit, kept = history.periods[period], np.ones(len(history.periods[period].data.nodes))
        found[part._rows] = predict_rows(fit, part, name, kept)
    return found

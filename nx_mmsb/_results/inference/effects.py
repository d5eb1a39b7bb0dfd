"""What the covariates' effects imply, and how sure the fit alone is of them."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._model import Predictor
from nx_mmsb._model.batches import batches, sample_of
from nx_mmsb._model.covariates.design import softmax
from nx_mmsb._model.covariates.pair_sums import PRIOR_SPREAD
from nx_mmsb._model.data.encoding import Encoding
from nx_mmsb._results.export import coefficients
from nx_mmsb._results.fitted import Blocks, Fitted
from nx_mmsb._types import TINY, Array, DataFrame

#: The covariance of more effects than this is not computed.
MOST_EFFECTS = 2000
#: η is moved by this many of its units, and the other parameters follow it for so many rounds.
NUDGE, ROUNDS = 1e-3, 12


class Scenario:
    """The expected shares of some nodes, were one covariate different. They may be a sample."""

    def __init__(self, fitted: Fitted, covariate: Hashable, most: int = 2**62) -> None:
        coding, design = fitted.data.coding, fitted.data.network.covariates
        if coding is None or design is None:
            raise ValueError("The fit has no effects of node covariates. Pass covariates= to fit.")
        places = {place[0].label: place for place in coding.places()}
        self.variable, self.own, mark = places[checks.choice("covariate", covariate, list(places))]
        self.mode, self.units = fitted.modes[self.variable.mode or 0], np.ones(design.columns)
        for variable, own, _ in places.values():
            self.units[own] = variable.unit
        self.units *= np.isin(np.arange(design.columns), design.columns_of(self.mode))
        self.rows = self.mode.rows[sample_of(len(self.mode.rows), most)]
        self.design, self.others = design.take(self.rows), np.ones((design.columns, 1))
        self.others[self.own] = self.others[[] if mark is None else [mark]] = 0

    def shares(self, alpha: Array, effects: Array, value: Any = None, more: float = 0) -> Array:
        """With the covariate at a `value` or level, or else `more` than now.

        The `effects` are in the user's units.
        """
        variable, beta = self.variable, effects[:, : self.mode.k] * self.units[:, None]
        logits = np.log(self.mode.entries(alpha)) - self.design.mean @ beta
        if value is None:
            logits += more / variable.unit * beta[self.own][0]
            return softmax(logits + self.design.X @ beta)
        if variable.levels is None:
            logits += (value - variable.origin) / variable.unit * beta[self.own][0]
        else:
            logits += beta[self.own][variable.levels.index(value)]
        return softmax(logits + self.design.X @ (beta * self.others))

    def changes(self, change: Any, alpha: Array, effects: Array, models: Any) -> Array:
        """By node, the change in its expected shares, and then in its ties under the `models`."""
        if (levels := self.variable.levels) is None:
            after = self.shares(alpha, effects, more=checks.number("change", change))
        else:
            after = self.shares(alpha, effects, checks.choice("change", str(change), levels))
        moved, ties = after - self.shares(alpha, effects), np.zeros(len(after))
        for model in (x for x in models if x.family.has_ties):
            exposure = np.sum([part.exposures() for part in model.parts], axis=(0, 1))
            ties += (moved * exposure[self.rows, : self.mode.k]).sum(axis=1) / model.relation.ends
        return np.column_stack([moved, ties])


def table_with_errors(fitted: Fitted) -> DataFrame:
    """The regression table, with standard errors by Laplace's approximation."""
    rows, eta = coefficients.contrasts(fitted), coefficients.pair_effects(fitted)
    errors = coefficients.pair_effects(fitted, _pair_errors(fitted))
    roots = np.concatenate([_root_of_covariance(fitted, mode) for mode in fitted.modes])
    parts = coefficients.in_rows(rows, coefficients.node_effects(fitted, roots), roots[:, :0])
    sd = np.append(np.linalg.norm(parts, axis=0), errors.T)
    columns = {"estimate": coefficients.in_rows(rows, coefficients.node_effects(fitted), eta)}
    return coefficients.regression_table(fitted, rows, columns | {"sd": sd})


def _root_of_covariance(fitted: Fitted, mode: Blocks) -> Array:
    """Arrays like β, whose outer products add up to the covariance of one mode's effects.

    The information is the sum of the squares of the nodes' scores. A score is that of the node's
    posterior mean, so a node whose membership is in doubt says little (Louis, 1982).
    """
    estimate, network, beta = fitted.estimate, fitted.data.network, coefficients.raw_effects(fitted)
    if estimate.effects is None or network.covariates is None:
        return np.zeros((1, *beta.shape))
    own, design = network.covariates.columns_of(mode), network.covariates.part(mode)
    size, ridge = (len(own) + 1) * mode.k, estimate.effects.ridges[mode.index or 0]
    if size > MOST_EFFECTS or not ridge:
        return np.full((1, *beta.shape), np.nan if size > MOST_EFFECTS else 0)
    alpha, m = mode.entries(estimate.alpha), mode.memberships
    shares = design.shares(alpha, beta[own, : mode.k])
    scores = m - shares
    if network.gaps is not None:  # A membership that was kept says nothing new.
        gaps, before = network.gaps[mode.rows, None], np.roll(m, 1, axis=0)
        keeps = (gaps > 0) * (estimate.persistence or 0) ** gaps
        odds = keeps * (m * before / shares).sum(axis=1, keepdims=True)
        scores -= odds / (odds + 1 - keeps + TINY) * (before - shares)
    information = np.diag(np.repeat([*[ridge] * len(own), 1], mode.k).astype(float))
    for rows in batches(len(m), size):
        Z = np.column_stack([design.X[rows].toarray() - design.mean, np.ones(len(m[rows]))])
        by_node = (Z[..., None] * scores[rows, None]).reshape(-1, size) * (alpha.sum() + 1)
        information += by_node.T @ by_node
    root = np.linalg.inv(np.linalg.cholesky(information)).reshape(size, -1, mode.k)[:, :-1]
    roots = np.zeros((size, *beta.shape))
    roots[:, own, : mode.k] = root - root.mean(axis=2, keepdims=True)
    return roots


def _pair_errors(fitted: Fitted) -> Array | None:
    """η's, from the Poisson regression's curvature, with the rates and θ profiled out."""
    if fitted.estimate.pair_effects is None:
        return None
    network, fit = Encoding(fitted.data.network, fitted.rules).encode(fitted.estimate)
    errors, corrected = np.zeros_like(fitted.estimate.pair_effects), fit.propensities is not None
    for j, relation in enumerate(network.relations):
        model, units = Predictor(network, fit, j), relation.regression.units
        totals = [_profiled(model, step, corrected) for step in np.diag(NUDGE / units)]
        curvature = (totals - _profiled(model, 0 * units, False)) / units / NUDGE / relation.ends
        curvature = (curvature + curvature.T) / 2 + np.eye(len(units)) / PRIOR_SPREAD**2
        errors[j] = np.sqrt(np.abs(np.diag(np.linalg.inv(curvature)))) / units
    return errors


def _profiled(model: Predictor, step: Array, corrected: bool) -> Array:
    """Σ μ d after a step in η, once the blocks' and the nodes' expected ties are as before."""
    m, rates, theta = model.m, model.rates, model.theta
    shapes = np.array([[side.shape] for side in model.relation.degrees])
    weights, degrees = model.relation.sums.at(model.effects + step), model.expected_degrees()
    ties = rates * ((m.T * theta[0]) @ model.weights.times(model.receivers))
    for _ in range(ROUNDS if corrected else 0):
        senders, receivers = m * theta[..., None]
        rates = ties / np.maximum(senders.T @ (reached := weights.times(receivers)), TINY)
        now = senders * (reached @ rates.T), receivers * (weights.times(senders, True) @ rates)
        prior = shapes * theta / np.maximum(model.theta, TINY)
        theta = theta * np.sqrt((degrees + shapes) / (np.sum(now, axis=2) + prior + TINY))
    senders, receivers = m * theta[..., None]
    rates = ties / np.maximum(senders.T @ weights.times(receivers), TINY)
    return weights.first_moments(senders @ rates, receivers)[1]

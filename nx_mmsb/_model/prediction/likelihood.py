"""How likely a fitted model finds the data, and the paper's BIC."""

from itertools import product

import numpy as np

from nx_mmsb._model.batches import batches
from nx_mmsb._model.data.encoding import split_dyads
from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.prediction.dyads import DyadPredictor, predictor
from nx_mmsb._model.prediction.predictor import HighPairs, Predictor
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._types import Array

#: Beyond this many nodes, the Bernoulli likelihood of unlikely pairs is summed by a series.
EXACT_NODES = 5000
#: Below this μ, −μ − μ²/2 is within 0.36% of log(1 − μ).
UNLIKELY = 0.1


def log_likelihood(network: Network, estimate: Estimate) -> float:
    """log p(R | π̂, B̂, ρ̂), with the roles summed out."""
    total = 0.0
    for j, relation in enumerate(network.relations):
        model = predictor(network, estimate, j)
        if isinstance(model, DyadPredictor):
            total += _of_dyads(model)
            continue
        total += model.log_densities(relation.ties[0], relation.ties[1], relation.values).sum()
        if model.is_mixture:  # A mixture over roles has no place for a node's activity.
            activity = estimate.activity
            fitted = network if activity is None else network.without(activity < 1)
            total += _zeros_one_by_one(model, fitted.relations[j])
        elif model.family.is_count:  # log f(0) is minus the expected bursts.
            total -= _sum_over_zeros(model, relation, power=1) / model.family.burst
        elif relation.n <= EXACT_NODES:
            total += _zeros_one_by_one(model, relation)
        else:
            total += _zeros_by_series(model, relation)
    return float(total)


def _of_dyads(model: DyadPredictor) -> float:
    """Among many nodes, the pairs without any tie count to first order: log(1 − μ) ≈ −μ."""
    relation, total = model.relation, 0.0
    if relation.n <= EXACT_NODES:
        parts = batches(relation.n, 8 * relation.n)
        for replicate, rows in product(range(len(relation.present)), parts):
            p, q = np.nonzero(np.arange(rows.start, rows.stop)[:, None] < np.arange(relation.n))
            total += model.log_likelihoods(p + rows.start, q, replicate).sum()
        return total
    ties = np.vstack([np.sort(relation.ties[:2], 0), relation.ties[2]])
    p, q, replicates = np.unique(ties, axis=1)
    seen = [relation.values_in(replicates, *ends)[1] for ends in ((p, q), (q, p))]
    raw = model.raw_outcomes(p, q)
    total = model.log_likelihoods(p, q, replicates).sum() + (raw[:2] * seen).sum() + raw[2].sum()
    return total - sum(part.total_over_pairs() for part in model.parts)


def _sum_over_zeros(model: Predictor, relation: Relation, power: int) -> float:
    """Σ μ or Σ μ² over the observed pairs without a tie."""
    tied = model.raw_means(*relation.ties[:2])
    return model.total_over_pairs(power) - (tied**power).sum()


def _zeros_by_series(model: Predictor, relation: Relation) -> float:
    """Σ log(1 − μ) to second order, and the rest of the series for the pairs where it matters."""

    def rest(means: Array) -> Array:
        exact = model.family.log_density(np.zeros(1), model.bounded(means))
        return np.where(means >= UNLIKELY, exact + means + means**2 / 2, 0)

    total = -_sum_over_zeros(model, relation, 1) - _sum_over_zeros(model, relation, 2) / 2
    # Rounding must not put a pair on one side of the threshold here and on the other below.
    for p, q, _ in HighPairs(model, UNLIKELY * (1 - 1e-9)):
        replicates = (relation.present[:, p] & relation.present[:, q]).sum(axis=0)
        total += replicates @ rest(model.raw_means(p, q))
    for pairs in (relation.ties, relation.missing):
        total -= rest(model.raw_means(*pairs[:2])).sum()
    return total


def _zeros_one_by_one(model: Predictor, relation: Relation) -> float:
    total = 0.0
    for replicate in range(len(relation.present)):
        for rows in batches(relation.n, relation.n):
            codes, values = relation.coded_rows(replicate, rows)
            empty = np.isin(codes, np.flatnonzero(values == 0))
            if model.is_mixture:
                p, q = np.nonzero(empty)
                total += model.log_densities(p + rows.start, q, np.zeros(len(p))).sum()
            else:
                means = model.bounded(model.row_means(rows)[empty])
                total += model.family.log_density(np.zeros(1), means).sum()
    return total


def bic(network: Network, rules: tuple[BlockRule, ...], estimate: Estimate, fit: float) -> float:
    """The paper's 2 log p(R | π̂, B̂) − |α, B| log |R|, where `fit` is that log-likelihood.

    |α, B| counts what was learned of α, B, ρ, the variances and the covariates' effects, and |R|
    the ties. Higher is better.
    """
    parameters = estimate.effects.free if estimate.effects else 0.0
    parameters += estimate.alpha_learned * sum(mode.k for mode in estimate.modes if mode.k > 1)
    for relation, rule in zip(
        split_dyads(network).relations, network.for_each_part(rules), strict=True
    ):
        parameters += rule.free_parameters(estimate.shape, relation.directed)
        parameters += relation.family.has_variance + relation.family.is_bursty + len(relation.terms)
    return float(2 * fit - parameters * np.log(max(network.n_ties, 1)))

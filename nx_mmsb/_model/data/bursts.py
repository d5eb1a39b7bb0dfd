"""The negative binomial family, as a Poisson number of bursts whose sizes are log-series.

So the sparse engine fits the expected bursts, as counts, in place of the weights.
"""

from dataclasses import replace

import numpy as np
from scipy.special import betaln, digamma

from nx_mmsb._model.batches import sample_of
from nx_mmsb._model.data.network import Network, Relation, Weights
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.parameters.families import NegativeBinomial, Poisson
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._types import Array

#: The limits on L. At the first the family is all but Poisson, and at the second 1 − e^−L is 1.
BURSTINESS = 1e-3, 35.0
#: If they are all multiples, weights are counts of the smallest, or of up to this fraction of it.
FINEST = 100


def is_bursty(network: Network) -> bool:
    return any(relation.family.is_bursty for relation in network.relations)


def expected(network: Network, estimate: Estimate | None = None) -> Network:
    """Replace bursty weights by their expected bursts: under a fit, or else without blocks."""
    if not is_bursty(network):
        return network
    relations = list(network.relations)
    for j, relation in enumerate(relations):
        if isinstance(relation.family, NegativeBinomial) and len(relation.values):
            means = np.full(len(relation.values), relation.density)
            if estimate is not None:
                means = Predictor(network, estimate, j).raw_means(*relation.ties[:2])
            relations[j] = _as_counts(relation, relation.family, np.maximum(means, 1e-300))
    return replace(network, relations=tuple(relations))


def in_weights(counts: Network, estimate: Estimate) -> Estimate:
    """A fit of the bursts, as one of the weights."""
    families = tuple(r.weights.family if r.weights else r.family for r in counts.relations)
    return _rescaled(counts, replace(estimate, families=families), 1)


def in_counts(counts: Network, estimate: Estimate) -> Estimate:
    """The other way."""
    pairs = zip(counts.relations, estimate.families, strict=True)
    families = tuple(r.family if r.weights else family for r, family in pairs)
    return _rescaled(counts, replace(estimate, families=families), -1)


def as_fitted(network: Network, estimate: Estimate) -> tuple[Network, Estimate]:
    """The expected bursts under a finished fit, and that fit as one of them."""
    if not is_bursty(network):
        return network, estimate
    pairs = zip(network.relations, estimate.families, strict=True)
    network = replace(network, relations=tuple(replace(r, family=family) for r, family in pairs))
    counts = expected(network, estimate)
    return counts, in_counts(counts, estimate)


def _rescaled(counts: Network, estimate: Estimate, sign: int) -> Estimate:
    weights = [relation.weights for relation in counts.relations]
    sizes = np.array([x.size if x else 1.0 for x in weights])[:, None, None]
    offset = sum(x.log_offset for x in weights if x)
    evidence = estimate.evidence + sign * offset
    return replace(estimate, rates=estimate.rates * sizes**sign, evidence=evidence)


def unit_of(values: Array) -> float:
    """What the weights are counts of, so that their own unit makes no difference."""
    multiples = np.unique(values) / values.min()
    for parts in range(1, FINEST + 1):
        if np.abs(parts * multiples - np.round(parts * multiples)).max() < 1e-6:
            return float(values.min() / parts)
    return float(max(values.min(), values.max() * np.exp(-BURSTINESS[1])))


def _as_counts(relation: Relation, given: NegativeBinomial, means: Array) -> Relation:
    """E ℓ = r (ψ(r + y) − ψ(r)) for each tie, where `means` are those of the weights."""
    unit = given.unit if given.burstiness else unit_of(relation.values)
    y = np.maximum(relation.values / unit, 1)
    family = given if given.burstiness else NegativeBinomial(_likeliest(y, means / unit), unit)
    r = means / unit / np.expm1(family.burstiness)
    bursts, rates = 1 + r * (digamma(r + y) - digamma(r + 1)), means / family.burst
    size = family.burst if given.burstiness else relation.values.sum() / bursts.sum()
    # As in any EM, this takes the bursts' log-likelihood to a bound on that of the weights.
    offset = (family.log_density(relation.values, means) + rates - bursts * np.log(rates)).sum()
    weights = Weights(relation.values, family, size, float(offset))
    return replace(relation, family=Poisson(), values=bursts, weights=weights)


def _likeliest(y: Array, means: Array) -> float:
    """L, given the ties' counts and means. The means of all the pairs add up to Σ y."""
    from scipy.optimize import minimize_scalar  # Slow to import.

    # A few ties can hold most of the weight. So only the term that grows as log y is sampled.
    total, sample = y.sum(), sample_of(len(y))
    share, y, means = len(y) / len(y[sample]), y[sample], means[sample]

    def cost(log_burstiness: float) -> float:
        L = np.exp(log_burstiness)
        r = means / np.expm1(L)
        # log Γ(r + y) − log Γ(r) − log Γ(y), which betaln finds without cancellation.
        ties = -share * betaln(r, y).sum() + total * np.log1p(-np.exp(-L))
        return total * L / np.expm1(L) - ties

    best = minimize_scalar(cost, bounds=np.log(BURSTINESS), options={"xatol": 1e-4})
    return float(np.exp(best.x))

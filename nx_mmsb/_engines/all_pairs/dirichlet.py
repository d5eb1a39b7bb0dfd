"""The Dirichlet terms of the paper's bound, and its Newton-Raphson step for α."""

from scipy.special import digamma, gammaln, polygamma

from nx_mmsb._model.estimate import MOST_ALPHA
from nx_mmsb._types import Array

LEAST_ALPHA = 1e-6


def expected_log(gamma: Array) -> Array:
    """E log π under Dirichlet(γ), row by row."""
    return digamma(gamma) - digamma(gamma.sum(axis=1, keepdims=True))


def expected_log_density(parameters: Array, elog: Array) -> float:
    """Σ_p E log Dirichlet(π_p | parameters_p); one row of parameters may serve every node."""
    normaliser = gammaln(parameters.sum(axis=1)) - gammaln(parameters).sum(axis=1)
    return float(len(elog) * normaliser.mean() + ((parameters - 1) * elog).sum())


def newton_step(alpha: Array, known: Array, elog: Array) -> Array:
    """An α with a higher bound, where node p's prior is Dirichlet(α + known[p]).

    The Hessian is z 11′ − diag(d), the negative of the one printed in the paper, and inverts in
    linear time. The step is halved until it keeps α in range and raises the bound.
    """
    if len(alpha) == 1:
        return alpha
    prior = alpha + known
    gradient = elog.mean(axis=0) - expected_log(prior).mean(axis=0)
    d, z = polygamma(1, prior).mean(axis=0), polygamma(1, prior.sum(axis=1)).mean()
    step = (gradient + (gradient / d).sum() / max(1 / z - (1 / d).sum(), 1e-12)) / d
    before = expected_log_density(prior, elog)
    for _ in range(30):
        trial = alpha + step
        allowed = trial.min() >= LEAST_ALPHA and trial.mean() <= MOST_ALPHA
        if allowed and expected_log_density(trial + known, elog) >= before:
            return trial
        step /= 2
    return alpha

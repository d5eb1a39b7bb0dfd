"""What a fitted model expects of pairs, and how likely it finds the data."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from nx_mmsb._inference.families import Bernoulli, Normal, Poisson, log_table
from nx_mmsb._inference.network import Network, Relation
from nx_mmsb._inference.settings import BlockRule, Estimate
from nx_mmsb._types import Array

#: With degree correction, θ_p θ_q π_p′ B π_q can pass 1. As a probability it stops here.
HUB_CEILING = 0.99
#: Beyond this many nodes, the Bernoulli likelihood of pairs without ties is approximated.
EXACT_NODES = 5000
NUMBERS_AT_ONCE = 2_000_000


class Predictor:
    """One relation of an estimate. The mean of p→q is senders[p] · receivers[q]."""

    def __init__(self, estimate: Estimate, j: int) -> None:
        self.family, self.rates = estimate.families[j], estimate.rates[j]
        self.m = self.receivers = estimate.memberships
        self.senders = self.m @ self.rates
        self.theta = None if estimate.propensities is None else estimate.propensities[j]
        if self.theta is not None:
            self.senders *= self.theta[0, :, None]
            self.receivers = self.m * self.theta[1, :, None]
        #: The paper draws two roles and then a value, which gives a mixture of f over roles.
        #: The sparse engine, and any Bernoulli, has f itself with the mixed mean.
        self.is_mixture = estimate.method != "sparse" and not isinstance(self.family, Bernoulli)

    @cached_property
    def of_ties(self) -> "Predictor":
        """The predictor that ranks pairs by their chance of a tie. For a mixture of counts, that
        is the mixture of the blocks' chances, not a function of the mean."""
        if not (self.is_mixture and isinstance(self.family, Poisson)):
            return self
        chances = copy.copy(self)
        chances.family, chances.rates = Bernoulli(), -np.expm1(-self.rates)
        chances.senders = self.m @ chances.rates
        return chances

    def raw_means(self, sources: Array, targets: Array) -> Array:
        parts = [
            np.einsum("ig,ig->i", self.senders[sources[part]], self.receivers[targets[part]])
            for part in batches(len(sources), len(self.rates))
        ]
        return np.concatenate([np.empty(0), *parts])

    def activity(self, sources: Array, targets: Array) -> Array | float:
        return 1.0 if self.theta is None else self.theta[0, sources] * self.theta[1, targets]

    def bounded(self, means: Array) -> Array:
        ceiling = 1.0 if self.theta is None else HUB_CEILING
        return np.minimum(means, ceiling) if isinstance(self.family, Bernoulli) else means

    def probabilities(self, means: Array) -> Array:
        """The chance of a tie, given raw means; for a family without ties, the mean itself."""
        return -np.expm1(-means) if isinstance(self.family, Poisson) else self.bounded(means)

    def log_densities(self, sources: Array, targets: Array, values: Array) -> Array:
        if not self.is_mixture:
            return self.family.log_density(values, self.bounded(self.raw_means(sources, targets)))
        parts = [
            logsumexp(self._log_joint(sources[part], targets[part], values[part]), axis=(1, 2))
            for part in batches(len(values), self.rates.size)
        ]
        return np.concatenate([np.empty(0), *parts])

    def roles(self, sources: Array, targets: Array, values: Array) -> tuple[Array, Array]:
        """The marginals of φ_gh ∝ π_pg f(R | B_gh) π_qh: the senders' φ and the receivers'."""
        senders, receivers = self.m[sources], self.m[targets]
        phi = np.array([senders, receivers])
        common, counts = np.unique(values, return_counts=True)
        frequent = common[counts > len(self.rates)]
        for value in frequent:  # These share one table, which makes them a matrix product.
            table, alike = self._role_tables(np.array([value]))[0], values == value
            phi[0, alike] *= receivers[alike] @ table.T
            phi[1, alike] *= senders[alike] @ table
        rest = np.flatnonzero(~np.isin(values, frequent))
        for part in (rest[part] for part in batches(len(rest), self.rates.size)):
            tables = self._role_tables(values[part])
            phi[0, part] *= np.einsum("igh,ih->ig", tables, receivers[part])
            phi[1, part] *= np.einsum("igh,ig->ih", tables, senders[part])
        phi /= phi.sum(axis=2, keepdims=True)
        return phi[0], phi[1]

    def _role_tables(self, values: Array) -> Array:
        """f(R | B_gh) for each value, up to a factor."""
        if self.is_mixture or (isinstance(self.family, Bernoulli) and self.theta is None):
            logs = log_table(self.family, values, self.rates)
        else:
            # As the sparse engine has it: every unit of a tie has roles, and an absence has none.
            logs = (values > 0)[:, None, None] * np.log(self.rates + 1e-300)
        return np.exp(logs - logs.max(axis=(1, 2), keepdims=True))

    def _log_joint(self, sources: Array, targets: Array, values: Array) -> Array:
        senders, receivers = (np.log(self.m[nodes] + 1e-300) for nodes in (sources, targets))
        return senders[:, :, None] + log_table(self.family, values, self.rates) + receivers[:, None]

    def total_over_pairs(self, relation: Relation, power: int = 1) -> float:
        """Σ mean, or Σ mean², over the relation's observed pairs, without visiting them."""
        total = 0.0
        for present in relation.present:
            left, right = self.senders[present], self.receivers[present]
            if power == 1:
                total += left.sum(axis=0) @ right.sum(axis=0)
            else:
                total += ((left.T @ left) * (right.T @ right)).sum()
            total -= (np.einsum("pg,pg->p", left, right) ** power).sum()
        return float(total / relation.ends - (self.raw_means(*relation.missing[:2]) ** power).sum())


def batches(count: int, width: int) -> list[slice]:
    """Cut `count` items, each of `width` numbers, into runs that fit in a small array."""
    size = max(1, NUMBERS_AT_ONCE // width)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def log_likelihood(network: Network, estimate: Estimate) -> float:
    """log p(R | π̂, B̂, ρ̂), with the roles summed out."""
    total = 0.0
    for j, relation in enumerate(network.relations):
        model = Predictor(estimate, j)
        total += model.log_densities(relation.ties[0], relation.ties[1], relation.values).sum()
        total += _log_likelihood_of_zeros(model, relation)
    return float(total)


def _log_likelihood_of_zeros(model: Predictor, relation: Relation) -> float:
    bernoulli = isinstance(model.family, Bernoulli)
    if not model.is_mixture and not (bernoulli and relation.n <= EXACT_NODES):
        # Exactly −μ for a Poisson, and log(1 − μ) ≈ −μ − μ²/2 for a Bernoulli.
        tied = model.raw_means(*relation.ties[:2])
        return -sum(
            (model.total_over_pairs(relation, power) - (tied**power).sum()) / power
            for power in ((1, 2) if bernoulli else (1,))
        )
    total = 0.0
    for replicate in range(len(relation.present)):
        for rows in batches(relation.n, relation.n):
            codes, values = relation.coded_rows(replicate, rows)
            empty = np.isin(codes, np.flatnonzero(values == 0))
            if bernoulli:
                means = model.bounded((model.senders[rows] @ model.receivers.T)[empty])
                total += model.family.log_density(np.zeros(1), means).sum()
            else:
                p, q = np.nonzero(empty)
                total += model.log_densities(p + rows.start, q, np.zeros(len(p))).sum()
    return total


def bic(network: Network, rules: Sequence[BlockRule], estimate: Estimate, fit: float) -> float:
    """The paper's 2 log p(R | π̂, B̂) − |α, B| log |R|, where `fit` is that log-likelihood.

    |α, B| counts α and the free entries of B, and |R| the ties. Higher is better.
    """
    k = len(estimate.alpha)
    parameters = k
    for relation, rule in zip(network.relations, rules, strict=True):
        free = {
            "full": k * k if relation.directed else k * (k + 1) // 2,
            "assortative": k + (k > 1),
        }
        parameters += free.get(rule.form, rule.rho is None) + isinstance(relation.family, Normal)
    return float(2 * fit - parameters * np.log(network.n_ties))

"""What a fitted model expects of pairs."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.families import Bernoulli, Poisson, log_table
from nx_mmsb._model.network import Relation
from nx_mmsb._types import Array

#: With degree correction, θ_p θ_q π_p′ B π_q can pass 1. As a probability it stops here.
HUB_CEILING = 0.99
NUMBERS_AT_ONCE = 2_000_000
#: `HighPairs` cuts the nodes into tiles of at least this many, and into at most so many tiles.
TILE, MOST_TILES = 256, 2000


class Predictor:
    """One relation of an estimate. The mean of p→q is senders[p] · receivers[q]."""

    def __init__(self, estimate: Estimate, j: int) -> None:
        self.family, self.rates = estimate.families[j], estimate.rates[j]
        self.m = self.receivers = estimate.memberships
        self.senders = self.m @ self.rates
        self.theta = None if estimate.node_factors is None else estimate.node_factors[j]
        self.degree_corrected = estimate.propensities is not None
        self.ceiling = HUB_CEILING if self.degree_corrected else 1.0
        if self.theta is not None:
            self.senders *= self.theta[0, :, None]
            self.receivers = self.m * self.theta[1, :, None]
        #: The paper draws two roles and then a value, which gives a mixture of f over roles.
        #: The sparse engine, and any Bernoulli, has f itself with the mixed mean.
        self.is_mixture = estimate.method.mixes_densities and not isinstance(self.family, Bernoulli)

    @cached_property
    def of_ties(self) -> "Predictor":
        """The predictor that ranks pairs by their chance of a tie. For a mixture of counts, that
        is the mixture of the blocks' chances, not a function of the mean."""
        if not (self.is_mixture and isinstance(self.family, Poisson)):
            return self
        chances = copy.copy(self)
        chances.family, chances.rates = Bernoulli(), -np.expm1(-self.rates)
        chances.senders = self.m @ chances.rates
        if self.theta is not None:
            chances.senders *= self.theta[0, :, None]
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
        return np.minimum(means, self.ceiling) if isinstance(self.family, Bernoulli) else means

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
        if self.is_mixture or (isinstance(self.family, Bernoulli) and not self.degree_corrected):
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


class HighPairs:
    """Finds the pairs whose mean is at least `floor`, which may rise while they are read.

    Nodes are tiled so that like sits with like. Tiles are visited from the highest upper
    bound down, and those that cannot reach the floor are never computed.
    """

    def __init__(self, model: Predictor, directed: bool, floor: float) -> None:
        self.model, self.directed, self.floor = model, directed, floor

    def __iter__(self) -> Iterator[tuple[Array, Array, Array]]:
        senders, receivers = self.model.senders, self.model.receivers
        rows, columns = self._tiles(senders), self._tiles(receivers)
        top_senders = np.array([senders[tile].max(axis=0).clip(0) for tile in rows])
        top_receivers = np.array([receivers[tile].max(axis=0) for tile in columns])
        bounds = top_senders @ top_receivers.T * (1 + 1e-12)
        for flat in np.argsort(-bounds, axis=None, kind="stable"):
            i, j = divmod(flat, len(columns))
            if bounds[i, j] < self.floor:
                return
            means = senders[rows[i]] @ receivers[columns[j]].T
            a, b = np.nonzero(means >= self.floor)
            p, q = rows[i][a], columns[j][b]
            listed = p != q if self.directed else p < q
            yield p[listed], q[listed], means[a, b][listed]

    @staticmethod
    def _tiles(vectors: Array) -> list[Array]:
        order = np.lexsort((-vectors.max(axis=1), vectors.argmax(axis=1)))
        size = max(TILE, len(order) // MOST_TILES)
        return [order[start : start + size] for start in range(0, len(order), size)]


def batches(count: int, width: int) -> list[slice]:
    """Cut `count` items, each of `width` numbers, into runs that fit in a small array."""
    size = max(1, NUMBERS_AT_ONCE // width)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]

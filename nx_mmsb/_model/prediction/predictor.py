"""What a fitted model expects of pairs."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from nx_mmsb._model.batches import batches, pair_products
from nx_mmsb._model.covariates.pairs import NodeTerm, PairWeights, values_at
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.parameters.families import Bernoulli
from nx_mmsb._types import Array

#: With propensities or pair covariates a mean can pass 1. As a probability it stops here.
HUB_CEILING = 0.99
#: The nodes are cut into tiles of at least this many, and into no more tiles than a tile has nodes.
TILE = 256


class Predictor:
    """One relation of an estimate. The mean of p→q is senders[p] · receivers[q] × w_pq."""

    def __init__(self, network: Network, estimate: Estimate, j: int) -> None:
        self.relation = network.relations[j]
        self.effects = np.empty(0) if estimate.pair_effects is None else estimate.pair_effects[j]
        self.family, self.rates = estimate.families[j], estimate.rates[j]
        self.m, self.theta = estimate.memberships, self.relation.factors * estimate.node_factors[j]
        self.senders = self.m @ self.rates * self.theta[0, :, None]
        self.receivers = self.m * self.theta[1, :, None]
        #: Whether pairs have factors of their own, so that a mean is not a probability as it is.
        self.is_scaled = estimate.propensities is not None or len(self.effects) > 0
        self.ceiling = HUB_CEILING if self.is_scaled else 1.0
        #: The paper draws two roles and then a value, which gives a mixture of f over roles.
        #: The sparse engine's counts, and any Bernoulli, have f itself with the mixed mean.
        mixes_counts = estimate.method.visits_every_pair and self.family.is_count
        self.is_mixture = mixes_counts or self.relation.is_valued

    @cached_property
    def of_ties(self) -> "Predictor":
        """The predictor that ranks pairs by their chance of a tie. For a mixture of counts, that
        is the mixture of the blocks' chances, not a function of the mean."""
        if not (self.is_mixture and self.family.is_count):
            return self
        chances = copy.copy(self)
        chances.family, chances.rates = Bernoulli(), -np.expm1(-self.rates)
        chances.senders = self.m @ chances.rates * self.theta[0, :, None]
        return chances

    @cached_property
    def weights(self) -> PairWeights:
        return self.relation.sums.at(self.effects)

    @property
    def parts(self) -> list["Predictor"]:
        """The predictors whose means add up to this one's."""
        return [self]

    def predict(self, sources: Array, targets: Array) -> Array:
        return self.probabilities(self.raw_means(sources, targets))

    def rates_for(self, source: Array, target: Array) -> Array:
        """The rates that one pair's prediction rests on."""
        return self.rates

    def predict_by_roles(self, sources: Array, targets: Array, phi: tuple[Array, Array]) -> Array:
        """With the pairs' own roles in place of the memberships."""
        means = ((phi[0] @ self.rates) * phi[1]).sum(axis=1)
        return self.probabilities(means * self.factors(sources, targets))

    def raw_means(self, sources: Array, targets: Array) -> Array:
        means = pair_products(self.senders, self.receivers, sources, targets)
        return means * self.pair_weights(sources, targets)

    def row_means(self, rows: slice) -> Array:
        """The raw means from some senders to everyone."""
        if not len(self.effects) and len(self.parts) == 1:
            return self.senders[rows] @ self.receivers.T
        p, q = np.indices((rows.stop - rows.start, len(self.m)))
        return self.raw_means(p.ravel() + rows.start, q.ravel()).reshape(p.shape)

    def pair_weights(self, sources: Array, targets: Array) -> Array | float:
        """w_pq = exp(η · d_pq)."""
        terms = self.relation.terms
        return np.exp(values_at(terms, sources, targets) @ self.effects) if terms else 1.0

    def factors(self, sources: Array, targets: Array) -> Array | float:
        """What multiplies π_p′ rates π_q."""
        theta = self.theta[0, sources] * self.theta[1, targets]
        return theta * self.pair_weights(sources, targets)

    def bounded(self, means: Array) -> Array:
        return np.minimum(means, self.ceiling) if self.family.is_binary else means

    def probabilities(self, means: Array) -> Array:
        """The chance of a tie, given raw means; for a family without ties, the mean itself."""
        return self.family.probabilities(self.bounded(means))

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
        if self.is_mixture or (self.family.is_binary and not self.is_scaled):
            logs = self.family.log_table(values, self.rates)
        else:
            # As the sparse engine has it: every unit of a tie has roles, and an absence has none.
            logs = (values > 0)[:, None, None] * np.log(self.rates + 1e-300)
        return np.exp(logs - logs.max(axis=(1, 2), keepdims=True))

    def _log_joint(self, sources: Array, targets: Array, values: Array) -> Array:
        senders, receivers = (np.log(self.m[nodes] + 1e-300) for nodes in (sources, targets))
        return senders[:, :, None] + self.family.log_table(values, self.rates) + receivers[:, None]

    def exposures(self) -> Array:
        """(2, n, k): the ties that each node could expect to send and receive in each block."""
        sent = self.weights.times(self.receivers) @ self.rates.T
        received = self.weights.times(self.m * self.theta[0, :, None], incoming=True) @ self.rates
        return np.array([sent, received]) * self.theta[..., None]

    def expected_degrees(self) -> Array:
        return np.einsum("spg,pg->sp", self.exposures(), self.m)

    def total_over_pairs(self, power: int = 1) -> float:
        """Σ mean, or Σ mean², over the relation's observed pairs, without visiting them."""
        senders, receivers = self.senders, self.receivers
        weights = self.relation.sums.at(power * self.effects)
        # (a · b)² is Σ_g (a_g a) · (b_g b).
        columns = zip(senders.T[..., None], receivers.T[..., None], strict=True)
        scales = [(1, 1)] if power == 1 else columns
        total = sum(np.vdot(a * senders, weights.times(b * receivers)) for a, b in scales)
        return float(total / self.relation.ends)


class HighPairs:
    """Yields the pairs whose mean is at least `floor`, which may rise while they are read.

    Nodes are tiled so that like sits with like. Tiles are visited from the highest upper
    bound down, and those that cannot reach the floor are never computed. Pairs that a matrix of
    covariates gives a value come first, one by one.
    """

    def __init__(self, model: Predictor, floor: float) -> None:
        self.model, self.floor, self.terms = model, floor, model.relation.terms

    def __iter__(self) -> Iterator[tuple[Array, Array, Array]]:
        model, terms = self.model, self.terms
        special = model.relation.sums.special if terms else np.empty((2, 0), int)
        for part in batches(special.shape[1], 1):
            p, q = special[:, part]
            yield self._high(p, q, model.raw_means(p, q))
        if terms and model.relation.sums.lists_all:
            return

        senders, receivers = model.senders, model.receivers
        rows, columns = self._tiles(senders, False), self._tiles(receivers, True)
        most_weight = np.ones((len(rows), len(columns)))
        for term, effect in zip(terms, model.effects, strict=True):
            if isinstance(term, NodeTerm):
                most_weight *= np.exp(effect * term.span(rows, columns)[int(effect > 0)])
        top_senders = np.array([senders[tile].max(axis=0).clip(0) for tile in rows])
        top_receivers = np.array([receivers[tile].max(axis=0) for tile in columns])
        bounds = top_senders @ top_receivers.T * most_weight * (1 + 1e-12)
        for flat in np.argsort(-bounds, axis=None, kind="stable"):
            i, j = divmod(flat, len(columns))
            if bounds[i, j] < self.floor:
                return
            means = senders[rows[i]] @ receivers[columns[j]].T
            a, b = np.nonzero(means >= self.floor / most_weight[i, j] - 1e-12 * np.abs(means))
            p, q, means = rows[i][a], columns[j][b], means[a, b]
            if terms:
                d = values_at(terms, p, q)
                plain = ~d[:, [not isinstance(term, NodeTerm) for term in terms]].any(axis=1)
                p, q, means = p[plain], q[plain], (means * np.exp(d @ model.effects))[plain]
            yield self._high(p, q, means)

    def _high(self, p: Array, q: Array, means: Array) -> tuple[Array, Array, Array]:
        kept = self.model.relation.is_pair(p, q) & (means >= self.floor)
        return p[kept], q[kept], means[kept]

    def _tiles(self, vectors: Array, incoming: bool) -> list[Array]:
        cells = [self.model.relation.sums.cells] if self.terms else []
        order = np.lexsort((-vectors.max(axis=1), *cells, vectors.argmax(axis=1)))
        order = order[self.model.relation.acts[int(incoming), order]]
        size = max(TILE, int(len(order) ** 0.5))
        return [order[start : start + size] for start in range(0, len(order), size)]

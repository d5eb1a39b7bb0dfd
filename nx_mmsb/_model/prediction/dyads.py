"""What a model of returned ties expects of pairs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nx_mmsb._model.data.encoding import split_dyads
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.parameters.families import FLOOR
from nx_mmsb._model.prediction.predictor import HUB_CEILING, HighPairs, Predictor
from nx_mmsb._types import Array


def predictor(
    network: Network, estimate: Estimate, j: int, parts: Network | None = None
) -> Predictor:
    """Of any relation. `parts` saves splitting the network again."""
    if not network.relations[j].reciprocal:
        return Predictor(network, estimate, j)
    return DyadPredictor(network, estimate, j, parts or split_dyads(network))


class DyadPredictor(Predictor):
    """Its means are the chances of p→q, returned or not."""

    def __init__(self, network: Network, estimate: Estimate, j: int, parts: Network) -> None:
        super().__init__(network, estimate, j)
        own = (i for i, owner in enumerate(network.owners) if owner == j)
        self.one_way, self.mutual = (Predictor(parts, estimate, i) for i in own)
        self.rates = self.one_way.rates + self.mutual.rates

    @property
    def parts(self) -> list[Predictor]:
        return [self.one_way, self.mutual]

    def raw_outcomes(self, p: Array, q: Array) -> Array:
        """The parts' means for p→q only, for q→p only, and for both."""
        means = self.one_way.raw_means
        return np.array([means(p, q), means(q, p), self.mutual.raw_means(p, q)])

    def outcomes(self, p: Array, q: Array) -> Array:
        """The same as chances. They exclude each other, so together they stay below 1."""
        raw = self.raw_outcomes(p, q)
        return raw / np.maximum(raw.sum(axis=0) / HUB_CEILING, 1)

    def raw_means(self, sources: Array, targets: Array) -> Array:
        sent, _, both = self.outcomes(sources, targets)
        return sent + both

    def predict(self, sources: Array, targets: Array) -> Array:
        """Given what was observed of the reverse. Replicates have no one reverse."""
        sent, received, both = self.outcomes(sources, targets)
        returned, seen = self.relation.lookup(targets, sources)
        given = returned * both / (both + received + 1e-300)
        given += (1 - returned) * sent / (1 - both - received)
        return np.where(seen & (len(self.relation.present) == 1), given, sent + both)

    def rates_for(self, source: Array, target: Array) -> Array:
        returned, seen = self.relation.lookup(target, source)
        is_given = seen & (len(self.relation.present) == 1)
        weights: Any = (1 - returned, returned) if is_given else (1, 1)
        by_part = zip(weights, self.parts, strict=True)
        return np.add(*(w * part.factors(source, target) * part.rates for w, part in by_part))

    def predict_by_roles(self, sources: Array, targets: Array, phi: tuple[Array, Array]) -> Array:
        parts = [x.predict_by_roles(sources, targets, phi) for x in self.parts]
        return self.bounded(np.add(*parts))

    def roles(self, sources: Array, targets: Array, values: Array) -> tuple[Array, Array]:
        """Those of the pair's outcome."""
        returned = self.relation.lookup(targets, sources)[0]
        is_mutual, is_received = (returned > 0) & (values > 0), (returned > 0) & (values == 0)
        phi = np.array(self.one_way.roles(sources, targets, values))
        both = sources[is_mutual], targets[is_mutual], values[is_mutual]
        phi[:, is_mutual] = self.mutual.roles(*both)
        turned = targets[is_received], sources[is_received], returned[is_received]
        phi[::-1, is_received] = self.one_way.roles(*turned)
        return phi[0], phi[1]

    def log_likelihoods(self, p: Array, q: Array, replicates: Array | int) -> Array:
        """Of what was observed of these pairs, in both directions."""
        out, seen_out = self.relation.values_in(replicates, p, q)
        back, seen_back = self.relation.values_in(replicates, q, p)
        sent, received, both = self.outcomes(p, q)
        table = np.array([[1 - sent - received - both, received], [sent, both]])
        table = np.where(seen_out, table, table.sum(axis=0, keepdims=True))
        table = np.where(seen_back, table, table.sum(axis=1, keepdims=True))
        return np.einsum("ip,jp,ijp->p", [1 - out, out], [1 - back, back], np.log(table + FLOOR))


class HighDyads:
    """As `HighPairs`, for the pairs whose `predict` is at least `floor`.

    Unless its reverse is a tie, that is at most the chance of any tie in the pair, and so at most
    three times that of its likeliest outcome.
    """

    def __init__(self, model: DyadPredictor, floor: float) -> None:
        self.model, self.floor = model, floor

    def __iter__(self) -> Iterator[tuple[Array, Array, Array]]:
        model, relation = self.model, self.model.relation
        q, p = np.unique(relation.ties[:2], axis=1)
        yield self._high(p, q)
        for part, outcome in ((model.one_way, 0), (model.mutual, 2)):
            search = HighPairs(part, self.floor / 3)
            for p, q, _ in search:
                raw = model.raw_outcomes(p, q)  # Each pair comes once, by its likeliest outcome.
                own = (raw.argmax(axis=0) == outcome) & ((raw[0] != raw[1]) | (p < q))
                p, q = np.append(p[own], q[own]), np.append(q[own], p[own])
                unanswered = relation.lookup(q, p)[0] == 0
                yield self._high(p[unanswered], q[unanswered])
                search.floor = self.floor / 3

    def _high(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        chances = self.model.predict(p, q)
        return p[chances >= self.floor], q[chances >= self.floor], chances[chances >= self.floor]


def high_pairs(model: Predictor, floor: float) -> HighPairs | HighDyads:
    return HighDyads(model, floor) if isinstance(model, DyadPredictor) else HighPairs(model, floor)

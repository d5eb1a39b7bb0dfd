"""Find the pairs with high means, without computing all of them."""

from collections.abc import Iterator

import numpy as np

from nx_mmsb._model.batches import batches
from nx_mmsb._model.covariates.pair_terms import NodeTerm, values_at
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._types import Array

#: The nodes are cut into tiles of at least this many, and into no more tiles than a tile has nodes.
TILE = 256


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

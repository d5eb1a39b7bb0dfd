"""Everything that a fit over time leaves behind. `DynamicResult` is its public face."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nx_mmsb._model.data.network import Network, Relation
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array, Node

#: In a forecast's levels and propensities, each period weighs this much beside the next.
FADING = 0.7


@dataclass(frozen=True, eq=False)
class History:
    nodes: tuple[Node, ...]
    periods: dict[Hashable, Fitted]
    persistence_learned: bool

    @property
    def first(self) -> Fitted:
        """The first period, for what they all share."""
        return next(iter(self.periods.values()))

    @property
    def persistence(self) -> float:
        return float(self.first.estimate.persistence or 0)

    @cached_property
    def index(self) -> dict[Node, int]:
        return {node: row for row, node in enumerate(self.nodes)}

    @cached_property
    def rows(self) -> list[Array]:
        """By period, where its nodes are among all the nodes."""
        return [
            np.array([self.index[x] for x in fit.data.nodes], int) for fit in self.periods.values()
        ]

    @cached_property
    def memberships(self) -> Array:
        """(periods, n, k), with NaN where a node is absent."""
        m = np.full((len(self.periods), len(self.nodes), self.first.k), np.nan)
        for period, rows, fit in zip(m, self.rows, self.periods.values(), strict=True):
            period[rows] = fit.memberships
        return m

    @cached_property
    def spans(self) -> tuple[Array, Array]:
        """Each node's first period and its last."""
        present = ~np.isnan(self.memberships[..., 0])
        return present.argmax(axis=0), len(present) - 1 - present[::-1].argmax(axis=0)

    @property
    def latest(self) -> Array:
        return self.memberships[self.spans[1], np.arange(len(self.nodes))]

    def as_of_last_sight(self) -> Fitted:
        """A stand-in for a fit, with every node at its latest membership and no ties."""
        data, estimate = replace(self.first.data, nodes=self.nodes), self.first.estimate
        return replace(self.first, data=data, estimate=replace(estimate, gamma=self.latest))

    def movers(self) -> list[tuple[Node, float]]:
        earliest = self.memberships[self.spans[0], np.arange(len(self.nodes))]
        distances = np.abs(self.latest - earliest).sum(axis=1) / 2
        return [
            (self.nodes[p], float(distances[p]))
            for p in np.argsort(-distances, kind="stable").tolist()
        ]

    def forecast(self, name: Hashable) -> Predictor:
        """The model of the period after the last."""
        j, estimate, n = self.first.data.relation_index(name), self.first.estimate, len(self.nodes)
        keeps = self.persistence ** (len(self.periods) - self.spans[1])[:, None]
        m = keeps * self.latest + (1 - keeps) * estimate.alpha / estimate.alpha.sum()

        rates, total = np.zeros_like(estimate.rates[j]), 1e-300
        theta, weights = np.zeros((2, 2, n))
        for rows, fit in zip(self.rows, self.periods.values(), strict=True):
            if not len(fit.data.network.relations[j].values):  # It says nothing about either.
                continue
            own = fit.estimate.propensities
            size = 1.0 if own is None else own[j].mean()  # Some of B's scale may have moved into θ.
            rates, total = FADING * rates + size**2 * fit.estimate.rates[j], FADING * total + 1
            theta[:, rows] = FADING * theta[:, rows] + (1 if own is None else own[j] / size)
            weights[:, rows] = FADING * weights[:, rows] + 1
        theta = np.divide(theta, weights, out=np.ones_like(theta), where=weights > 0)

        template, nothing = self.first.data.network.relations[j], np.empty((3, 0), np.int32)
        relation = Relation(
            template.directed, template.family, nothing, np.empty(0), nothing, np.ones((1, n), bool)
        )
        following = replace(
            estimate,
            gamma=m,
            rates=rates[None] / total,
            families=(estimate.families[j],),
            propensities=None if estimate.propensities is None else theta[None],
        )
        return Predictor(Network((relation,)), following, 0)

"""Everything that a fit over time leaves behind. `DynamicResult` is its public face."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._model.data.timeline import Timeline
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array, Node

Value = TypeVar("Value")


class ByPeriod(Mapping[Hashable, Value]):
    """A mapping from the periods, in order."""

    _by_period: dict[Hashable, Value]

    def __getitem__(self, period: Hashable) -> Value:
        if period not in self._by_period:
            raise KeyError(
                f"{period!r} is not a period. They are {checks.listing(self._by_period)}."
            )
        return self._by_period[period]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._by_period)

    def __len__(self) -> int:
        return len(self._by_period)


@dataclass(frozen=True, eq=False)
class History:
    nodes: tuple[Node, ...]
    periods: dict[Hashable, Fitted]
    positions: Array  # Of the periods, in units of the usual gap.
    persistence_learned: bool
    is_log: bool = False  # Whether a node that a period lacks was there, but silent.
    levels: Array | None = None  # Those of the timeline. Up to format version 3, the densities.

    @property
    def first(self) -> Fitted:
        """The first period, for what they all share."""
        return next(iter(self.periods.values()))

    @property
    def persistence(self) -> float:
        return float(self.first.estimate.persistence or 0)

    @property
    def period_names(self) -> list[str]:
        """Times that are all at midnight are shown as dates."""
        names = list(map(str, self.periods))
        dates = [name.removesuffix(" 00:00:00") for name in names]
        return dates if set(dates).isdisjoint(names) else names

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
    def timeline(self) -> Timeline:
        """The periods' networks, joined again. Its nodes are in the order of `nodes`."""
        networks = [fit.data.network for fit in self.periods.values()]
        timeline = Timeline.joined(networks, self.rows, self.positions)
        return replace(timeline, adjusted_levels=self.levels)

    @cached_property
    def stacked_rows(self) -> list[Array]:
        """By period, where its nodes are among the rows of `whole`."""
        return [row[nodes] for row, nodes in zip(self.timeline.row, self.rows, strict=True)]

    @cached_property
    def whole(self) -> Fitted:
        """The fit of the stacked network. Its nodes are called (node, period)."""
        fits, labels, timeline = self.periods.values(), list(self.periods), self.timeline
        nodes = tuple((self.nodes[p], labels[t]) for p, t in np.transpose(timeline.rows).tolist())
        prior = None
        if priors := [fit.prior for fit in fits if fit.prior is not None]:
            prior = np.vstack(priors)[np.argsort(np.concatenate(self.stacked_rows))]
        return replace(
            self.first,
            data=replace(self.first.data, nodes=nodes, network=timeline.stacked),
            prior=prior,
            estimate=timeline.whole_of([fit.estimate for fit in fits], self.stacked_rows),
        )

    def scales_in(self, t: int) -> Array:
        """A period's rates over those of `whole`, by part."""
        own, shared = (x.estimate.rates for x in (list(self.periods.values())[t], self.whole))
        return (own.sum(axis=(1, 2)) / np.maximum(shared.sum(axis=(1, 2)), 1e-300))[:, None, None]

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
        network = self.timeline.latest
        data = replace(self.first.data, nodes=self.nodes, network=network)
        estimate = replace(
            self.first.estimate, gamma=self.latest, second=network.second, node_alpha=None
        )
        return replace(self.first, data=data, prior=None, estimate=estimate)

    def movers(self, by: str = "ends") -> list[tuple[Node, float]]:
        last = self.memberships[self.spans[0], np.arange(len(self.nodes))]
        distances = np.zeros(len(self.nodes))
        for m in self.memberships if by == "path" else [self.latest]:
            m = np.where(np.isnan(m), last, m)
            distances, last = distances + np.abs(m - last).sum(axis=1) / 2, m
        return [
            (self.nodes[p], float(distances[p]))
            for p in np.argsort(-distances, kind="stable").tolist()
        ]

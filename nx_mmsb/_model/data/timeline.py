"""A network in several periods: pooled, stacked into one, and taken apart again."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nx_mmsb._model.data.network import Network, Relation, pair_keys
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._types import Array


@dataclass(frozen=True, eq=False)
class Timeline:
    """`pooled` has a replicate for each period. Stacked, a row is one node in one period."""

    pooled: Network

    @cached_property
    def present(self) -> Array:
        """(periods, n)"""
        return np.any([relation.present for relation in self.pooled.relations], axis=0)

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """Each row's node and period. A node's rows are together, and in order."""
        nodes, periods = np.nonzero(self.present.T)
        return nodes, periods

    @cached_property
    def levels(self) -> Array:
        """(relations, periods): each period's density over that of all the periods."""
        levels, count = [], len(self.present)
        for r in self.pooled.relations:
            sizes = r.present.sum(axis=1, dtype=float)
            pairs = sizes * (sizes - 1) / r.ends - np.bincount(r.missing[2], minlength=count)
            levels.append(
                np.bincount(r.ties[2], r.values, count) / np.maximum(pairs, 1) / r.density
            )
        return np.array(levels)

    @cached_property
    def stacked(self) -> Network:
        nodes, periods = self.rows
        row = np.zeros(self.present.shape, np.int32)
        row[periods, nodes] = np.arange(len(nodes))

        def moved(pairs: Array) -> tuple[Array, Array]:
            found = np.array([row[pairs[2], pairs[0]], row[pairs[2], pairs[1]], 0 * pairs[2]])
            order = np.argsort(pair_keys(found, len(nodes)))
            return np.ascontiguousarray(found[:, order], np.int32), order

        relations = []
        for relation, levels in zip(self.pooled.relations, self.levels, strict=True):
            ties, order = moved(relation.ties)
            values, missing = relation.values[order], moved(relation.missing)[0]
            present = relation.present[periods, nodes][None]
            one = Relation(relation.directed, relation.family, ties, values, missing, present)
            relations.append(replace(one, periods=periods, levels=levels[periods]))
        gaps = np.diff(periods, prepend=0) * (np.diff(nodes, prepend=-1) == 0)
        return Network(tuple(relations), gaps=gaps)

    def period(self, t: int) -> tuple[Array, Network]:
        """The nodes that are present in a period, and its network on those."""
        nodes = np.flatnonzero(self.present[t])
        row = np.cumsum(self.present[t], dtype=np.int32) - 1

        def part(pairs: Array) -> tuple[Array, slice]:
            own = slice(*np.searchsorted(pairs[2], [t, t + 1]))
            return np.vstack([row[pairs[:2, own]], 0 * pairs[2, own]]), own

        relations = []
        for r in self.pooled.relations:
            ties, own = part(r.ties)
            missing = part(r.missing)[0]
            present = r.present[t, nodes][None]
            relations.append(Relation(r.directed, r.family, ties, r.values[own], missing, present))
        return nodes, Network(tuple(relations))

    def estimate_in(self, t: int, whole: Estimate) -> Estimate:
        """A period's part of the stacked network's fit."""
        rows = np.flatnonzero(self.rows[1] == t)
        return replace(
            whole,
            gamma=whole.gamma[rows],
            rates=whole.rates * self.levels[:, t, None, None],
            propensities=None if whole.propensities is None else whole.propensities[..., rows],
            node_alpha=None if whole.node_alpha is None else whole.node_alpha[rows],
        )

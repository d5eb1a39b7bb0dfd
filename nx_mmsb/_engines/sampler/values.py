"""The sampler's steps for a relation in which every pair has a value.

Both roles of every pair are drawn. Given those, they are pseudo-counts in each node's Dirichlet,
and each entry of B is the mean of its own values, under a flat prior over the range of all.
"""

import numpy as np

from nx_mmsb._engines.sampler.rates import Rng, cells_of
from nx_mmsb._engines.treatment import ValuedTreatment
from nx_mmsb._kernels import STRIDE, draw_roles
from nx_mmsb._model.data import modes
from nx_mmsb._model.parameters.blocks import normal_given
from nx_mmsb._model.parameters.families import Family, Normal, log_table
from nx_mmsb._types import Array


class Values:
    def __init__(self, treatment: ValuedTreatment, family: Family, shape: modes.Shape) -> None:
        self.treatment, self.family, relation = treatment, family, treatment.relation
        self.pairs, self.levels = relation.every_pair()[0][:2], relation.rounded
        self.cells = modes.squared(cells_of(modes.sizes(shape), treatment.rule, relation.symmetry))

    def draw(self, pi: Array, B: Array, by_node: Array, rng: Rng) -> None:
        """Add each node's roles to `by_node`, and redraw B in place."""
        tables = self.treatment.tables(B, self.family)[0]
        roles, work = np.zeros(tables.shape), np.empty(B.shape)
        draw_roles(self.pairs, self.levels.codes, tables, pi, by_node, roles, work, rng)
        if self.treatment.rule.is_learned:
            by_cell = [np.bincount(self.cells.ravel(), level.ravel()) for level in roles]
            now = B.take(np.unique(self.cells, return_index=True)[1])
            B[:] = self._draw_means(now, np.array(by_cell), rng)[self.cells]
        if isinstance(self.family, Normal):
            relation, count = self.treatment.relation, len(self.levels.codes)
            ties, pairs = np.tensordot(self.levels.means, roles, 1), roles.sum(axis=0)
            fitted = normal_given(relation, relation.ends * ties, relation.ends * pairs, B)
            self.family = Normal(fitted.variance * count / rng.chisquare(count))

    def _draw_means(self, now: Array, counts: Array, rng: Rng) -> Array:
        """A Metropolis step for each, given how often it has each level."""
        values, seen = self.levels.means[:, None], counts.sum(axis=0) + 1
        squares = (counts * (values - values.T @ counts / np.maximum(seen - 1, 1)) ** 2).sum(axis=0)
        errors = np.sqrt(squares + self.treatment.spread**2) / seen
        trial = now + STRIDE * errors * rng.standard_normal(len(now))
        trial = np.where((values[0] < trial) & (trial < values[-1]), trial, now)
        logs = log_table(self.family, self.levels.typical, np.array([now, trial]))
        log_ratios = (counts * (logs[:, 1] - logs[:, 0])).sum(axis=0)
        return np.where(-rng.standard_exponential(len(now)) < log_ratios, trial, now)

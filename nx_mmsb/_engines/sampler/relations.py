"""What the sampler draws of one relation: its rates (1 − ρ) B, its bursts, or its values' roles.

Each cell of the rates is a coefficient times a free value, which covers every form of B. The values
within blocks are one pool and those between blocks another.

Where every pair has a value, both roles of every pair are drawn. Those are pseudo-counts in each
node's Dirichlet. An entry of B is the mean of its values, under a flat prior over their range.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from nx_mmsb._kernels import STRIDE, Record, draw_roles, draw_tables
from nx_mmsb._model.data import modes
from nx_mmsb._model.data.bursts import BURSTINESS
from nx_mmsb._model.data.modes import squared
from nx_mmsb._model.data.network import Symmetry, Weights
from nx_mmsb._model.parameters.blocks import normal_given
from nx_mmsb._model.parameters.families import Family, Normal, log_table
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._model.treatment import ValuedTreatment
from nx_mmsb._types import Array

Rng = np.random.Generator


def accepts(log_ratio: float, rng: Rng) -> bool:
    """Metropolis' rule. A NaN is refused."""
    return bool(-rng.standard_exponential() < log_ratio)


class Rates(Record):
    """The arrays `values` and `priors` change in place."""

    @classmethod
    def of(
        cls, rates: Array, rule: BlockRule, symmetry: Symmetry, cap: float, density: float
    ) -> Self:
        """Start at the fitted `rates`, which have no spare blocks. `cap` is the largest rate."""
        k, (rows, columns) = max(rates.shape), np.indices(rates.shape)
        within = (rows == columns) | (symmetry == "two-mode")
        coefficients: Array = np.ones(rates.shape)
        if not rule.is_learned:
            coefficients = np.eye(k) if rule.B is None else rule.B.astype(float)
            cap = cap if rule.B is None else 1.0
        index = cells_of(rates.shape, rule, symmetry)
        first = np.unique(index, return_index=True)[1]
        totals, weights = (np.bincount(index.ravel(), x.ravel()) for x in (rates, coefficients))
        values = np.clip(totals / weights, 1e-6 * density, 0.999 * cap)  # Off the boundaries.
        pools = (~within).ravel()[first].astype(np.int64)
        priors = [(values[pools == pool].mean(), 1.0) for pool in range(pools.max() + 1)]
        batches = rows.ravel()[first].astype(np.int64)
        return cls(
            cells=squared(index),
            coefficients=squared(coefficients),
            values=values,
            pools=pools,
            batches=batches,
            priors=np.array(priors),
            cap=cap,
            density=density,
        )

    def rates(self) -> Array:
        return self.coefficients * self.values[self.cells]


def cells_of(shape: tuple[int, ...], rule: BlockRule, symmetry: Symmetry) -> Array:
    """Number the cells of B, alike where they share a parameter."""
    rows, columns = np.indices(shape)
    if symmetry == "undirected":
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    forms = {"full": rows * shape[1] + columns, "assortative": np.where(rows == columns, rows, -1)}
    names = forms.get(rule.form, 0 * rows)
    return np.unique(names, return_inverse=True)[1].reshape(shape).astype(np.int64)


class Bursts:
    def __init__(self, weights: Weights, expected: Array) -> None:
        self.family = weights.family
        self.counts = np.maximum(weights.values / weights.family.unit, 1)
        self.stride = STRIDE / np.sqrt(1 + expected.sum() * self.family.burstiness)

    def draw(self, means: Array, rng: Rng) -> Array:
        """Each tie's bursts, given their Poisson `means`. Then L, whose log has a flat prior."""
        draw_tables(self.counts, means / self.family.burstiness, bursts := np.ones(len(means)), rng)
        L = self.family.burstiness

        def log_density(L: float) -> float:
            return self.counts.sum() * np.log1p(-np.exp(-L)) - bursts.sum() * np.log(L)

        trial = L * np.exp(self.stride * rng.standard_normal())
        inside = BURSTINESS[0] <= trial <= BURSTINESS[1]
        if inside and accepts(log_density(trial) - log_density(L), rng):
            self.family = replace(self.family, burstiness=trial)
        return bursts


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

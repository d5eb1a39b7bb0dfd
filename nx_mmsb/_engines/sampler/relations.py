"""What the sampler draws of one relation: its rates, its η, its bursts, or its values' roles.

Each cell of the rates is a coefficient times a free value, which covers every form of B. The values
within blocks are one pool and those between blocks another.

Where every pair has a value, both roles of every pair are drawn. Those are pseudo-counts in each
node's Dirichlet. An entry of B is the mean of its values, under a flat prior over their range.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from nx_mmsb._compute.sides import Side
from nx_mmsb._kernels import MEAN_SPREAD, STRIDE, Record, draw_roles, draw_tables
from nx_mmsb._model import BlockRule, modes
from nx_mmsb._model.covariates.pairs import PairWeights, values_at
from nx_mmsb._model.data.encoding import BURSTINESS
from nx_mmsb._model.data.modes import squared
from nx_mmsb._model.data.network import Symmetry, Weights
from nx_mmsb._model.parameters import propensities
from nx_mmsb._model.parameters.families import Distribution, Normal
from nx_mmsb._model.treatment import ValuedTreatment
from nx_mmsb._types import Array

Rng = np.random.Generator
#: A proposal for η keeps this share of its distance from where Newton's method points.
MEMORY = 0.4
#: θ's response to η is measured over this many units of η, after so many rounds of balancing.
NUDGE, BALANCING = 0.05, 25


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
    def __init__(
        self, treatment: ValuedTreatment, family: Distribution, shape: modes.Shape
    ) -> None:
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
            fitted = self.family.refitted(relation, relation.ends * ties, relation.ends * pairs, B)
            self.family = Normal(fitted.variance * count / rng.chisquare(count))

    def _draw_means(self, now: Array, counts: Array, rng: Rng) -> Array:
        """A Metropolis step for each, given how often it has each level."""
        values, seen = self.levels.means[:, None], counts.sum(axis=0) + 1
        squares = (counts * (values - values.T @ counts / np.maximum(seen - 1, 1)) ** 2).sum(axis=0)
        errors = np.sqrt(squares + self.treatment.spread**2) / seen
        trial = now + STRIDE * errors * rng.standard_normal(len(now))
        trial = np.where((values[0] < trial) & (trial < values[-1]), trial, now)
        logs = self.family.log_table(self.levels.typical, np.array([now, trial]))
        log_ratios = (counts * (logs[:, 1] - logs[:, 0])).sum(axis=0)
        return np.where(-rng.standard_exponential(len(now)) < log_ratios, trial, now)


class PairEffects:
    """One relation's η, given the memberships.

    A move of η takes along what the ties confuse it with: the level of all the rates, and θ,
    which follows η as it would in the fit. Holding θ still would make the intervals too narrow.
    """

    def __init__(self, sides: list[Side], effects: Array, theta: Array | None) -> None:
        """`sides` are the relation's own, and `theta` has a row for each."""
        self.sides, self.regression = sides, sides[0].relation.regression
        self.effects = self.fitted = effects
        self.degrees, relation = [side.degrees for side in sides], sides[0].relation
        self.d = values_at(relation.terms, *relation.ties[:2])
        self.weights: PairWeights = self.regression.sums.at(effects)
        self.first_theta, self.precision = theta, np.empty(0)
        if theta is not None:
            nudges = NUDGE / self.regression.units
            ends = np.log([self._balanced(effects + step, theta) for step in np.diag(nudges)])
            changes = ends - np.log(self._balanced(effects, theta))
            self.slopes = np.moveaxis(changes, 0, -1) / nudges  # Of log θ: (sides, n, terms).

    def observe(self, values: Array) -> None:
        """Take new values for the ties, as when their bursts have been drawn."""
        relation = self.sides[0].relation
        self.regression = replace(self.regression, total=values.sum(), observed=values @ self.d)
        sent, received = (np.bincount(ends, values, relation.n) for ends in relation.ties[:2])
        self.degrees = [sent, received] if relation.directed else [sent + received]

    def theta(self, effects: Array) -> Array:
        """The propensities on each side."""
        if self.first_theta is None:
            return np.ones((len(self.sides), self.sides[0].relation.n))
        return self.first_theta * np.exp(self.slopes @ (effects - self.fitted))

    def draw(self, pi: Array, rates: Array, free: Rates | None, warming: bool, rng: Rng) -> None:
        """A Metropolis step toward where Newton's method points. `free` is scaled to match."""
        given = pi, pi @ rates, free is not None
        value, gradient, expected = self._posterior(self.effects, self.weights, *given)
        if not len(self.precision) or (warming and rng.random() < 0.02):
            self.precision = self._curvature(gradient, *given)
        root, spread = np.linalg.cholesky(self.precision).T, np.sqrt(1 - MEMORY**2)

        def aim(effects: Array, gradient: Array) -> Array:
            return effects + (1 - MEMORY) * np.linalg.solve(self.precision, gradient)

        noise = rng.standard_normal(len(gradient))
        effects = aim(self.effects, gradient) + spread * np.linalg.solve(root, noise)
        with np.errstate(all="ignore"):
            weights = self.regression.sums.at(effects)
            then, gradient, now_expected = self._posterior(effects, weights, *given)
            back = root @ (self.effects - aim(effects, gradient)) / spread
            log_ratio = then - value + (noise @ noise - back @ back) / 2
            factor = expected / now_expected
            if free is not None:
                offsets = np.log(free.priors[:, 0] / free.density)
                growth = ((offsets + np.log(factor)) ** 2 - offsets**2).sum()
                log_ratio -= growth / 2 / MEAN_SPREAD**2
        if accepts(log_ratio, rng) and (free is None or free.values.max() * factor <= free.cap):
            self.effects, self.weights = effects, weights
            if free is not None:
                free.values[:] *= factor
                free.priors[:, 0] *= factor

    def _posterior(
        self, effects: Array, weights: PairWeights, pi: Array, sent: Array, free_level: bool
    ) -> tuple[float, Array, float]:
        """The log density of η, its gradient, and Σ μ w."""
        regression, theta = self.regression, self.theta(effects)
        left, right = regression.ends * theta[[0, -1], :, None] * [sent, pi]
        expected, first = weights.first_moments(left, right)
        value, gradient = regression.objective(effects, expected, first, free_level)
        if self.first_theta is not None:
            scale = regression.total / expected if free_level else regression.share
            by_side = zip(self.sides, self.degrees, theta, self.slopes, strict=True)
            for side, degrees, values, slopes in by_side:
                own, other = (right, left) if side.incoming else (left, right)
                ties = (own * weights.times(other, side.incoming)).sum(axis=1) * side.relation.ends
                log_prior, pull = side.prior.log_prior(values)
                value += degrees @ np.log(values) + log_prior
                gradient += (degrees + pull - scale * ties) @ slopes
        return value, gradient, expected

    def _curvature(self, gradient: Array, pi: Array, sent: Array, free_level: bool) -> Array:
        """Minus the Hessian, by differences of the gradient."""
        units, rows = self.regression.units, []
        for step in np.diag(1e-4 / units):
            effects = self.effects + step
            found = self._posterior(effects, self.regression.sums.at(effects), pi, sent, free_level)
            rows.append((gradient - found[1]) / step.sum())
        hessian = np.add(rows, np.transpose(rows)) / 2 / np.outer(units, units)
        values, vectors = np.linalg.eigh(hessian)
        # Where the ties say little the density is lopsided, and shorter steps do better.
        return (vectors * np.maximum(values, 1)) @ vectors.T * np.outer(units, units)

    def _balanced(self, effects: Array, theta: Array) -> Array:
        """The θ that the fit would have at this η."""
        weights = self.regression.sums.at(effects)
        for _ in range(BALANCING):
            means = []
            for side, own, other in zip(self.sides, theta, theta[::-1], strict=True):
                acts, answers = self.regression.ends[:: -1 if side.incoming else 1]
                chances = (acts * weights.times(answers * other[:, None], side.incoming))[:, 0]
                baseline = propensities.baseline(side.degrees, own, chances)
                means.append(side.prior.posterior_mean(baseline))
            theta = np.sqrt(theta * means)
        return theta

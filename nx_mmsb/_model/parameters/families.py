"""The distributions f(R | B) of one pair's value, given the roles of its two nodes.

Under the normal family or the user's own, the sparse engine visits every pair with the table
f(value | B). So that pairs can share their tables, the values are rounded to some *levels*.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, Self, runtime_checkable

import numpy as np
from scipy.special import betaln, gammaln, ndtri

from nx_mmsb._types import Array

if TYPE_CHECKING:
    from nx_mmsb._model.data.network import Relation

#: Stands in for a probability or rate of 0 inside a logarithm, as B = I would put there.
FLOOR = 1e-10
#: More distinct values than twice this are cut at so many quantiles, and at so many equal steps.
CUTS = 48


@runtime_checkable
class Family(Protocol):
    """A distribution f(R | B) of your own, for ``fit(..., family=...)``.

    Any object with a ``log_density`` method will do; it need not inherit from this class.
    ``B[g, h]`` is the *mean* of R between blocks g and h, and is estimated by a weighted
    average. That is the maximum-likelihood step for every exponential family in R (gamma,
    binomial or negative binomial with a known shape, for instance), and a moment estimate
    for any other. A pair without an edge has the value 0.

    Examples
    --------
    >>> import numpy as np
    >>> class Exponential:
    ...     def log_density(self, values, B):
    ...         return -np.log(B) - values / B
    >>> isinstance(Exponential(), nx_mmsb.Family)
    True
    """

    def log_density(self, values: Array, B: Array) -> Array:
        """Return log f(values | B), broadcasting the two arrays against each other."""


class Distribution:
    """What the rest of the package may ask a family. The defaults are those of real values."""

    name, quantity, span = "custom", "Mean value", "(-inf, inf)"
    #: With ties, 0 means "none", so ρ and degrees make sense. They are binary or else counts.
    has_ties = is_binary = is_count = is_bursty = has_variance = False
    #: A count is the sum of a Poisson number of bursts, which have this mean size.
    burst = 1.0
    dispersion: float | None = None  # A count's variance over its mean.
    log_density: Callable[..., Array]

    @property
    def title(self) -> str:
        return type(self).__name__

    def probabilities(self, means: Array) -> Array:
        """The chance of a tie; without ties, the mean itself."""
        return -np.expm1(-means / self.burst) if self.is_count else means

    def draw(self, means: Array, rng: np.random.Generator) -> Array:
        raise ValueError(
            f"{self.title} gives only a density, so values cannot be drawn from it. "
            "Draw them yourself from memberships and block_probabilities."
        )

    def sum_bursts(self, bursts: Array, rng: np.random.Generator) -> Array:
        """Draw the values of pairs that have these numbers of bursts, which are above 0."""
        return bursts

    def refitted(self, relation: "Relation", ties: Array, pairs: Array, rates: Array) -> Self:
        """The M step for any parameter of its own, from the totals between blocks."""
        return self

    def log_table(self, values: Array, B: Array) -> Array:
        """log f(value | B[g, h]) for every value and pair of blocks: shape (values, k, k)."""
        with np.errstate(all="ignore"):
            table = np.asarray(self.log_density(values[:, None, None], B), dtype=float)
        if table.shape != (len(values), *B.shape):
            raise ValueError(
                f"{self.title}.log_density must broadcast its arguments: expected shape "
                f"{(len(values), *B.shape)}, received {table.shape}. Use elementwise NumPy "
                "functions."
            )
        if not np.isfinite(table).all():
            i, g, h = np.argwhere(~np.isfinite(table))[0]
            raise ValueError(
                f"{self.title}.log_density gave {table[i, g, h]} for the value {values[i]:g} "
                f"with B = {B[g, h]:g}. It must be finite for every value, including the 0 of a "
                "pair without an edge; list pairs that were not observed in missing=."
            )
        return table


@dataclass(frozen=True)
class Custom(Distribution):
    given: Family

    @property
    def title(self) -> str:
        return type(self.given).__name__

    def log_density(self, values: Array, B: Array) -> Array:
        return self.given.log_density(values, B)


@dataclass(frozen=True)
class Bernoulli(Distribution):
    """Ties that are present or absent, or confidences in [0, 1] that they are present."""

    name, quantity, span = "bernoulli", "Probability of a tie", "[0, 1]"
    has_ties = is_binary = True

    def log_density(self, values: Array, B: Array) -> Array:
        B = np.clip(B, FLOOR, 1 - FLOOR)
        return values * np.log(B) + (1 - values) * np.log1p(-B)

    def draw(self, means: Array, rng: np.random.Generator) -> Array:
        return 1 * (rng.random(means.shape) < means)


@dataclass(frozen=True)
class Poisson(Distribution):
    name, quantity, span, dispersion = "poisson", "Expected count", "[0, inf)", 1.0
    has_ties = is_count = True

    def log_density(self, values: Array, B: Array) -> Array:
        return values * np.log(np.maximum(B, FLOOR)) - B - gammaln(values + 1)

    def draw(self, means: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(means)


@dataclass(frozen=True)
class NegativeBinomial(Distribution):
    """Bursty counts of a `unit`. With the `burstiness` L, their variance is e^L × their mean."""

    name, quantity, span = "negative_binomial", "Expected weight", "[0, inf)"
    has_ties = is_count = is_bursty = True
    burstiness: float = 0.0  # 0 until it is fitted.
    unit: float = 1.0

    @property
    def burst(self) -> float:  # type: ignore[override]
        return float(self.unit * np.expm1(self.burstiness) / self.burstiness)

    @property
    def dispersion(self) -> float:  # type: ignore[override]
        return float(self.unit * np.exp(self.burstiness))

    def sum_bursts(self, bursts: Array, rng: np.random.Generator) -> Array:
        sizes = rng.logseries(-np.expm1(-self.burstiness), bursts.sum())
        return self._scaled(np.bincount(np.repeat(np.arange(len(bursts)), bursts), sizes))

    def draw(self, means: Array, rng: np.random.Generator) -> Array:
        odds = np.expm1(self.burstiness)
        rates = rng.gamma(means / self.unit / odds, odds)
        return self._scaled(rng.poisson(np.minimum(rates, 1e18)))

    def log_density(self, values: Array, B: Array) -> Array:
        L, y = self.burstiness, np.maximum(values / self.unit, 1)
        r = np.maximum(B / self.unit / np.expm1(L), 1e-300)
        return (values > 0) * (y * np.log1p(-np.exp(-L)) - betaln(r, y) - np.log(y)) - r * L

    def _scaled(self, counts: Array) -> Array:
        return counts.astype(np.int64) if self.unit == 1 else counts * self.unit


@dataclass(frozen=True)
class Normal(Distribution):
    """Real values, with one variance for all the blocks of a relation."""

    name, has_variance = "normal", True
    variance: float = 1.0

    def log_density(self, values: Array, B: Array) -> Array:
        return -0.5 * (np.log(2 * np.pi * self.variance) + (values - B) ** 2 / self.variance)

    def draw(self, means: Array, rng: np.random.Generator) -> Array:
        return rng.normal(means, np.sqrt(self.variance))

    def refitted(self, relation: "Relation", ties: Array, pairs: Array, rates: Array) -> Self:
        """The variance is Σ φφ (R − B)² / Σ φφ, expanded about the mean to lose no digits."""
        mean, spread = relation.density, relation.ends * relation.variation
        shift = rates - mean
        residual = spread - (2 * shift * (ties - mean * pairs) - shift**2 * pairs).sum()
        return type(self)(float(max(residual, 1e-8 * spread) / pairs.sum()) or 1.0)


FAMILIES = {kind.name: kind for kind in (Bernoulli, Poisson, NegativeBinomial, Normal)}


@dataclass(frozen=True, eq=False)
class Levels:
    codes: Array  # Each value's level.
    counts: Array
    means: Array
    typical: Array  # One of each level's own values, where any density is defined.

    @classmethod
    def of(cls, values: Array) -> Self:
        distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        firsts = np.arange(len(distinct))
        if len(distinct) > 2 * CUTS:
            by_rank = np.searchsorted(counts.cumsum(), np.arange(CUTS) * len(values) / CUTS)
            by_size = np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], CUTS))
            common = np.flatnonzero(counts[:-1] > len(values) / CUTS)  # These stay by themselves.
            firsts = np.unique(np.concatenate([by_rank, by_size, common + 1]))
        sizes = np.add.reduceat(counts, firsts)
        means = np.add.reduceat(counts * distinct, firsts) / sizes
        nearest = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, means)
        level = (np.searchsorted(firsts, np.arange(len(distinct)), "right") - 1).astype(np.uint8)
        return cls(level[codes], sizes, means, distinct[nearest])

    def scores(self) -> Array:
        """By level, how far above the median it would be if the values were standard normal."""
        ranks = (self.counts.cumsum() - self.counts / 2) / self.counts.sum()
        median = np.searchsorted(self.counts.cumsum(), self.counts.sum() / 2)
        return ndtri(ranks) - ndtri(ranks[median])

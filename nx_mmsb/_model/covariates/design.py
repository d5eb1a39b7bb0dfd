"""Node covariates: π_p ~ Dirichlet(α₀ · softmax(log α + z_p β)), with a ridge prior on β.

z_p is a node's row of covariates, less their mean, so α is the prior of an average node.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from nx_mmsb._model.data.modes import Mode
from nx_mmsb._types import Array

#: Z′Z is used exactly along this many of its principal directions, and elsewhere by its diagonal.
DIRECTIONS = 100
POWER_ITERATIONS = 4
#: With this share of its entries other than 0, X is multiplied as a dense matrix.
DENSE = 0.2
#: Beyond so many units, a node's shares have all but stopped responding. It counts as if it were
#: there in the mean and the curvature, which a long tail would otherwise decide.
FARTHEST = 6
#: The ridge's least precision. Where a covariate separates the blocks, only this keeps its effect
#: finite. It is weak: a priori, a binary covariate moves the log odds of two blocks by about ±3.
LEAST_RIDGE = 1 / 1.5**2


@dataclass(frozen=True, eq=False)
class Design:
    """The matrix Z. The mean is taken out on the way, so that sparse columns stay sparse."""

    X: sparse.csr_array  # (n, columns), each in a unit of its own.
    mean: Array
    modes: Array | None = None  # With two modes, the one that each column is about.

    @property
    def columns(self) -> int:
        return len(self.mean)

    def take(self, rows: Array) -> Self:
        return replace(self, X=self.X[rows])

    def clipped(self) -> Self:
        X = self.X.copy()
        X.data = X.data.clip(-FARTHEST, FARTHEST)
        return replace(self, X=X)

    def centred(self, mode_sizes: Array) -> Self:
        sizes = mode_sizes[0 if self.modes is None else self.modes]
        return replace(self, mean=self.clipped().X.sum(axis=0) / sizes)

    def columns_of(self, mode: Mode) -> Array:
        every = np.arange(self.columns)
        return every if self.modes is None else every[self.modes == mode.index]

    def part(self, mode: Mode) -> "Design":
        """One mode's own rows and columns."""
        if self.modes is None:
            return self
        columns = self.columns_of(mode)
        return Design(self.X[mode.rows][:, columns], self.mean[columns])

    @cached_property
    def _products(self) -> tuple[Any, Any]:
        """X and its transpose, in whichever form multiplies faster."""
        X = self.X.toarray() if self.X.nnz > DENSE * self.X.shape[0] * self.columns else self.X
        return X, X.T

    def times(self, beta: Array) -> Array:
        """Z β."""
        product = self._products[0] @ beta
        product -= self.mean @ beta
        return product

    def transpose_times(self, R: Array) -> Array:
        """Z′ R."""
        return self._products[1] @ R - np.outer(self.mean, np.ones(len(R)) @ R)

    def shares(self, alpha: Array, beta: Array) -> Array:
        """Each node's expected membership, given its covariates alone."""
        return softmax(self.times(beta) + np.log(alpha))

    @cached_property
    def squares(self) -> Array:
        """The diagonal of Z′Z."""
        X = self.clipped().X
        return np.maximum((X * X).sum(axis=0) - X.shape[0] * self.mean**2, 0)

    @cached_property
    def spectrum(self) -> tuple[Array, Array, Array]:
        """Z′Z as about Q diag(values) Q′ + diag(rest). Returns Q, the values and the rest."""
        Q, Z = np.eye(min(self.columns, DIRECTIONS)), self.clipped()
        if self.columns > DIRECTIONS:
            Q = np.random.default_rng(0).standard_normal((self.columns, DIRECTIONS))
            for _ in range(POWER_ITERATIONS):
                Q = np.linalg.qr(Z.transpose_times(Z.times(Q)))[0]
        scores = Z.times(Q)
        values, rotation = np.linalg.eigh(scores.T @ scores)
        Q, values = Q @ rotation, np.maximum(values, 0)
        return Q, values, np.maximum(self.squares - Q**2 @ values, 0) * (self.columns > DIRECTIONS)


class Curvature:
    """Minus the Hessian of β's log posterior, roughly: weight_g Z′Z + ridge, for each block g.

    Its inverse is A A′. A has a column for each principal direction and for each covariate.
    """

    def __init__(self, design: Design, weights: Array, ridge: float) -> None:
        self.design, (self.Q, values, rest) = design, design.spectrum
        self._information = np.outer(np.concatenate([values, rest]), weights)
        self._variances, self._ridge = 1 / (self._information + ridge), ridge

    def spread(self, z: Array) -> Array:
        """A z."""
        along, others = np.split(np.sqrt(self._variances) * z, [self.Q.shape[1]])
        return others + self.Q @ (along - self.Q.T @ others)

    def gather(self, gradient: Array) -> Array:
        """A′ gradient."""
        along = self.Q.T @ gradient
        return np.sqrt(self._variances) * np.vstack([along, gradient - self.Q @ along])

    def variances(self, squared_scores: Array) -> Array:
        """The variance of each node's z_p β_g, given the squares of Z Q."""
        along, others = np.split(self._variances, [self.Q.shape[1]])
        found, design = squared_scores @ along, self.design
        if design.columns > DIRECTIONS:
            unexplained = design.spectrum[2] / np.maximum(design.squares, 1e-300)
            found += (design.X * design.X) @ (others * (unexplained * (1 - design.mean))[:, None])
        return found

    def degrees_of_freedom(self) -> float:
        """How many of the effects the data decide, rather than the ridge."""
        return self._over_contrasts(self._information * self._variances)

    def log_occam_factor(self) -> float:
        """The log of the prior's volume over the posterior's."""
        return self._over_contrasts(np.log1p(self._information / self._ridge)) / 2

    @staticmethod
    def _over_contrasts(by_block: Array) -> float:
        """A sum over the blocks, less one of them, because only differences between them show."""
        return float(by_block.sum() * (1 - 1 / by_block.shape[1]))


def ridge_prior(design: Design, k: int) -> tuple[float, float]:
    """The ridge's Gamma prior, as a count of pseudo-effects and the sum of their squares.

    It is one more covariate, of a size at which all together would move a log share by about 1.
    So a few covariates are hardly shrunk, and thousands of useless ones are shrunk to nothing.
    """
    return k - 1, (k - 1) / max(design.squares.sum() / design.X.shape[0], 1e-12)


def softmax(logits: Array) -> Array:
    """By rows, in place."""
    np.exp(logits.clip(-80, 80, out=logits), out=logits)
    logits /= (logits @ np.ones(logits.shape[1], logits.dtype))[:, None]
    return logits

"""What the user asked for, checked, and what an engine hands back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from nx_mmsb._inference.families import Family
from nx_mmsb._types import Array

Method = Literal["sparse", "nested", "naive"]


@dataclass(frozen=True, eq=False)
class BlockRule:
    """The constraints on one relation's B and ρ."""

    form: Literal["full", "assortative", "identity", "fixed"] = "full"
    B: Array | None = None  # Given when the form is "fixed".
    rho: float | None = None  # None: learned.


@dataclass(frozen=True, eq=False)
class Settings:
    """The model to fit and the effort to spend."""

    k: int
    rules: tuple[BlockRule, ...]
    method: Method = "sparse"
    alpha: Array | None = None  # (k,); None: learned.
    degree_correction: bool | None = None  # None: decided from the degrees.
    prior: Array | None = None  # (n, k) pseudo-counts, added to α.
    init: Array | None = None  # (n, k) memberships; a row of zeros is not known.
    neighbour: Array | None = None  # Memberships of a fit with another k, as one more start.
    propensities: Array | None = None  # (relations, 2, n) held still; NaN: learned.
    placing: bool = False  # Only new nodes are fitted: keep the rest, and any variance, as given.
    n_init: int | None = None
    effort: float = 1.0
    max_iter: int = 500
    tol: float | None = None

    @property
    def orders_blocks(self) -> bool:
        """Whether the user's options tell the blocks apart, and so give them an order."""
        return (
            self.prior is not None
            or self.init is not None
            or (self.alpha is not None and bool(np.ptp(self.alpha) > 0))
            or any(rule.form == "fixed" for rule in self.rules)
        )

    def with_k(self, k: int) -> Self:
        """The same model with at least as many blocks."""
        if k == self.k:
            return self
        alpha = None if self.alpha is None else np.full(k, self.alpha[0])
        prior = None if self.prior is None else np.pad(self.prior, [(0, 0), (0, k - self.k)])
        return replace(self, k=k, alpha=alpha, prior=prior)

    def renumbered(self, position: Array) -> Self:
        """The same settings with node p called position[p]."""
        order = np.argsort(position)
        return replace(
            self,
            prior=None if self.prior is None else self.prior[order],
            init=None if self.init is None else self.init[order],
            propensities=None if self.propensities is None else self.propensities[..., order],
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted model. The mean of p→q is θ_out[p] θ_in[q] π_p′ rates π_q."""

    method: Method
    gamma: Array  # (n, k)
    alpha: Array  # (k,)
    rates: Array  # (relations, k, k): (1 − ρ) B
    families: tuple[Family, ...]
    propensities: Array | None  # (relations, 2, n): θ_out and θ_in; None in the plain model.
    trace: Array
    converged: bool
    merit: float = 0.0  # Ranks the runs of one model against each other.

    @cached_property
    def memberships(self) -> Array:
        return self.gamma / self.gamma.sum(axis=1, keepdims=True)

    def renumbered(self, position: Array) -> Self:
        """The same estimate with node p called position[p]."""
        order = np.argsort(position)
        theta = None if self.propensities is None else self.propensities[..., order]
        return replace(self, gamma=self.gamma[order], propensities=theta)

    def largest_first(self) -> Self:
        order = np.argsort(-self.memberships.sum(axis=0), kind="stable")
        rates = self.rates[:, order][:, :, order]
        return replace(self, gamma=self.gamma[:, order], alpha=self.alpha[order], rates=rates)

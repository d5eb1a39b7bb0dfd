"""What the user asked for, checked, and what an engine hands back."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from nx_mmsb._model.families import Family
from nx_mmsb._types import Array

Method = Literal["sparse", "nested", "naive"]

#: A smaller difference in log evidence than this does not tell two fits apart. It is a Bayes factor
#: of 150, and about as large as the approximation's own error on a small graph.
NOTABLE = 5.0
#: Runs whose memberships are closer than this, in mean total variation, found the same solution.
SAME_SOLUTION = 0.02
#: A block is empty if its memberships add up to less than this.
EMPTY = 0.5
#: A learned α stops at this mean, where memberships are all but equal.
MOST_ALPHA = 10.0


@dataclass(frozen=True, eq=False)
class BlockRule:
    """The constraints on one relation's B and ρ."""

    form: Literal["full", "assortative", "identity", "fixed"] = "full"
    B: Array | None = None  # Given when the form is "fixed".
    rho: float | None = None  # None: learned.

    @property
    def is_learned(self) -> bool:
        return self.form in ("full", "assortative")

    def free_parameters(self, k: int, directed: bool) -> int:
        """How many numbers in B and ρ are learned."""
        if self.form == "full":
            return k * k if directed else k * (k + 1) // 2
        return k + (k > 1) if self.form == "assortative" else int(self.rho is None)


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
    frozen: Array | None = None  # (n,): the nodes that stay at `init`. Any variance stays too.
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
            frozen=None if self.frozen is None else self.frozen[order],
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
    alpha_learned: bool = True
    #: Whether the sparse engine had to do without messages, and so is less accurate.
    coarse: bool = False
    #: About log p(ties | k), or the paper's bound on it. It ranks the runs of one model.
    evidence: float = np.nan
    #: (n,): a factor on each node's rate of ties, below 1 if it was set aside. None if none was.
    activity: Array | None = None
    #: By relation, the effective number of rates that the sparse engine learned.
    free_rates: tuple[float, ...] = ()
    #: How far the sparse engine's evidence is above that of one block; NaN if not known.
    support: float = np.nan
    #: (other runs, 2): how far each one's memberships are from these, and its evidence below.
    rivals: Array = field(default_factory=lambda: np.empty((0, 2)))

    @cached_property
    def memberships(self) -> Array:
        return self.gamma / self.gamma.sum(axis=1, keepdims=True)

    @cached_property
    def node_factors(self) -> Array | None:
        """θ times the activity, shaped like θ; None if every factor is 1."""
        if self.activity is None:
            return self.propensities
        ones = np.ones((len(self.rates), 2, 1))
        return self.activity * (ones if self.propensities is None else self.propensities)

    def renumbered(self, position: Array) -> Self:
        """The same estimate with node p called position[p]."""
        order = np.argsort(position)
        theta = None if self.propensities is None else self.propensities[..., order]
        activity = None if self.activity is None else self.activity[order]
        return replace(self, gamma=self.gamma[order], propensities=theta, activity=activity)

    def largest_first(self) -> Self:
        order = np.argsort(-self.memberships.sum(axis=0), kind="stable")
        rates = self.rates[:, order][:, :, order]
        return replace(self, gamma=self.gamma[:, order], alpha=self.alpha[order], rates=rates)

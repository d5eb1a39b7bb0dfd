"""What the user asked for, checked: the model, the effort to spend, and where to start."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from nx_mmsb._model.data.modes import Shape, width
from nx_mmsb._types import Array

if TYPE_CHECKING:
    from nx_mmsb._model.estimate import Estimate


@dataclass(frozen=True)
class Method:
    name: str
    #: The paper's methods visit every pair. That serves any family, but rules out whatever needs
    #: ties to be rare events: degree correction, the evidence, and holding out ties alone.
    visits_every_pair: bool
    #: Whether every pair's roles are kept from sweep to sweep, or else solved afresh.
    keeps_roles: bool
    #: By default it makes at most so many runs, and so many if each would take a second.
    most_runs: int
    runs_at_a_second: float


SPARSE = Method("sparse", False, False, most_runs=24, runs_at_a_second=8)
NESTED = Method("nested", True, False, most_runs=4, runs_at_a_second=11)
NAIVE = Method("naive", True, True, most_runs=4, runs_at_a_second=11)
METHODS = {method.name: method for method in (SPARSE, NESTED, NAIVE)}


@dataclass(frozen=True, eq=False)
class BlockRule:
    """The constraints on one relation's B and ρ."""

    form: Literal["full", "assortative", "identity", "fixed"] = "full"
    B: Array | None = None  # Given when the form is "fixed".
    rho: float | None = None  # None: learned.

    @property
    def is_learned(self) -> bool:
        return self.form in ("full", "assortative")

    @property
    def has_free_level(self) -> bool:
        """Whether all the rates can be scaled together."""
        return self.is_learned or self.rho is None

    def free_parameters(self, k: Shape, directed: bool) -> int:
        """How many numbers in B and ρ are learned."""
        if isinstance(k, tuple):
            return k[0] * k[1] if self.is_learned else int(self.rho is None)
        if self.form == "full":
            return k * k if directed else k * (k + 1) // 2
        return k + (k > 1) if self.form == "assortative" else int(self.rho is None)


@dataclass(frozen=True)
class Effort:
    """How hard to try. The first fields are options of `fit`, where `search` is called `effort`."""

    n_init: int | None = None
    search: float = 1.0
    max_iter: int = 500
    tol: float | None = None
    #: The sweeps after which a run stops to be compared. None: it is repaired, and converges.
    sweeps: int | None = None
    margin: float = 0.0  # The evidence that a repair must gain, or else it may be chance.


@dataclass(frozen=True, eq=False)
class Start:
    """What a run is given in place of a fresh start."""

    memberships: Array | None = None  # (n, k), where a row of zeros is not known.
    hint: "Estimate | None" = None  # A fit of one mode with another k, to move from.
    kinds: tuple[str, ...] = ()  # The kinds of start to try, or else all that suit.
    guess: Array | None = None  # Another model's memberships, or an average.
    earlier: "Estimate | None" = None  # The estimate to go on from.
    frozen: Array | None = None  # (n,): the nodes that keep their memberships. So does a variance.
    propensities: Array | None = None  # (relations, 2, n): θ to keep; NaN where it is learned.
    pair_effects: Array | None = None  # (relations, terms): η to keep.

    @property
    def moving(self) -> Array | slice:
        """Selects the rows of the nodes that are not frozen."""
        return slice(None) if self.frozen is None else ~self.frozen


@dataclass(frozen=True, eq=False)
class Settings:
    """The model to fit, and how to go about it."""

    shape: Shape
    rules: tuple[BlockRule, ...]
    method: Method = SPARSE
    alpha: Array | None = None  # (k,); None: learned.
    degree_correction: bool | None = None  # None: decided from the degrees.
    prior: Array | None = None  # (n, k) pseudo-counts, added to α.
    effort: Effort = field(default_factory=Effort)
    start: Start = field(default_factory=Start)
    persistence: float | None = None  # Over time, the chance of keeping one's π. None: learned.

    @property
    def k(self) -> int:
        """The columns of the memberships."""
        return width(self.shape)

    @property
    def orders_blocks(self) -> bool:
        """Whether the user's options tell the blocks apart, and so give them an order."""
        return (
            self.prior is not None
            or self.start.memberships is not None
            or (self.alpha is not None and bool(np.ptp(self.alpha) > 0))
            or any(rule.form == "fixed" for rule in self.rules)
        )

    def with_k(self, shape: Shape) -> Self:
        """The same model with at least as many blocks."""
        if (k := width(shape)) == self.k:
            return self if shape == self.shape else replace(self, shape=shape)
        alpha = None if self.alpha is None else np.full(k, self.alpha[0])
        prior = None if self.prior is None else np.pad(self.prior, [(0, 0), (0, k - self.k)])
        return replace(self, shape=shape, alpha=alpha, prior=prior)

    def with_effort(self, **changes: Any) -> Self:
        return replace(self, effort=replace(self.effort, **changes))

    def starting(self, **changes: Any) -> Self:
        """The same settings with some fields of `start` changed."""
        return replace(self, start=replace(self.start, **changes))

    def renumbered(self, position: Array) -> Self:
        """The same settings with node p called position[p]."""
        order, start = np.argsort(position), self.start

        def moved(array: Array | None, axis: int = 0) -> Array | None:
            return None if array is None else array.take(order, axis)

        start = replace(
            start,
            memberships=moved(start.memberships),
            frozen=moved(start.frozen),
            propensities=moved(start.propensities, -1),
        )
        return replace(self, prior=moved(self.prior), start=start)

"""When a fit has stopped moving, and how to get there sooner."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nx_mmsb._types import Array

TOLERANCE = 0.005
#: By default the tolerance is this share of the memberships' posterior spread, if that is more.
SHARE_OF_SD = 0.12
#: Movement is measured over this many sweeps. By default the first windows are shorter: this share
#: of the sweeps so far.
WINDOW, GROWTH = 5, 0.15
#: α is the least certain estimate, so its relative change may be this many times the tolerance.
ALPHA_SLACK = 10
#: Where every node is pure, α falls for ever. Below this total, changes are relative to this.
SMALL_ALPHA = 0.1
#: A movement that hardly slows is taken to go on for this many sweeps: by default, and with `tol`.
HORIZONS = 8, 100


class Point(NamedTuple):
    """The estimates after a sweep, in arrays that will not change."""

    memberships: Array
    rates: Array
    alpha: Array
    others: Array = np.empty(0)  # Each on the scale of a share or a logarithm.
    pairs: Array | float = 1.0  # How much each rate counts.
    posterior_sd: float = 0.0  # Of a node's membership, in total variation.
    standard_errors: tuple[float, float] = (0.0, 0.0)  # Of B and of α, relatively.


class Progress:
    """Watches memberships, B and α, and estimates how far they still have to go.

    An objective cannot tell. "Mixed nodes with a sharp B" and "pure nodes with a soft B" predict
    nearly the same ties, so it is all but flat while the estimates travel from one to the other.
    """

    def __init__(self, tol: float | None, done: int = 0) -> None:
        """`done` counts the sweeps of an earlier part of the same run."""
        self._tol, self._done, self._sweeps, self._checked = tol, done, 0, 0
        self._still: list[int] = []
        self._earlier: Point | None = None
        self._movement, self._is_strict = np.inf, False
        self._record: list[tuple[float, ...]] = []

    @property
    def movements(self) -> Array:
        """As `Estimate` keeps them."""
        return np.reshape(self._record, (-1, 6))

    def has_converged(self, point: Callable[[], Point]) -> bool:
        """Call after every sweep. True once two windows running, and four sweeps, were still."""
        self._sweeps += 1
        window = self._sweeps - self._checked
        least = WINDOW if self._is_strict else min(self._checked * GROWTH, WINDOW)
        if self._earlier and window < least:
            return False
        earlier, now = self._earlier, point()
        self._earlier, self._checked = now, self._sweeps
        self._is_strict = self._tol is not None or not now.posterior_sd
        if earlier is None:
            return False
        parts = np.array(
            [
                abs(now.memberships - earlier.memberships).sum(dtype=float) / 2,
                max(map(_relative_change, now.rates * now.pairs, earlier.rates * now.pairs)),
                np.abs(now.alpha - earlier.alpha).sum() / max(now.alpha.sum(), SMALL_ALPHA),
            ]
        ) / [now.memberships.shape[0], 1, ALPHA_SLACK]
        parts[1] = np.abs(now.others - earlier.others).max(initial=parts[1])
        tolerance = self._tol
        if tolerance is None:
            tolerance = max(TOLERANCE, SHARE_OF_SD * now.posterior_sd)
            by_chance = np.divide(now.standard_errors, [1, ALPHA_SLACK]) * 2
            parts[1:] *= tolerance / np.maximum(tolerance, by_chance)
        before, self._movement = self._movement, parts.max() / window
        # Aitken's rule: the sum of a geometric series that slows as the last two windows did.
        slowing = 1 - self._movement / before if before > 0 else 1
        remaining = parts.max() / max(slowing, window / HORIZONS[self._is_strict])
        self._record.append((self._done + self._sweeps, *parts, remaining, tolerance))
        self._still = [*self._still, window] if remaining < tolerance else []
        return len(self._still) >= 2 and sum(self._still) >= 4


def _relative_change(new: Array, old: Array) -> float:
    return float(np.abs(new - old).sum() / max(np.abs(new).sum(), 1e-300))


class Damping:
    """How far each node steps toward its new beliefs. Between like blocks, it overshoots."""

    LEAST, MOST = 0.25, 0.85

    def __init__(self, n: int) -> None:
        self.steps = np.full(n, self.MOST)
        self._move: Array | None = None

    def adapt(self, move: Array, by_node: Callable[[Array], Array]) -> None:
        """A step is halved when a move takes back a third of the last, and slowly recovers."""
        last, self._move = self._move, move
        if last is not None:
            overshot = by_node((3 * move + last) * last) < 0
            self.steps = np.clip(self.steps * np.where(overshot, 0.5, 1.1), self.LEAST, self.MOST)

    def forget(self) -> None:
        """The next move cannot be compared with the last."""
        self._move = None


class Momentum:
    """Nesterov's acceleration of an iteration x → F(x), restarted whenever it overshoots.

    Where plain EM needs T sweeps to cross a flat ridge, this needs about √T. The fixed points
    are the same.
    """

    #: The messages lag a few sweeps behind, so more momentum than this would ring.
    MOST = 0.9

    def __init__(self) -> None:
        self._previous: Array | None = None
        self._run = 0

    def next_point(self, tried: Array, result: Array, weights: Array) -> Array:
        """Where to go next, given result = F(tried). `weights` says how much each entry matters."""
        previous, self._previous = self._previous, result
        if previous is None:
            return result
        velocity = result - previous
        self._run = self._run + 1 if (weights * (result - tried)) @ velocity > 0 else 0
        return result + min(self._run / (self._run + 3), self.MOST) * velocity

"""When a fit has stopped moving, and how to get there sooner."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nx_mmsb._types import Array

TOLERANCE = 0.005
#: Movement is measured over this many sweeps.
WINDOW = 5
#: α is the least certain estimate, so its relative change may be this many times the tolerance.
ALPHA_SLACK = 10
#: Where every node is pure, α falls for ever. Below this total, changes are relative to this.
SMALL_ALPHA = 0.1
#: A movement that hardly slows is taken to go on for this many windows.
HORIZON = 20
#: After a window that ends within this share of the tolerance, the next has only so many sweeps.
CLEARLY, SHORT_WINDOW = 0.1, 2
NONE = np.empty(0)


class Progress:
    """Watches memberships, B and α, and estimates how far they still have to go.

    An objective cannot tell. "Mixed nodes with a sharp B" and "pure nodes with a soft B" predict
    nearly the same ties, so it is all but flat while the estimates travel from one to the other.
    """

    def __init__(self, tol: float | None) -> None:
        self.tolerance = TOLERANCE if tol is None else tol
        self._sweeps = self._still = 0
        self._checked, self._window = 1 - WINDOW, WINDOW  # So the first sweep is checked.
        self._earlier: tuple[Array, Array, Array, Array] | None = None
        self._movement = np.inf
        self._record: list[tuple[float, ...]] = []

    @property
    def movements(self) -> Array:
        """As `Estimate` keeps them."""
        return np.reshape(self._record, (-1, 6))

    def has_converged(
        self, memberships: Callable[[], Any], rates: Array, alpha: Array, others: Array = NONE
    ) -> bool:
        """Call after every sweep. True once two windows running end within the tolerance.

        `others` has any other estimates, each on the scale of a share or a logarithm.
        """
        self._sweeps += 1
        if self._sweeps < self._checked + self._window:
            return False
        self._checked = self._sweeps
        m = memberships()  # An array, perhaps a sparse one, that will not change.
        earlier, self._earlier = self._earlier, (m, rates.copy(), alpha, others)
        if earlier is None:
            return False
        parts: tuple[float, ...] = (
            abs(m - earlier[0]).sum(dtype=float) / 2 / m.shape[0],
            max(
                *map(_relative_change, rates, earlier[1]),
                np.abs(others - earlier[3]).max(initial=0),
            ),
            np.abs(alpha - earlier[2]).sum() / max(alpha.sum(), SMALL_ALPHA) / ALPHA_SLACK,
        )
        parts = tuple(part * WINDOW / self._window for part in parts)
        before, self._movement = self._movement, max(parts)
        # The sum of a geometric series that slows as the last two windows did.
        slowing = 1 - self._movement / before if before > 0 else 1
        remaining = self._movement / max(slowing, 1 / HORIZON)
        self._record.append((self._sweeps, *parts, remaining, self.tolerance))
        self._still = self._still + 1 if remaining < self.tolerance else 0
        self._window = SHORT_WINDOW if remaining < CLEARLY * self.tolerance else WINDOW
        return self._still >= 2


def _relative_change(new: Array, old: Array) -> float:
    return float(np.abs(new - old).sum() / max(np.abs(new).sum(), 1e-300))


class Damping:
    """How far to step, when all nodes move at once and can overshoot together."""

    LEAST, SHRINKAGE = 0.1, 0.85

    def __init__(self, first: float = 0.8) -> None:
        self._step = first
        self._point: Array | None = None
        self._move: Array | None = None

    def next_step(self, point: Array) -> float:
        """The step shrinks whenever a move takes back over half of the one before."""
        last, move = self._move, None if self._point is None else (point - self._point).ravel()
        if move is not None and last is not None and move @ last < -(last @ last) / 2:
            self._step = max(self._step * self.SHRINKAGE, self.LEAST)
        self._point, self._move = point, move
        return self._step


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

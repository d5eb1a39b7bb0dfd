"""MAP-EM: O(k) a tie and no state for ties. The workhorse of the search.

The two roles of a tie p→q have the joint distribution φ_gh ∝ m_pg B_gh m_qh.
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from nx_mmsb._compute.sides import Side, pass_chunks
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._kernels import multiply, place, sum_partners, widened
from nx_mmsb._model import modes
from nx_mmsb._model.data.modes import Mode, Shape
from nx_mmsb._model.parameters.families import FLOOR
from nx_mmsb._types import Array

#: Directions in which the memberships vary less than this, relatively, say nothing about B.
LEAST_SINGULAR = 1e-3


class State(Parameters):
    wide: Array  # The memberships, padded as the kernels want them.
    counts: Array  # (n, k): in how many of its ties each node is expected to play each role.
    partners: Sequence[Array]  # By side, and wide: Σ w_pq θ_p θ_q m_q over a node's observed pairs.

    def __init__(self, start: Parameters, memberships: Array, shape: Shape | None = None) -> None:
        """A `start` without rates gets them from the ties between these memberships."""
        vars(self).update(vars(start))
        self.isolated = np.flatnonzero(self.network.isolated)
        self.chunks = pass_chunks([side.ties.indptr for side in self.sides], self.k)
        self._set_memberships(memberships, shape or self.shape)
        if not self.rates:
            sent = (s.ties.times(self.wide, self.threads) for s in self.sides if not s.incoming)
            self.update_rates([self.between(self.wide, reached) for reached in sent])

    @property
    def m(self) -> Array:
        return self.wide[:, : self.k]

    def between(self, left: Array, right: Array) -> Array:
        """left′ right, for wide arrays."""
        return (left.T @ right)[: self.k, : self.k].astype(float)

    def regrouped(self, mode: Mode, memberships: Array, heirs: Array) -> Self:
        """A state in which a mode has other blocks, perhaps more or fewer.

        heirs[g, h] is the share of the old block g's ties that goes to the new block h.
        """
        parts = [memberships if x.index == mode.index else x.of(self.m) for x in self.modes]
        state, widths = copy.copy(self), [part.shape[1] for part in parts]
        shape = widths[0] if mode.index is None else (widths[0], widths[1])
        state._set_memberships(modes.joined(self.modes, parts), shape)
        ties = modes.cropped(np.array(self.ties), self.shape)
        ties = heirs.T @ ties if mode.acts_on(incoming=False) else ties
        ties = ties @ heirs if mode.acts_on(incoming=True) else ties
        state.update_rates(modes.padded(ties))
        return state

    def _set_memberships(self, m: Array, shape: Shape) -> None:
        self.set_shape(m.shape[1] if len(self.modes) == 1 else shape)
        if len(self.modes) > 1:
            m = modes.joined(self.modes, [mode.of(m) for mode in self.modes]) + modes.SPARE
            m /= m.sum(axis=1, keepdims=True)
        self.wide = widened(m)
        self.counts = self.m * self.network.degrees[:, None].astype(np.float32)

    def deconvolve_rates(self) -> None:
        """Re-estimate the first rates by least squares.

        Counting the ties between mixed nodes gives (M′M) B (M′M), which is far flatter than B.
        From there the finish could lose a faint block before B had recovered.
        """
        ties = []
        for s, side in ((s, side) for s, side in enumerate(self.sides) if not side.incoming):
            grams = (self.m.T @ (self.m * self.theta[end, :, None]) for end in (s, side.opposite))
            left, right = (np.linalg.pinv(gram.astype(float), LEAST_SINGULAR) for gram in grams)
            counts = np.maximum(left @ self.ties[side.j] @ right, 0) * self.pairs[side.j]
            ties.append(counts * self.ties[side.j].sum() / max(counts.sum(), FLOOR))
        self.update_rates(ties)

    def update_rates(self, ties: Sequence[Array]) -> None:
        """The M step, from the expected ties between roles."""
        spread = self.threads.map if len(self.chunks) > 1 else map
        self.partners, pairs = (), self.observed_pairs()  # The old partners make room.

        def partners_on(s: int) -> Array:
            totals = np.zeros((pairs.n_totals, self.wide.shape[1]))
            sum_partners(pairs, s, self.wide, totals, out := np.zeros_like(self.wide))
            return out

        self.partners = list(spread(partners_on, range(len(self.sides))))
        sent = (x for x, side in zip(self.partners, self.sides, strict=True) if not side.incoming)
        self.estimate_rates(ties, [self.between(self.wide, partners) for partners in sent])


def sweep(state: State, alpha: Array) -> None:
    """One E step and one M step."""
    old, prior = state.wide, widened(state.prior(alpha))
    counts, new = np.empty_like(old), np.empty_like(old)
    tables = [widened(state.rates_of(side), tall=True) for side in state.sides]
    scratch = [np.empty_like(side.ties.data) for side in state.sides]
    by_side = list(zip(state.sides, tables, state.partners, scratch, strict=True))

    def update(rows: slice) -> Array:
        """Fill in the rows' counts and memberships. Returns their part of Σ R φ / B."""
        own, between = old[rows], []
        pull, exposure = np.zeros((2, *own.shape), np.float32)
        for side, B, partners, ratios in by_side:
            ties, reached = side.ties, own @ B  # It becomes Σ_q R m_q / (m_p′ B m_q).
            multiply(ties.pattern, ties.data, rows.start, old, reached, ratios)
            pull += reached @ B.T
            exposure += partners[rows] @ B.T
            if not side.incoming:
                between.append(state.between(own, reached))
        np.multiply(own, pull, out=counts[rows])
        np.add(counts[rows], prior[rows] if len(prior) > 1 else prior, out=new[rows])
        place(exposure, new[rows])
        return np.array(between)

    between = sum(state.threads.map(update, state.chunks))
    if len(state.isolated):  # Or else the nodes without ties would claim a block.
        alone = np.broadcast_to(prior, old.shape)[state.isolated]
        new[state.isolated] = alone / alone.sum(axis=1, keepdims=True)
    by_side.clear()  # The old partners make room.
    state.wide, state.counts = new, counts[:, : state.k]
    if state.adapts_propensities:
        state.adapt_propensities(state.m)
    state.update_rates(list(np.array(state.rates) * between))
    state.threads.swept()


def tie_ratios(state: State, side: Side) -> Array:
    """R(p, q) / (m_p′ B m_q) for each tie of the side."""
    ties = side.ties
    B = widened(state.rates_of(side), tall=True)
    out = np.empty_like(side.ties.data)

    def fill(rows: slice) -> None:
        multiply(ties.pattern, ties.data, rows.start, state.wide, state.wide[rows] @ B, out)

    state.threads.each(fill, ties.chunks(len(B)))
    return out


def objective(state: State, alpha: Array) -> float:
    """The quasi-log-likelihood plus Σ α log m, whose stationary points `sweep` seeks."""
    total = (state.prior(alpha) * np.log(state.m)).sum(dtype=float)
    total += state.multiplier_terms() - state.expected_ties()
    for side in state.sides:
        if not side.incoming:
            values = side.ties.data
            log_rates = np.log(values / tie_ratios(state, side))
            total += (values * log_rates).sum(dtype=float) / side.relation.ends
    return float(total)


def squared_roles(state: State) -> Array:
    """Σ φ² over each node's ties, a count above 1 being that many ties."""
    squares = np.zeros_like(state.m)
    for side in state.sides:
        pull = state.m @ state.rates_of(side).T
        scale = pull.max()  # Keeps the squares within float32.
        weights = (tie_ratios(state, side) * scale) ** 2 / np.maximum(side.ties.data, 1)
        squares += side.ties.times((pull / scale) ** 2, state.threads, weights)
    return squares * state.m**2

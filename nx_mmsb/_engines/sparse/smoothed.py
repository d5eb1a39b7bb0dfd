"""Smoothed EM: O(k) a tie and no state for ties. The workhorse of the search.

The two roles of a tie p→q have the joint distribution φ_gh ∝ m_pg B_gh m_qh.
"""

import numpy as np

from nx_mmsb._compute import products as kernels
from nx_mmsb._compute.sides import Side
from nx_mmsb._engines.sparse.state import State
from nx_mmsb._types import Array


def sweep(state: State, alpha: Array) -> None:
    """One E step and one M step."""
    counts = np.zeros_like(state.m)
    rates = [state.rates_of(side) for side in state.sides]
    scratch = [np.empty_like(side.ties.data) for side in state.sides]

    def expect_roles(rows: slice) -> Array:
        """Fill in the rows' counts, and return their share of each relation's Σ R φ / B."""
        own, between = state.m[rows], []
        for side, B, ratio in zip(state.sides, rates, scratch, strict=True):
            ties = side.ties.pointers(rows), side.ties.indices, side.ties.data
            partners = kernels.expect_roles(*ties, own, state.m, B, ratio, counts[rows])
            if not side.incoming:
                between.append(own.T @ partners)
        return np.array(between, dtype=float)

    between = sum(state.threads.map(expect_roles, state.chunks))
    state.update(counts, list(np.array(state.rates) * between), alpha)


def tie_ratios(state: State, side: Side) -> Array:
    """R(p, q) / (m_p′ B m_q) for each tie of the side."""
    ties, rates, out = side.ties, state.rates_of(side), np.empty_like(side.ties.data)

    def fill(rows: slice) -> None:
        left = state.m[rows] @ rates
        kernels.tie_ratio(ties.pointers(rows), ties.indices, ties.data, left, state.m, out)

    state.threads.each(fill, ties.chunks)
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

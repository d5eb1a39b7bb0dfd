"""Smoothed EM: O(k) a tie and no state for ties. The workhorse of the search.

The two roles of a tie p→q have the joint distribution φ_gh ∝ m_pg B_gh m_qh.
"""

import numpy as np

from nx_mmsb._compute.sides import Side
from nx_mmsb._engines.sparse.search.state import State
from nx_mmsb._kernels import multiply, place, widened
from nx_mmsb._types import Array


def sweep(state: State, alpha: Array) -> None:
    """One E step and one M step."""
    old, prior = state.wide, widened(state.prior(alpha))
    counts, new = np.empty_like(old), np.empty_like(old)
    tables = [widened(state.rates_of(side), tall=True) for side in state.sides]
    scratch = [np.empty_like(side.ties.data) for side in state.sides]

    def update(rows: slice) -> Array:
        """Fill in the rows' counts and memberships. Returns their part of Σ R φ / B."""
        own, between = old[rows], []
        pull, exposure = np.zeros((2, *own.shape), np.float32)
        for side, B, partners, ratios in zip(
            state.sides, tables, state.partners, scratch, strict=True
        ):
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

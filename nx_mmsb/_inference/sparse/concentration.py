"""The sparse engine's estimate of α, by the method of moments.

Maximising a variational objective misjudges α, because fractional role counts look more mixed
than whole ones. The chance that two *different* ties of a node use the same role has no such
bias, and for a Dirichlet with total α₀ and mean s it is (α₀ Σ s² + 1) / (α₀ + 1).
"""

import numpy as np

from nx_mmsb._inference.network import column_sums
from nx_mmsb._inference.sparse.state import State
from nx_mmsb._types import Array

#: The range of the mean α. Beyond it, memberships are all but pure or all but equal.
ALPHA_RANGE = (1e-3, 10.0)
MOST_TILT = 4


class Concentration:
    """Estimates α as one fit proceeds."""

    def __init__(self, state: State) -> None:
        self.state, network = state, state.network
        repeats = np.zeros(network.n)  # Pairs that are one tie, taken twice.
        for relation in network.relations:
            values = relation.values
            for ends in relation.ties[:2]:
                repeats += np.bincount(ends, values * np.minimum(values, 1), network.n)
        degrees = network.degrees
        self.unit = (repeats / np.maximum(degrees, 1e-300)).astype(np.float32)
        # In the plain model a node's degree depends on its membership, so it must not weigh.
        weights = (degrees**2 > 1.001 * repeats) * (
            degrees if state.settings.degree_correction else 1
        )
        self.weights = (weights / max(weights.sum(), 1e-300)).astype(np.float32)

    def estimate(self, squares: Array, alpha: Array) -> Array:
        """A new α, given each node's Σ φ². Without evidence, `alpha` stands."""
        counts, k = self.state.counts, len(alpha)
        if k == 1 or not self.weights.any():
            return alpha
        # Busy blocks make more than their share of ties; the tilt undoes that.
        # An idle block's few ties would count for too much, so the correction is capped.
        tilt = self.state.tilt
        tilt = np.minimum(tilt, MOST_TILT * tilt.min(axis=1, keepdims=True))
        worth = tilt / (np.einsum("pg,pg->p", counts, tilt)[:, None] + np.float32(1e-15))
        shares = counts * worth
        # Two ties' roles are correlated by the linear response described in `cavity`.
        together = counts * counts - squares
        together += (counts - squares) ** 2 / (squares + np.maximum(alpha, 1e-8).astype(np.float32))
        together *= worth
        pairs = 1 - self.unit * np.einsum("pg,pg->p", shares, worth)
        same = (
            self.weights @ np.einsum("pg,pg->p", together, worth) / max(self.weights @ pairs, 1e-12)
        )
        alike = ((self.weights @ shares) ** 2).sum()
        total = max(1 - float(same), 0) / max(float(same - alike), 1e-12)
        mean = 0.99 * column_sums(self.state.m) / len(counts) + 0.01 / k  # No prior vanishes.
        return np.clip(total / k, *ALPHA_RANGE) * k * mean

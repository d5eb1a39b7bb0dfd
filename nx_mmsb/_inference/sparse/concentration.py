"""The sparse engine's estimate of α, by the method of moments.

Maximising a variational objective misjudges α, because fractional role counts look more mixed
than whole ones. The chance that two *different* ties of a node use the same role has no such
bias, and for a Dirichlet with total α₀ and mean s it is (α₀ Σ s² + 1) / (α₀ + 1).
"""

import numpy as np

from nx_mmsb._inference.network import Network, column_sums
from nx_mmsb._types import Array

#: The range of the mean α. Beyond it, memberships are all but pure or all but equal.
ALPHA_RANGE = (1e-3, 10.0)


class Concentration:
    """Estimates α for one network, whose degrees fix each node's weight."""

    def __init__(self, network: Network) -> None:
        degrees, repeats = network.degrees, np.zeros(network.n)
        for relation in network.relations:
            values = relation.values
            for ends in relation.ties[:2]:
                repeats += np.bincount(ends, values * np.minimum(values, 1), network.n)
        pairs = degrees**2 - repeats  # Ordered pairs of different ties at each node.
        informative = pairs > 1e-3 * repeats
        # Each node counts in proportion to its ties.
        weights = np.where(informative, degrees, 0) / max(degrees[informative].sum(), 1e-30)
        self.weights = (weights / np.where(informative, pairs, 1)).astype(np.float32)

    def estimate(self, counts: Array, squares: Array, m: Array, alpha: Array) -> Array:
        """A new α from each node's Σ φ and Σ φ². Without evidence, `alpha` stands."""
        k = len(alpha)
        if k == 1 or not self.weights.any():
            return alpha
        used = column_sums(counts)
        used /= used.sum()
        alike = (used**2).sum()
        # Two ties' roles are correlated by the linear response described in `kernels.cavity`.
        together = counts * counts - squares
        together += (counts - squares) ** 2 / (squares + alpha.astype(np.float32))
        same = float((self.weights @ together).sum())
        total = max(1 - same, 0) / max(same - alike, 1e-12)
        share = 0.9 * column_sums(m) / len(m) + 0.1 / k  # No block's prior shrinks to nothing.
        return np.clip(total / k, *ALPHA_RANGE) * k * share

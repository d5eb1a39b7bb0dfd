"""The sparse engine's M step for α, by the method of moments.

Under a Dirichlet with total α₀ and mean s, two roles of one node differ with probability
Σ E π_g (1 − π_g) = (1 − Σ s²) α₀ / (α₀ + 1). The step equates that with its posterior mean.
"""

from nx_mmsb._model.estimate import MOST_ALPHA
from nx_mmsb._model.network import column_sums
from nx_mmsb._types import Array

#: A weak prior that keeps α from 0: this many more nodes in each block, and as many with α₀ = 1.
PSEUDO_NODES = 0.5


def estimate_alpha(m: Array, mixing: Array) -> Array:
    """α from the nodes' E π and E π (1 − π)."""
    n, k = m.shape
    mean = (column_sums(m) + PSEUDO_NODES) / (n + k * PSEUDO_NODES)
    return mean * estimate_total(mixing, 1 - mean @ mean)


def estimate_total(mixing: Array, variety: float) -> float:
    """α₀, where `variety` is the mean of 1 − Σ s² over the nodes."""
    n, k = mixing.shape
    mixed = (column_sums(mixing).sum() / max(variety, 1e-12) + PSEUDO_NODES / 2) / (
        n + PSEUDO_NODES
    )
    return mixed / max(1 - mixed, 1 / (k * MOST_ALPHA))

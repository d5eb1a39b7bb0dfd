"""The sparse engine's M step for α, by the method of moments.

Under a Dirichlet with total α₀ and mean s, two roles of one node differ with probability
Σ E π_g (1 − π_g) = (1 − Σ s²) α₀ / (α₀ + 1). The step equates that with its posterior mean.
"""

from nx_mmsb._model.estimate import MOST_ALPHA
from nx_mmsb._types import Array

#: Each block has this many more nodes, which keeps its α from 0.
PSEUDO_NODES = 0.5
#: On a small graph α₀ has a flat, skewed posterior, whose peak would make every node pure. So many
#: more wholly mixed nodes, and a pure one, bring the step to about its mean.
MIXED_NODES = 1.7


def estimate_alpha(sizes: Array, mixing: Array) -> Array:
    """α from the nodes' Σ E π, and each one's Σ E π (1 − π)."""
    mean = (sizes + PSEUDO_NODES) / (sizes + PSEUDO_NODES).sum()
    return mean * estimate_total(mixing, 1 - mean @ mean, len(mean))


def estimate_total(mixing: Array, variety: float, k: int) -> float:
    """α₀, where `variety` is the mean of 1 − Σ s² over the nodes."""
    more = min(MIXED_NODES, len(mixing) / 10)  # They must not outweigh the real ones.
    mixed = (mixing.sum() / max(variety, 1e-12) + more) / (len(mixing) + more + 1)
    return mixed / max(1 - mixed, 1 / (k * MOST_ALPHA))

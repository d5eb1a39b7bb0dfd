"""The yardstick for recovery: a Gibbs sampler that is told the true B and α.

It starts at the true memberships, and shares no code with the package. Like the sparse engine on
a sparse graph, it treats ties as Poisson counts.
"""

import numpy as np
from measures import Array

SWEEPS, WARM_UP = 1000, 200


def informed_means(edges: Array, true: Array, B: Array, alpha: Array, directed: bool) -> Array:
    rng, (n, k), (p, q) = np.random.default_rng(0), true.shape, edges.T
    pi, total = np.maximum(true, 1e-100), np.zeros_like(true)

    def choose(weights: Array) -> Array:
        below = weights.cumsum(axis=1)
        return (below[:, :-1] < rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1)

    for sweep in range(SWEEPS):
        senders = choose(pi[p] * (pi @ B.T)[q])
        receivers = choose(B[senders] * pi[q])
        roles = np.bincount(np.r_[p * k + senders, q * k + receivers], minlength=n * k)
        exposure = (pi.sum(axis=0) - pi) @ (B + B.T if directed else B)
        spare = rng.poisson((exposure.max(axis=1, keepdims=True) - exposure) * pi)
        pi = rng.gamma(alpha + roles.reshape(n, k) + spare) + 1e-100
        pi /= pi.sum(axis=1, keepdims=True)
        total += pi * (sweep >= WARM_UP)
    return total / (SWEEPS - WARM_UP)

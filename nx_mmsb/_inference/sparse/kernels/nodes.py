"""The update of each node's propensities and membership."""

import numpy as np

from nx_mmsb._inference.jit import kernel
from nx_mmsb._types import Array

ZERO, ONE = np.float32(0), np.float32(1)
#: The prior of a propensity θ is a Gamma with mean 1 and this shape.
THETA_SHAPE = np.float32(2)


@kernel
def expose(
    reach: Array, B: Array, m: Array, degrees: Array, learn: Array, theta: Array, exposure: Array
) -> None:
    """Add to exposure[p, g] the ties that p could expect on one side, were it wholly in g.

    Where `learn` is set, θ first becomes its posterior mean under its Gamma prior.
    """
    expected = np.dot(reach, B.T)
    for p in range(len(m)):
        if learn[p]:
            total = ZERO
            for g in range(m.shape[1]):
                total += expected[p, g] * m[p, g]
            theta[p] = (THETA_SHAPE + degrees[p]) / (THETA_SHAPE + total)
        scale = theta[p]
        for g in range(m.shape[1]):
            exposure[p, g] += scale * expected[p, g]


@kernel
def place(exposure: Array, floor: np.float32, previous: Array, m: Array, tilt: Array) -> None:
    """Maximise Σ_g a_g log m_g − c·m over the simplex. On entry `m` holds a.

    The answer is m_g = a_g w_g, with the tilt w_g = 1 / (c_g + λ) and the λ at which m sums
    to 1. Newton's method on 1 / Σ m, which is concave in λ, climbs to it from the left.
    Here c is the exposure, raised to at least `floor` times its mean under the `previous` m.
    """
    k = m.shape[1]
    c = np.empty(k, np.float32)
    for p in range(len(m)):
        least, lowest = ZERO, exposure[p, 0]
        for g in range(k):
            least += floor * exposure[p, g] * previous[p, g]
            lowest = min(lowest, exposure[p, g])
        lowest = max(lowest, least)
        total, weighted, lam = ZERO, ZERO, ZERO
        for g in range(k):
            c[g] = max(exposure[p, g] - lowest, ZERO)  # Only differences matter.
        for g in range(k):
            total += m[p, g]
            weighted += m[p, g] * c[g]
            lam = max(lam, m[p, g] - c[g])
        lam = max(lam, total - weighted / total)
        mass, solution = ONE, lam
        for _ in range(50):
            mass, slope, solution = ZERO, ZERO, lam
            for g in range(k):
                w = ONE / (c[g] + lam)
                mass += m[p, g] * w
                slope += m[p, g] * w * w
            if mass < 1.001:
                break
            lam += mass * (mass - ONE) / slope
        for g in range(k):
            tilt[p, g] = ONE / (mass * (c[g] + solution))
            m[p, g] *= tilt[p, g]


@kernel
def sum_over_others(m: Array, theta: Array, present: Array, coverage: float, out: Array) -> None:
    """Add to out[p] the sum of θ_q m_q over all q ≠ p, where both are present."""
    k = m.shape[1]
    total = np.zeros(k)
    for q in range(len(m)):
        weight = theta[q] * present[q]
        for g in range(k):
            total[g] += weight * m[q, g]
    for p in range(len(m)):
        if present[p]:
            weight = theta[p]
            for g in range(k):
                out[p, g] += coverage * max(total[g] - weight * m[p, g], 0.0)

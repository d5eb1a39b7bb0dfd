"""The search's update of each node's membership."""

import numpy as np

from nx_mmsb._compute.jit import kernel
from nx_mmsb._types import Array

ZERO, ONE = np.float32(0), np.float32(1)
#: Newton's method stops once the shares sum to less than this, or after so many steps.
NEARLY_ONE, MOST_STEPS = 1.001, 50


@kernel
def expose(partners: Array, B: Array, theta: Array, exposure: Array) -> None:
    """Add to exposure[p, g] the ties that p could expect on one side, were it wholly in g."""
    expected = np.dot(partners, B.T)
    for p in range(len(theta)):
        scale = theta[p]
        for g in range(len(B)):
            exposure[p, g] += scale * expected[p, g]


@kernel
def place(exposure: Array, m: Array) -> None:
    """Maximise Σ_g a_g log m_g − c·m over the simplex. On entry `m` holds a.

    The answer is m_g = a_g / (c_g + λ), where c is the exposure and λ makes m sum to 1.
    Newton's method on 1 / Σ m, which is concave in λ, climbs to that λ from the left.
    """
    k = m.shape[1]
    c = np.empty(k, np.float32)
    for p in range(len(m)):
        lowest = exposure[p, 0]
        for g in range(k):
            lowest = min(lowest, exposure[p, g])
        total, weighted, lam = ZERO, ZERO, ZERO
        for g in range(k):
            c[g] = exposure[p, g] - lowest  # Only differences matter.
        for g in range(k):
            total += m[p, g]
            weighted += m[p, g] * c[g]
            lam = max(lam, m[p, g] - c[g])
        lam = max(lam, total - weighted / total)
        mass, solution = ONE, lam
        for _ in range(MOST_STEPS):
            mass, slope, solution = ZERO, ZERO, lam
            for g in range(k):
                w = ONE / (c[g] + lam)
                mass += m[p, g] * w
                slope += m[p, g] * w * w
            if mass < NEARLY_ONE:
                break
            lam += mass * (mass - ONE) / slope
        for g in range(k):
            m[p, g] /= mass * (c[g] + solution)


@kernel
def sum_over_others(m: Array, theta: Array, groups: Array, coverage: float, out: Array) -> None:
    """Add to out[p] the sum of θ_q m_q over all q ≠ p in its group. Group −1 is not present."""
    k = m.shape[1]
    totals = np.zeros((max(groups.max() + 1, 1), k))
    for q in range(len(m)):
        weight, group = theta[q], groups[q]
        for g in range(k if group >= 0 else 0):
            totals[group, g] += weight * m[q, g]
    for p in range(len(m)):
        weight, group = theta[p], groups[p]
        for g in range(k if group >= 0 else 0):
            out[p, g] += coverage * max(totals[group, g] - weight * m[p, g], 0.0)

"""Passes over some rows of a CSR matrix R of ties. `indptr` holds just those rows' pointers."""

import numpy as np

from nx_mmsb._compute.jit import AHEAD, kernel, prefetch
from nx_mmsb._types import Array

TINY = np.float32(1e-30)
#: Rows whose neighbours are still in the cache when a second pass needs them.
BATCH = 64


@kernel
def multiply(indptr: Array, indices: Array, data: Array, X: Array, out: Array) -> None:
    """out = R X."""
    for p in range(len(out)):
        for g in range(X.shape[1]):
            out[p, g] = 0
        for e in range(indptr[p], indptr[p + 1]):
            prefetch(X, indices[min(e + AHEAD, len(indices) - 1)])
            q, value = indices[e], data[e]
            for g in range(X.shape[1]):
                out[p, g] += value * X[q, g]


@kernel
def tie_ratio(
    indptr: Array, indices: Array, data: Array, left: Array, right: Array, out: Array
) -> None:
    """out[e] = R(p, q) / (left[p] · right[q]) for each tie e = (p, q)."""
    for p in range(len(left)):
        for e in range(indptr[p], indptr[p + 1]):
            prefetch(right, indices[min(e + AHEAD, len(indices) - 1)])
            q, rate = indices[e], TINY
            for g in range(left.shape[1]):
                rate += left[p, g] * right[q, g]
            out[e] = data[e] / rate


@kernel
def expect_roles(
    indptr: Array,
    indices: Array,
    data: Array,
    own: Array,
    m: Array,
    B: Array,
    ratio: Array,
    counts: Array,
) -> Array:
    """The E step with φ_gh = m_pg B_gh m_qh / (m_p′ B m_q); `own` is these rows of m.

    Adds Σ_q R Σ_h φ_gh to `counts`, and returns the partners Σ_q R m_q / (m_p′ B m_q).
    """
    partners = np.dot(own, B)
    for start in range(0, len(own), BATCH):
        pointers, rows = indptr[start : start + BATCH + 1], partners[start : start + BATCH]
        tie_ratio(pointers, indices, data, rows, m, ratio)
        multiply(pointers, indices, ratio, m, rows)
    pull = np.dot(partners, B.T)
    for p in range(len(own)):
        for g in range(own.shape[1]):
            counts[p, g] += own[p, g] * pull[p, g]
    return partners

"""The collapsed E step, which keeps the φ of both ends of every tie."""

import numpy as np

from nx_mmsb._inference.jit import AHEAD, kernel, prefetch
from nx_mmsb._types import Array

ZERO, ONE, TINY = np.float32(0), np.float32(1), np.float32(1e-30)
#: Ties in a batch: few enough that its temporaries stay in the processor's cache.
BATCH = 192


@kernel
def cavity(
    nodes: Array, roles: Array, counts: Array, squares: Array, prior: Array, tilt: Array
) -> Array:
    """Each node's membership as it would be without one of its ties, whose φ is `roles`.

    Collapsed variational Bayes (CVB0) takes a = prior + counts − φ. But the node's other ties
    have leaned toward φ, and would lean back without it. Their linear response, which grows
    with the variance v = Σ φ(1 − φ) of their roles, divides a by 1 + φ v / (a (a − v)).
    `prior` has a row for each node, or one for all.
    """
    k = roles.shape[1]
    out = np.empty((len(nodes), k), np.float32)
    for e in range(len(nodes)):
        later = nodes[min(e + AHEAD, len(nodes) - 1)]
        prefetch(counts, later)
        prefetch(squares, later)
        prefetch(tilt, later)
        p, total = nodes[e], TINY
        row = min(p, np.uint32(len(prior) - 1))
        for g in range(k):
            phi = roles[e, g]
            others = max(counts[p, g] - phi, ZERO)
            certain = min(max(squares[p, g] - phi * phi, ZERO), others)
            a = prior[row, g] + others
            stiffness = a * (prior[row, g] + certain)
            out[e, g] = tilt[p, g] * a * (stiffness / (stiffness + phi * (others - certain)))
        for g in range(k):
            total += out[e, g]
        scale = ONE / total
        for g in range(k):
            out[e, g] *= scale
    return out


@kernel
def revise(
    nodes: tuple[Array, Array],
    roles: tuple[Array, Array],
    values: Array,
    beliefs: tuple[Array, Array, Array, Array],
    B: Array,
    step: np.float32,
    rates: Array,
) -> Array:
    """Move φ a `step` toward φ_gh ∝ u_g B_gh v_h, where u and v are the two ends' cavities.

    `nodes` and `roles` are for the senders and the receivers, and `beliefs` are the node
    arrays that `cavity` takes. Fills `rates` with u′ B v, and returns Σ R φ_gh / B_gh.
    """
    k = len(B)
    between = np.zeros((k, k))
    for start in range(0, len(values), BATCH):
        stop = start + BATCH
        sent, received = roles[0][start:stop], roles[1][start:stop]
        u = cavity(nodes[0][start:stop], sent, *beliefs)
        v = cavity(nodes[1][start:stop], received, *beliefs)
        Bv, uB = np.dot(v, B.T), np.dot(u, B)
        for e in range(len(u)):
            value, rate = values[start + e], TINY
            for g in range(k):
                rate += u[e, g] * Bv[e, g]
            rates[start + e] = rate
            scale, weight = min(value, ONE) / rate, value / rate
            for g in range(k):
                sent[e, g] += step * (u[e, g] * Bv[e, g] * scale - sent[e, g])
            for g in range(k):
                received[e, g] += step * (v[e, g] * uB[e, g] * scale - received[e, g])
                v[e, g] *= weight
        batch = np.dot(u.T, v)
        for g in range(k):
            for h in range(k):
                between[g, h] += batch[g, h]
    return between


@kernel
def tally(
    indptr: Array, ends: Array, copies: Array, roles: Array, counts: Array, squares: Array
) -> None:
    """Sum φ and φ² over the tie ends of some nodes, each end `copies` times."""
    k = roles.shape[1]
    for p in range(len(counts)):
        for g in range(k):
            counts[p, g] = 0
            squares[p, g] = 0
        for i in range(indptr[p], indptr[p + 1]):
            prefetch(roles, ends[min(i + AHEAD, len(ends) - 1)])
            e, weight = ends[i], copies[i]
            for g in range(k):
                counts[p, g] += weight * roles[e, g]
                squares[p, g] += weight * roles[e, g] * roles[e, g]

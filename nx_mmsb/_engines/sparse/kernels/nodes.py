"""The search's steps for each node, over wide arrays."""

import numpy as np

from nx_mmsb._compute.jit import kernel
from nx_mmsb._compute.lanes import LANES, above, fill, largest, load, maximum, scatter, store, total
from nx_mmsb._engines.pairs import Pairs
from nx_mmsb._types import Array

#: Newton's method stops once the shares sum to less than this, or after so many steps.
NEARLY_ONE, MOST_STEPS = 1.001, 50
IN_ORDER = np.arange(LANES, dtype=np.uint32)[None]
HUGE = 1e30


@kernel
def place(c: Array, a: Array) -> None:
    """Replace each row of a by the m that maximises Σ_g a_g log m_g − c·m over the simplex.

    The answer is m_g = a_g / (c_g + λ), where c is the exposure and λ makes m sum to 1.
    Newton's method on 1 / Σ m, which is concave in λ, climbs to that λ from the left.
    """
    columns = range(0, a.shape[1], LANES)
    for p in range(len(a)):
        top, whole, weighted = fill(-HUGE), fill(0), fill(0)
        for g in columns:  # Where a is 0, c must not count.
            store(c, (p, g), load(c, (p, g)) + HUGE * (1.0 - above(load(a, (p, g)), 0)))
            top = maximum(top, 0.0 - load(c, (p, g)))
        shift, top = largest(top), fill(0)
        for g in columns:  # Only differences in c matter.
            own, excess = load(a, (p, g)), load(c, (p, g)) + shift
            store(c, (p, g), excess)
            top, whole, weighted = maximum(top, own - excess), whole + own, weighted + own * excess
        lam = largest(maximum(top, total(whole) - total(weighted) / total(whole)))
        mass = np.float32(1)
        for steps in range(MOST_STEPS + 1):
            shares, slopes = fill(0), fill(0)
            for g in columns:
                scale = 1.0 / (load(c, (p, g)) + lam)
                share = load(a, (p, g)) * scale
                shares, slopes = shares + share, slopes + share * scale
            mass = total(shares)
            if mass < NEARLY_ONE or steps == MOST_STEPS:
                break
            lam += mass * (mass - np.float32(1)) / total(slopes)
        for g in columns:
            store(a, (p, g), load(a, (p, g)) / (load(c, (p, g)) + lam) / mass)


@kernel
def sum_partners(side: int, pairs: Pairs, m: Array, totals: Array, out: Array) -> None:
    """out[p] = Σ_q w_pq θ_p θ_q m_q, over p's observed pairs on one side. `totals` is room."""
    (indptr, written, weights), (_, read, _) = pairs.writes, pairs.reads
    (starts, partners, sizes), sides = pairs.corrections, pairs.theta.shape[1]
    own, others = pairs.theta[0, side], pairs.theta[1, side]
    for layer in range(len(pairs.cells)):
        if pairs.layer_sides[layer] != side:
            continue
        cells = pairs.cells[layer]
        for p in range(len(m)):
            for e in range(indptr[cells[p]], indptr[cells[p] + 1]):
                for g in range(0, m.shape[1], LANES):
                    share = weights[e] * others[p] * load(m, (p, g))
                    scatter(totals, (written[e], g), IN_ORDER, 0, share)
        for p in range(len(m)):
            for e in range(indptr[cells[p]], indptr[cells[p] + 1]):
                for g in range(0, m.shape[1], LANES):
                    store(out, (p, g), load(out, (p, g)) + weights[e] * load(totals, (read[e], g)))
    for p in range(len(m)):
        for g in range(0, m.shape[1], LANES):
            sums = load(out, (p, g))
            for e in range(starts[p * sides + side], starts[p * sides + side + 1]):
                sums += sizes[e] * others[partners[e]] * load(m, (partners[e], g))
            store(out, (p, g), own[p] * maximum(sums, 0))

"""Passes over some rows of a CSR matrix R of ties. `indptr` holds just those rows' pointers.

The dense arrays are *wide*: padded with zeros to a multiple of eight columns.
"""

import numpy as np

from nx_mmsb._compute.jit import kernel, step
from nx_mmsb._compute.lanes import AHEAD, LANES, fill, load, prefetch, store, total
from nx_mmsb._types import TINY, Array


def widened(X: Array, tall: bool = False) -> Array:
    """X in float32 and padded. If it is to be `tall`, so are its rows."""
    rows, columns = X.shape[-2:]
    padding = -rows % LANES if tall else 0, -columns % LANES
    wide = np.zeros((*X.shape[:-2], rows + padding[0], columns + padding[1]), np.float32)
    wide[..., :rows, :columns] = X
    return wide


@kernel
def multiply(
    indptr: Array, indices: Array, data: Array, X: Array, out: Array, ratios: Array
) -> None:
    """out = R X. If there is room for `ratios`, they take R's place: R(p, q) / (out[p] · X[q])."""
    width, weights = X.shape[1], ratios if len(ratios) else data
    for p in range(len(out)):
        ties = range(np.uint64(indptr[p]), np.uint64(indptr[p + 1]))
        for e in ties:
            _prefetch_row(X, indices[e + np.uint64(AHEAD) if e + AHEAD < len(indices) else e])
            if len(ratios):
                products = fill(TINY)
                for g in range(0, width, LANES):
                    products += load(out, (p, g)) * load(X, (indices[e], g))
                ratios[e] = data[e] / total(products)
        for g in range(0, width, LANES):
            sums = fill(0)
            for e in ties:
                sums += weights[e] * load(X, (indices[e], g))
            store(out, (p, g), sums)


@step
def _prefetch_row(X: Array, row: int) -> None:
    """The first, middle and last entries cover the row, or lead the processor on to the rest."""
    prefetch(X, row)
    prefetch(X, (row, X.shape[1] // 2))
    prefetch(X, (row, X.shape[1] - 1))

"""Work on many pairs, a few at a time."""

import numpy as np

from nx_mmsb._types import Array

NUMBERS_AT_ONCE = 2_000_000
#: Gathering two rows takes as long as this many entries of a matrix product.
GATHERING = 4


def batches(count: int, width: int) -> list[slice]:
    """Cut `count` items, each of `width` numbers, into runs that fit in a small array."""
    size = max(1, NUMBERS_AT_ONCE // width)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def pair_products(left: Array, right: Array, p: Array, q: Array) -> Array:
    """left[p] · right[q] for each pair."""
    if len(p) * GATHERING > len(left) * len(right):
        return (left @ right.T)[p, q]
    parts = [
        np.einsum("ig,ig->i", left[p[part]], right[q[part]])
        for part in batches(len(p), left.shape[1])
    ]
    return np.concatenate([np.empty(0), *parts])

"""Work on many things: a few at a time, or on a sample of them."""

import numpy as np

from nx_mmsb._types import Array

NUMBERS_AT_ONCE = 1_000_000
#: An evenly spaced sample of so many nodes or ties says enough about a mean of bounded terms.
#: It is not for a sum that a few cases can dominate, such as one over degrees or over rates.
SAMPLE = 20_000
#: Gathering two rows takes as long as this many entries of a matrix product.
GATHERING = 4


def batches(count: int, width: int) -> list[slice]:
    """Cut `count` items, each of `width` numbers, into runs that fit in a small array."""
    size = max(1, NUMBERS_AT_ONCE // width)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def sample_of(count: int, most: int = SAMPLE) -> slice:
    """Picks evenly spaced items, and all if there are no more than `most`."""
    return slice(None, None, max(count - 1, 0) // most + 1)


def pair_products(left: Array, right: Array, p: Array, q: Array) -> Array:
    """left[p] · right[q] for each pair."""
    if len(p) * GATHERING > len(left) * len(right):
        return (left @ right.T)[p, q]
    parts = [
        np.einsum("ig,ig->i", left[p[part]], right[q[part]])
        for part in batches(len(p), left.shape[1])
    ]
    return np.concatenate([np.empty(0), *parts])

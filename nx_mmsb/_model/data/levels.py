"""Relations in which every pair has a value, as under the normal family or the user's own.

The sparse engine visits each such pair, with the table f(value | B). So that pairs can share their
tables, the values are rounded to some *levels*.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from nx_mmsb._types import Array

#: More distinct values than twice this are cut at so many quantiles, and at so many equal steps.
CUTS = 48


@dataclass(frozen=True, eq=False)
class Levels:
    codes: Array  # Each value's level.
    counts: Array
    means: Array
    typical: Array  # One of each level's own values, where any density is defined.

    @classmethod
    def of(cls, values: Array) -> Self:
        distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        firsts = np.arange(len(distinct))
        if len(distinct) > 2 * CUTS:
            by_rank = np.searchsorted(counts.cumsum(), np.arange(CUTS) * len(values) / CUTS)
            by_size = np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], CUTS))
            common = np.flatnonzero(counts[:-1] > len(values) / CUTS)  # These stay by themselves.
            firsts = np.unique(np.concatenate([by_rank, by_size, common + 1]))
        sizes = np.add.reduceat(counts, firsts)
        means = np.add.reduceat(counts * distinct, firsts) / sizes
        nearest = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, means)
        level = (np.searchsorted(firsts, np.arange(len(distinct)), "right") - 1).astype(np.uint8)
        return cls(level[codes], sizes, means, distinct[nearest])

    def scores(self) -> Array:
        """By level, how far above the median it would be if the values were standard normal."""
        ranks = (self.counts.cumsum() - self.counts / 2) / self.counts.sum()
        median = np.searchsorted(self.counts.cumsum(), self.counts.sum() / 2)
        return ndtri(ranks) - ndtri(ranks[median])

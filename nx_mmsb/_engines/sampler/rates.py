"""What the sampler draws of one relation's rates, (1 − ρ) B.

Each cell is a coefficient times a free value, which covers every form of B. The values within
blocks are one pool and those between blocks another.
"""

from typing import Self

import numpy as np

from nx_mmsb._kernels import Record
from nx_mmsb._model.data.modes import squared
from nx_mmsb._model.data.network import Symmetry
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._types import Array

Rng = np.random.Generator


def accepts(log_ratio: float, rng: Rng) -> bool:
    """Metropolis' rule. A NaN is refused."""
    return bool(-rng.standard_exponential() < log_ratio)


class Rates(Record):
    """The arrays `values` and `priors` change in place."""

    @classmethod
    def of(
        cls, rates: Array, rule: BlockRule, symmetry: Symmetry, cap: float, density: float
    ) -> Self:
        """Start at the fitted `rates`, which have no spare blocks. `cap` is the largest rate."""
        k, (rows, columns) = max(rates.shape), np.indices(rates.shape)
        within = (rows == columns) | (symmetry == "two-mode")
        coefficients: Array = np.ones(rates.shape)
        if not rule.is_learned:
            coefficients = np.eye(k) if rule.B is None else rule.B.astype(float)
            cap = cap if rule.B is None else 1.0
        index = cells_of(rates.shape, rule, symmetry)
        first = np.unique(index, return_index=True)[1]
        totals, weights = (np.bincount(index.ravel(), x.ravel()) for x in (rates, coefficients))
        values = np.clip(totals / weights, 1e-6 * density, 0.999 * cap)  # Off the boundaries.
        pools = (~within).ravel()[first].astype(np.int64)
        priors = [(values[pools == pool].mean(), 1.0) for pool in range(pools.max() + 1)]
        batches = rows.ravel()[first].astype(np.int64)
        return cls(
            cells=squared(index),
            coefficients=squared(coefficients),
            values=values,
            pools=pools,
            batches=batches,
            priors=np.array(priors),
            cap=cap,
            density=density,
        )

    def rates(self) -> Array:
        return self.coefficients * self.values[self.cells]


def cells_of(shape: tuple[int, ...], rule: BlockRule, symmetry: Symmetry) -> Array:
    """Number the cells of B, alike where they share a parameter."""
    rows, columns = np.indices(shape)
    if symmetry == "undirected":
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    forms = {"full": rows * shape[1] + columns, "assortative": np.where(rows == columns, rows, -1)}
    names = forms.get(rule.form, 0 * rows)
    return np.unique(names, return_inverse=True)[1].reshape(shape).astype(np.int64)

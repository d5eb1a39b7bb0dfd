"""The observed ties between blocks, with each node counted in its top block."""

import numpy as np
from scipy import sparse

from nx_mmsb._model.data import modes
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array


def between_blocks(fitted: Fitted, j: int) -> tuple[Array, Array]:
    """A relation's total value and its observed pairs, for each pair of blocks."""
    relation, top, k = fitted.data.network.relations[j], fitted.top_blocks, fitted.k

    def totals(pairs: Array, values: Array) -> Array:
        found = sparse.coo_array((values, tuple(top[pairs[:2]])), (k, k)).toarray()
        return found if relation.directed else found + found.T

    pairs = -totals(relation.missing, np.ones(relation.missing.shape[1]))
    sends, receives = 1.0 * relation.acts
    for present in relation.present:
        pairs += np.outer(
            np.bincount(top, present * sends, k), np.bincount(top, present * receives, k)
        )
        pairs -= np.diag(np.bincount(top, present * sends * receives, k))
    both = np.array([totals(relation.ties, relation.values), pairs]) / np.where(
        np.eye(k), relation.ends, 1
    )
    values, pairs = modes.cropped(both, fitted.estimate.shape)
    return values, pairs


def densities(values: Array, pairs: Array) -> Array:
    return np.divide(values, pairs, out=np.full(np.shape(pairs), np.nan), where=pairs > 0)

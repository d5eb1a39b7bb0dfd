"""Give blocks that were found freely the order that a prior, a fixed B or a fixed α implies."""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from nx_mmsb._model import Mode, Settings
from nx_mmsb._model.data.modes import joined
from nx_mmsb._starts.spectral import SOFTENING, soften
from nx_mmsb._types import TINY, Array

#: Up to these k, every order is tried, or else every swap. There are ATTEMPTS / k tries.
EVERY_ORDER, EVERY_SWAP, ATTEMPTS = 6, 16, 200


def anchored_starts(
    m: Array,
    rates: Sequence[Array],
    settings: Settings,
    modes: list[Mode],
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield a start for each clue to the order. The caller keeps the one that fits best."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    if settings.prior is not None:
        known = settings.prior / np.maximum(settings.prior.sum(axis=1, keepdims=True), TINY)
        parts = [
            mode.of(m)[:, linear_sum_assignment(mode.of(known).T @ mode.of(m), maximize=True)[1]]
            for mode in modes
        ]
        yield soften(joined(modes, parts), SOFTENING)
        yield soften(known, SOFTENING)  # Where the ties say little, grow from the known nodes.
    for rule, found in zip(settings.rules, rates, strict=True):
        if rule.B is not None:
            yield soften(m[:, _most_alike_order(rule.B, found, rng)], SOFTENING)
    if settings.alpha is not None and np.ptp(settings.alpha) > 0:
        ranks = np.argsort(np.argsort(settings.alpha))
        yield soften(m[:, np.argsort(m.sum(axis=0))[ranks]], SOFTENING)


def _most_alike_order(B: Array, found: Array, rng: np.random.Generator) -> Array:
    """The order of the found blocks whose rates correlate best with B."""
    from scipy.optimize import quadratic_assignment

    k = len(B)
    if k <= EVERY_ORDER:
        orders = np.array(list(permutations(range(k))))
    else:
        method, options = ("2opt", {}) if k <= EVERY_SWAP else ("faq", {"P0": "randomized"})
        runs = (
            quadratic_assignment(B, found, method, {"maximize": True, "rng": rng, **options})
            for _ in range(max(2, ATTEMPTS // k))
        )
        orders = np.array([run.col_ind for run in runs])
    return max(orders, key=lambda order: (B * found[np.ix_(order, order)]).sum())

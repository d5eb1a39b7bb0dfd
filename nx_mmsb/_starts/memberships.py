"""From a partition to first memberships: softened, refined, and in the order the user implies."""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np
from scipy.optimize import linear_sum_assignment, quadratic_assignment

from nx_mmsb._compute.sides import Side
from nx_mmsb._compute.workers import Threads
from nx_mmsb._kernels import widened
from nx_mmsb._model import Mode, Network, Settings
from nx_mmsb._model.batches import sample_of
from nx_mmsb._model.data.modes import joined
from nx_mmsb._types import TINY, Array

#: Up to these k, every order is tried, or else every swap. There are ATTEMPTS / k tries.
EVERY_ORDER, EVERY_SWAP, ATTEMPTS = 6, 16, 200
#: The share of a membership that a start spreads over all the blocks.
SOFTENING = 0.1
FIRST_ALPHA = 0.1  # Where a node has at least a tie for each block.
#: A factorisation ends after so many updates, or once one moves the average membership this little.
MOST_UPDATES, STILL = 32, 0.002


def soften(m: Array, modes: list[Mode], share: float = SOFTENING) -> Array:
    """Spread a share of each row evenly, because EM can never leave an exact zero."""
    softened = joined(modes, [(1 - share) * mode.of(m) + share / mode.k for mode in modes])
    return softened / softened.sum(axis=1, keepdims=True)


def leaning(parts: Array, modes: list[Mode]) -> Array:
    """Memberships that lean toward a partition."""
    corners = [(1 - SOFTENING) * np.eye(x.k, dtype="f") + SOFTENING / x.k for x in modes]
    return joined(modes, [own[parts[x.rows]] for x, own in zip(modes, corners, strict=True)])


def smooth_alpha(network: Network, k: int) -> float:
    """An α under which the nodes move freely, yet which is light beside their ties."""
    return FIRST_ALPHA * float(np.clip(network.degrees.mean() / k, 1e-3, 1))


def factorised(
    m: Array, sides: Sequence[Side], alpha: float, threads: Threads, most: int = MOST_UPDATES
) -> Array:
    """Refine memberships by the multiplicative updates of a non-negative factorisation of the ties.

    That is EM for a degree-corrected Poisson model (Ball, Karrer and Newman, 2011), with `alpha`
    pseudo-counts. It fits noise too, but it keeps no messages, and so costs far less than a sweep.
    """
    k, m, sample = m.shape[1], widened(m), sample_of(len(m))
    pseudo_counts = np.float32(alpha) * (m > 0 if (m[:, :k] == 0).any() else m[0] > 0)
    ties = [m.T @ side.ties.times(m, threads) for side in sides]
    degrees = np.array([side.degrees for side in sides])
    for _ in range(most):
        sizes, counts, rates = degrees @ m, np.zeros_like(m), []
        for s, side in enumerate(sides):
            B = (ties[s] + alpha) / (np.outer(sizes[s], sizes[side.opposite]) + 1e-9)
            reached = side.ties.times(m, threads, left=m @ B)
            ties[s] = B * (m.T @ reached)
            counts += reached @ B.T
            rates.append(B @ sizes[side.opposite])
        counts *= m
        counts += pseudo_counts
        counts /= degrees.T @ rates + k * alpha  # The exposure.
        counts /= (counts @ np.ones(m.shape[1], "f"))[:, None]
        moved, m = np.abs(counts[sample] - m[sample]).sum() / 2, counts
        if moved < STILL * len(m[sample]):
            break
    return m[:, :k]


def anchored_starts(
    m: Array,
    network: Network,
    settings: Settings,
    modes: list[Mode],
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield a start for each clue to the order. The caller keeps the one that fits best."""
    if settings.prior is not None:
        known = settings.prior / np.maximum(settings.prior.sum(axis=1, keepdims=True), TINY)
        parts = [
            mode.of(m)[:, linear_sum_assignment(mode.of(known).T @ mode.of(m), maximize=True)[1]]
            for mode in modes
        ]
        yield soften(joined(modes, parts), modes)
        yield soften(known, modes)  # Where the ties say little, grow from the known nodes.
    for rule, relation in zip(settings.rules, network.relations, strict=True):
        if rule.B is not None:
            found = np.divide(*relation.block_totals(m))
            yield soften(m[:, _most_alike_order(rule.B, found, rng)], modes)
    if settings.alpha is not None and np.ptp(settings.alpha) > 0:
        ranks = np.argsort(np.argsort(settings.alpha))
        yield soften(m[:, np.argsort(m.sum(axis=0))[ranks]], modes)


def _most_alike_order(B: Array, found: Array, rng: np.random.Generator) -> Array:
    """The order of the found blocks whose rates correlate best with B."""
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

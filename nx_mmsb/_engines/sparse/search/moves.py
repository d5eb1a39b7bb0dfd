"""Splitting blocks and merging them: the moves that EM cannot make by itself."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from nx_mmsb._compute.sides import Side
from nx_mmsb._engines.sparse.search import smoothed
from nx_mmsb._engines.sparse.search.state import State
from nx_mmsb._model.data.modes import Mode
from nx_mmsb._model.data.network import column_sums
from nx_mmsb._model.merging import Merge, joining, merges
from nx_mmsb._types import Array

POWER_ITERATIONS = 4
#: In a split, a node gives this much of its share to the half on its side of the cut.
LEANING = np.float32(0.95)


def best_cuts(
    state: State, mode: Mode, rng: np.random.Generator, iterations: int = POWER_ITERATIONS
) -> tuple[Array, Array]:
    """For each of a mode's blocks, the best way to cut it in two, and how promising that is.

    Block g's ties form a matrix W[p, q] = φ_pqg. If the block is really two, its members fall
    into groups with different partners, and the second left singular vector of the normalised
    W tells them apart. One sparse product advances the power iteration of every block at once.

    Returns each node's side of each cut, (n, k) and signed, and the k scores.
    """
    m, sides, threads = state.m, state.sides, state.threads
    ratios = [smoothed.tie_ratios(state, side) * side.discounts for side in sides]
    # W = diag(m_g) · ratios · diag(pull_g). `weights` holds pull_g² over W's column sums.
    own = [s for s, side in enumerate(sides) if mode.acts_on(side.incoming)]
    weights = [_cut_weights(state, sides[s], ratios[sides[s].opposite]) for s in own]

    acts = sides[0].relation.acts[mode.index or 0]
    counts = state.counts if acts.all() else state.counts * acts[:, None]
    typical, totals = _typical(counts), counts.sum(axis=0)
    x = rng.random(m.shape, np.float32)
    strength = np.zeros(state.k)
    for _ in range(iterations):  # In place, because these arrays set a large fit's peak memory.
        x -= _dots(x, counts) / (totals + 1e-20)  # Drop the first vector.
        x /= np.sqrt(_dots(x, x, counts) + typical * _dots(x, x)) + np.float32(1e-20)
        x *= m
        image = np.zeros_like(x)
        for s, weight in zip(own, weights, strict=True):
            side, ratio = sides[s], ratios[s]
            partners = sides[side.opposite].ties.times(x, threads, ratios[side.opposite])
            partners *= weight
            image += side.ties.times(partners, threads, ratio)
            del partners
        strength = _dots(x, image)
        image *= m
        x = np.divide(image, np.add(counts, typical, out=x), out=image)
    return mode.of(x), (strength * totals)[: mode.k]


def _cut_weights(state: State, side: Side, opposite_ratios: Array) -> Array:
    pull = state.m @ state.rates_of(side).T
    received = state.sides[side.opposite].ties.times(state.m, state.threads, opposite_ratios)
    received *= pull
    received += _typical(received)
    pull *= np.divide(pull, received, out=received)
    return pull


def _dots(*factors: Array) -> Array:
    """The column sums of a product, without making the product."""
    return np.einsum(",".join(["pg"] * len(factors)) + "->g", *factors)


def _typical(counts: Array) -> Array:
    """A regulariser for each column: half the count of the node at the end of a random tie."""
    return _dots(counts, counts) / (2 * counts.sum(axis=0) + 1e-20) + np.float32(1e-10)


def split(state: State, mode: Mode, chosen: Array, cuts: Array) -> State:
    """Add a block for each chosen one, and give it the nodes on one side of the cut."""
    share, old = np.where(cuts[:, chosen] > 0, LEANING, 1 - LEANING), mode.of(state.m)
    m = np.hstack([old, old[:, chosen] * share])
    m[:, chosen] *= 1 - share

    # Both halves inherit the parent's rates. The first sweep then tells them apart.
    parent = np.concatenate([np.arange(mode.k), chosen])
    heirs = np.eye(mode.k)[:, parent] * m.sum(axis=0) / old.sum(axis=0)[parent]
    return state.regrouped(mode, m, heirs)


def cheapest_losses(state: State, mode: Mode) -> Iterator[Merge]:
    """The merges of a mode's blocks. To dissolve one costs the ties that depend on it.

    The search does not charge for saying which block a node is in, so there that is no saving.
    """
    sides = (side for side in state.sides if mode.acts_on(side.incoming))
    tables = [np.array(state.block_totals(x.j)).swapaxes(1, 1 + x.incoming) for x in sides]
    sizes = None if state.phase == "search" else column_sums(mode.of(state.m))
    dissolving = mode.of(smoothed.squared_roles(state)).sum(axis=0)
    return merges(tables, mode.index is None, sizes, dissolving)


def prune(state: State, mode: Mode, count: int) -> State:
    """Lose `count` blocks, the cheapest first."""
    joins = joining(mode.k, list(islice(cheapest_losses(state, mode), count)))
    m = mode.of(state.m) @ joins
    return state.regrouped(mode, m / m.sum(axis=1, keepdims=True), joins)

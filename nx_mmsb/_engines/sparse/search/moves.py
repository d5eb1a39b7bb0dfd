"""The search for a good optimum: a falling α, and the splits and merges that EM cannot make."""

from collections.abc import Iterable, Iterator
from itertools import islice
from math import ceil

import numpy as np

from nx_mmsb._compute.sides import Side
from nx_mmsb._engines.sparse.search import map_em
from nx_mmsb._engines.sparse.search.map_em import State
from nx_mmsb._model import Mode, Network, Shape, matching
from nx_mmsb._model.batches import column_sums
from nx_mmsb._model.data.modes import sizes
from nx_mmsb._model.merging import Merge, joining, merges
from nx_mmsb._types import Array

COOLING = np.geomspace(5, 1, 7)  # α in a start's first sweeps, over the search's own.
STRETCH = 4  # Sweeps in one refit.
ROUNDS = 6  # Of splits and merges, at an effort of 1.
WARM_UP = 5  # The most refits before the first round.
SPLIT_SHARE = 0.25  # Of the blocks, in the first round.
SEARCH_ALPHA = 0.1  # Where a node has at least a tie for each block.
#: A round that gains fewer nats than this for each tie has only polished the same optimum.
PROGRESS = 5e-3
#: A start is dropped if it would still lose were its second sweep's gain
#: repeated, this many times over, in each of the others.
OPTIMISM = 1.5
#: Two starts have led to the same blocks if no block has more than this share elsewhere.
ALIKE = 0.03
POWER_ITERATIONS = 4
#: In a split, a node gives this much of its share to the half on its side of the cut.
LEANING = np.float32(0.95)


def search_alpha(network: Network, k: int) -> float:
    """The α under which candidates are compared: smooth, yet light beside a node's ties."""
    return SEARCH_ALPHA * min(1, max(network.degrees.mean() / k, 1e-3))


def sweep_with(state: State, alphas: Iterable[float]) -> State:
    """Sweep once for each α."""
    for alpha in alphas:
        map_em.sweep(state, np.full(state.k, alpha))
    return state


def best_start(starts: Iterable[State], alpha: float) -> tuple[State, bool]:
    """Cool each start down to `alpha`, and keep the one that explains the ties best.

    Once two have led to the same blocks, no more are tried. Also says whether that happened.
    """
    best, record, is_clear = None, -np.inf, False
    for state in starts:
        alphas, cooling = np.full(state.k, alpha), list(alpha * COOLING)
        if best is not None:
            swept = (sweep_with(state, [cooling.pop(0)]) for _ in range(2))
            before, now = (map_em.objective(x, alphas) for x in swept)
            if is_clear := _are_alike(best, state):
                break
            if now + OPTIMISM * len(cooling) * abs(now - before) < record:
                del state
                continue
        score = map_em.objective(sweep_with(state, cooling), alphas)
        if best is None or score > record:
            best, record = state, score
            best.partners = ()  # To make room for the next.
        del state
    assert best is not None
    best.update_rates(best.ties)
    return best, is_clear


def _are_alike(first: State, second: State) -> bool:
    """Whether, in every block, nearly all of the ties' ends have the same top block in both."""
    tops = matching.matched(first.m, second.m, first.modes).argmax(axis=1)
    moved = tops != first.m.argmax(axis=1)
    return bool((moved @ first.counts <= ALIKE * first.counts.sum(axis=0)).all())


def improve(state: State, alpha: float, effort: float, rng: np.random.Generator) -> State:
    """Split some blocks, refit, prune as many, refit, and keep the outcome if it is better.

    A bad split is simply merged again, so many can be tried in one round.
    """
    alphas = np.full(state.k, alpha)
    if effort == 0:
        return sweep_with(state, [alpha] * STRETCH)
    enough = PROGRESS * state.network.degrees.sum() / 2
    # First warm the state up, so that no trial wins merely by having been swept for longer.
    score = map_em.objective(state, alphas)
    for _ in range(WARM_UP):
        before, score = score, map_em.objective(sweep_with(state, [alpha] * STRETCH), alphas)
        if score - before < enough / 2:
            break
    for i in (i for i, mode in enumerate(state.modes) if mode.k > 1):
        state, score = _split_and_prune(state, score, i, alpha, effort, rng)
    return state


def _split_and_prune(
    state: State, score: float, i: int, alpha: float, effort: float, rng: np.random.Generator
) -> tuple[State, float]:
    """The rounds for the blocks of mode i."""
    k, enough = state.modes[i].k, PROGRESS * state.network.degrees.sum() / 2
    count, stalls = ceil(SPLIT_SHARE * k), 0
    queue: Array = np.empty(0, int)
    for _ in range(ceil(ROUNDS * effort)):
        if len(queue) == 0:
            cuts, promise = best_cuts(state, state.modes[i], rng)
            queue = np.argsort(-promise, kind="stable")
            if next(cheapest_losses(state, state.modes[i])).loss > promise.max():
                break  # To lose any block would cost more than any cut promises.
        chosen, queue = queue[:count], queue[count:]
        trial = sweep_with(split(state, state.modes[i], chosen, cuts), [alpha] * STRETCH)
        trial = sweep_with(prune(trial, trial.modes[i], len(chosen)), [alpha] * STRETCH)
        gain = map_em.objective(trial, np.full(trial.k, alpha)) - score
        if gain > 0:
            state, score, queue = trial, score + gain, queue[:0]
        else:
            count = ceil(count / 2)
        stalls = 0 if gain > enough else stalls + 1
        if stalls >= effort:
            break
    return state, score


def resize(state: State, shape: Shape, alpha: float, rng: np.random.Generator) -> State:
    """Turn a fit with a neighbouring number of blocks into a start with this `shape`."""
    for i, k in enumerate(sizes(shape)[: len(state.modes)]):
        while (mode := sweep_with(state, [alpha] * 2).modes[i]).k != k:
            if mode.k > k:
                state = prune(state, mode, mode.k - k)
            else:
                cuts, promise = best_cuts(state, mode, rng)
                chosen = np.argsort(-promise, kind="stable")[: k - mode.k]
                state = split(state, mode, chosen, cuts)
    return state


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
    ratios = [map_em.tie_ratios(state, side) * side.discounts for side in sides]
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
    dissolving = mode.of(map_em.squared_roles(state)).sum(axis=0)
    return merges(tables, mode.index is None, sizes, dissolving)


def prune(state: State, mode: Mode, count: int) -> State:
    """Lose `count` blocks, the cheapest first."""
    joins = joining(mode.k, list(islice(cheapest_losses(state, mode), count)))
    m = mode.of(state.m) @ joins
    return state.regrouped(mode, m / m.sum(axis=1, keepdims=True), joins)

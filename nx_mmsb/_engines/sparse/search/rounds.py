"""The search for a good optimum: several starts, a falling α, then splits and merges."""

from collections.abc import Iterable
from math import ceil

import numpy as np

from nx_mmsb._engines.sparse.search import moves, smoothed
from nx_mmsb._engines.sparse.search.state import State
from nx_mmsb._model import matching
from nx_mmsb._model.data.modes import Shape, sizes
from nx_mmsb._model.data.network import Network
from nx_mmsb._types import Array

COOLING = np.geomspace(5, 1, 7)  # α in a start's first sweeps, over the search's own.
STRETCH = 4  # Sweeps in one refit.
ROUNDS = 6  # Of splits and merges, at an effort of 1.
MATURING = 5  # The most refits before the first round.
SPLIT_SHARE = 0.25  # Of the blocks, in the first round.
SEARCH_ALPHA = 0.1  # Where a node has at least a tie for each block.
#: A round that gains fewer nats than this for each tie has only polished the same optimum.
PROGRESS = 5e-3
#: A start is dropped if it would still lose were its second sweep's gain
#: repeated, this many times over, in each of the others.
OPTIMISM = 1.5
#: Two starts have led to the same blocks if no block has more than this share elsewhere.
ALIKE = 0.03


def search_alpha(network: Network, k: int) -> float:
    """The α under which candidates are compared: smooth, yet light beside a node's ties."""
    return SEARCH_ALPHA * min(1, max(network.degrees.mean() / k, 1e-3))


def sweep_with(state: State, alphas: Iterable[float]) -> State:
    """Sweep once for each α."""
    for alpha in alphas:
        smoothed.sweep(state, np.full(state.k, alpha))
    return state


def cooled(state: State, alpha: float) -> State:
    return sweep_with(state, alpha * COOLING)


def best_start(starts: Iterable[State], alpha: float) -> tuple[State, bool]:
    """Cool each start down to `alpha`, and keep the one that explains the ties best.

    Once two have led to the same blocks, no more are tried. Also says whether that happened.
    """
    best, record, is_clear = None, -np.inf, False
    for state in starts:
        alphas, cooling = np.full(state.k, alpha), list(alpha * COOLING)
        if best is not None:
            before, now = (
                smoothed.objective(sweep_with(state, [cooling.pop(0)]), alphas) for _ in range(2)
            )
            if is_clear := _are_alike(best, state):
                break
            if now + OPTIMISM * len(cooling) * abs(now - before) < record:
                del state
                continue
        score = smoothed.objective(sweep_with(state, cooling), alphas)
        if best is None or score > record:
            best, record = state, score
            best.partners = ()  # To make room for the next.
        del state
    assert best is not None
    best.update_rates(best.ties)
    return best, is_clear


def _are_alike(first: State, second: State) -> bool:
    """Whether, in every block, nearly all of the ties' ends have the same top block in both."""
    moved = matching.matched(first.m, second.m, first.modes).argmax(axis=1) != first.m.argmax(
        axis=1
    )
    return bool((moved @ first.counts <= ALIKE * first.counts.sum(axis=0)).all())


def improve(state: State, alpha: float, effort: float, rng: np.random.Generator) -> State:
    """Split some blocks, refit, prune as many, refit, and keep the outcome if it is better.

    A bad split is simply merged again, so many can be tried in one round.
    """
    alphas = np.full(state.k, alpha)
    if effort == 0:
        return sweep_with(state, [alpha] * STRETCH)
    enough = PROGRESS * state.network.degrees.sum() / 2
    # First let the state mature, so that no trial wins merely by having been swept for longer.
    score = smoothed.objective(state, alphas)
    for _ in range(MATURING):
        before, score = score, smoothed.objective(sweep_with(state, [alpha] * STRETCH), alphas)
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
            cuts, promise = moves.best_cuts(state, state.modes[i], rng)
            queue = np.argsort(-promise, kind="stable")
            if _is_hopeless(state, i, promise):
                break
        chosen, queue = queue[:count], queue[count:]
        trial = sweep_with(moves.split(state, state.modes[i], chosen, cuts), [alpha] * STRETCH)
        trial = sweep_with(moves.prune(trial, trial.modes[i], len(chosen)), [alpha] * STRETCH)
        gain = smoothed.objective(trial, np.full(trial.k, alpha)) - score
        if gain > 0:
            state, score, queue = trial, score + gain, queue[:0]
        else:
            count = ceil(count / 2)
        stalls = 0 if gain > enough else stalls + 1
        if stalls >= effort:
            break
    return state, score


def _is_hopeless(state: State, i: int, promise: Array) -> bool:
    """Whether losing any block costs more than any cut promises."""
    return next(moves.cheapest_losses(state, state.modes[i]))[2] > promise.max()


def resize(state: State, shape: Shape, alpha: float, rng: np.random.Generator) -> State:
    """Turn a fit with a neighbouring number of blocks into a start with this `shape`."""
    for i, k in enumerate(sizes(shape)[: len(state.modes)]):
        while (mode := sweep_with(state, [alpha] * 2).modes[i]).k != k:
            if mode.k > k:
                state = moves.prune(state, mode, mode.k - k)
            else:
                cuts, promise = moves.best_cuts(state, mode, rng)
                chosen = np.argsort(-promise, kind="stable")[: k - mode.k]
                state = moves.split(state, mode, chosen, cuts)
    return state

"""Put blocks that the finish finds no use for to better use.

The search fits noise too, so it can cut a large block in two and overlook a small one. The
finish sees through that, but cannot move a whole block by itself.
"""

from itertools import islice

import numpy as np

from nx_mmsb._engines.sparse import moves
from nx_mmsb._engines.sparse.finish import Draft, draft
from nx_mmsb._engines.sparse.state import State
from nx_mmsb._model.estimate import NOTABLE

ROUNDS = 2
#: What losing a block costs, in nats for each member of an average block. Below the first figure
#: the block is useless, and below the second a better use for it is worth looking for.
USELESS, DOUBTFUL = 1.0, 3.0
#: A round splits this many more blocks than it has freed, and lets the finish choose among them.
SPARE_SPLITS = 4
#: Sweeps in which the new blocks can prove themselves.
TRIAL_SWEEPS = 10
#: More than the search takes, because the cuts that it missed are faint.
POWER_ITERATIONS = 12


def repair(best: Draft, rng: np.random.Generator) -> Draft:
    """While some blocks are in doubt: free them, split others, and keep what is better."""
    rounds = int(np.ceil(ROUNDS * best.state.settings.effort.search))
    for i, mode in enumerate(best.state.modes):
        members = len(mode.of(best.state.m)) / mode.k
        for _ in range(rounds if mode.k > 2 else 0):
            losses = (
                np.array([loss for *_, loss in moves.cheapest_losses(best.state, mode)]) / members
            )
            if losses[0] > DOUBTFUL:
                break
            freed = int(np.clip((losses < USELESS).sum(), 1, mode.k // 2))
            trial = _reuse(
                best.state, i, freed, mode.entries(best.estimate.alpha).mean(), rng, best.evidence
            )
            if trial.evidence < best.evidence + NOTABLE:
                break
            best = trial
    return best


def _reuse(
    start: State, i: int, freed: int, alpha: float, rng: np.random.Generator, to_beat: float
) -> Draft:
    """A draft in which mode i's `freed` cheapest blocks have gone, and as many others are split."""
    k, state = start.modes[i].k, moves.prune(start, start.modes[i], freed)
    cuts, promise = moves.best_cuts(state, state.modes[i], rng, POWER_ITERATIONS)
    promise /= state.modes[i].of(state.m).sum(axis=0)  # Noise promises as much for every member.
    # Splitting a block that has just grown would only bring the lost one back.
    merges = [merge[:2] for merge in islice(moves.cheapest_losses(start, start.modes[i]), freed)]
    grown = np.delete(np.isin(np.arange(k), merges), [lost for _, lost in merges])
    count = np.clip(np.count_nonzero(~grown), freed, freed + SPARE_SPLITS)
    chosen = np.lexsort((-promise, grown))[:count]
    state = moves.split(state, state.modes[i], chosen, cuts)
    if state.modes[i].k > k:
        state = draft(state, np.full(state.k, alpha), TRIAL_SWEEPS).state
        state = moves.prune(state, state.modes[i], state.modes[i].k - k)
    return draft(state, np.full(state.k, alpha), to_beat=to_beat)

"""Moving whole blocks, which the finish cannot do by itself: merging down, and repairing."""

from itertools import islice
from math import ceil

import numpy as np

from nx_mmsb._engines.costs import DRAFT_SWEEPS, MOST_SEARCHED
from nx_mmsb._engines.sparse.finish.loop import Finish
from nx_mmsb._engines.sparse.search import moves
from nx_mmsb._engines.sparse.search.state import State
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import NOTABLE, Estimate
from nx_mmsb._model.merging import Merge, joining, merged, merges_of

#: A level of a descent loses the blocks that are useless, within these shares of all.
FEWEST_MERGED, MOST_MERGED = 0.15, 0.5
ROUNDS = 2
#: What losing a block costs, in nats for each member of an average block. Below the first figure
#: the block is useless, and below the second a better use for it is worth looking for.
USELESS, DOUBTFUL = 1.0, 3.0
#: A round splits this many more blocks than it has freed, and lets the finish choose among them.
SPARE_SPLITS = 4
#: More than the search takes, because the cuts that it missed are faint.
POWER_ITERATIONS = 12
#: Beside the messages, there is no room to split the blocks of more shares than this.
MOST_SHARES = 10**7


def coarser(network: Network, level: Estimate) -> Estimate:
    """Where the next level of a descent begins."""
    joins = []
    for i, mode in enumerate(level.modes):
        fewest, most = (max(int(share * mode.k), 1) for share in (FEWEST_MERGED, MOST_MERGED))
        chosen: list[Merge] = []
        for merge in islice(merges_of(network, level, i), most):
            if merge.loss > 0 and len(chosen) >= fewest:
                break
            chosen.append(merge)
        joins.append(joining(mode.k, chosen))
    return merged(network, level, joins)


def repair(best: Finish, rng: np.random.Generator) -> Finish:
    """While some blocks are in doubt: free them, split others, and keep what clearly gains.

    The search fits noise too, so it can cut a large block in two and overlook a small one.
    """
    settings, network = best.parameters.settings, best.parameters.network
    margin = max(settings.effort.margin, NOTABLE)
    is_huge = settings.k > MOST_SEARCHED or network.n * settings.k > MOST_SHARES
    if settings.orders_blocks or is_huge or network.has_values or network.gaps is not None:
        return best
    rounds = ceil(ROUNDS * settings.effort.search)
    for i, mode in enumerate(best.parameters.modes):
        if mode.k <= 2:
            continue
        for _ in range(rounds):
            state = best.state()
            losses = np.array(
                [x.loss for x in islice(moves.cheapest_losses(state, mode), mode.k // 2)]
            )
            losses /= len(mode.of(state.m)) / mode.k
            if losses[0] > DOUBTFUL:
                break
            freed = int(np.clip((losses < USELESS).sum(), 1, mode.k // 2))
            trial = _reuse(state, i, freed, mode.entries(best.prior.alpha).mean(), rng)
            enough = max(NOTABLE, margin / 4) if losses[0] < USELESS else margin
            if trial.evidence < best.evidence + enough:
                break
            best = trial
    return best


def _reuse(start: State, i: int, freed: int, alpha: float, rng: np.random.Generator) -> Finish:
    """A draft in which mode i's `freed` cheapest blocks have gone, and as many others are split."""
    k, state = start.modes[i].k, moves.prune(start, start.modes[i], freed)
    cuts, promise = moves.best_cuts(state, state.modes[i], rng, POWER_ITERATIONS)
    promise /= state.modes[i].of(state.m).sum(axis=0)  # Noise promises as much for every member.
    chosen = np.argsort(-promise, kind="stable")[: freed + SPARE_SPLITS]
    state = moves.split(state, state.modes[i], chosen, cuts)
    if state.modes[i].k > k:
        state = Finish(state, state.m, np.full(state.k, alpha)).run(DRAFT_SWEEPS // 2).state()
        state = moves.prune(state, state.modes[i], state.modes[i].k - k)
    return Finish(state, state.m, np.full(state.k, alpha)).run(DRAFT_SWEEPS)

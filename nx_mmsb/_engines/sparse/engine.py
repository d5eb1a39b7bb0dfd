"""One run of the sparse engine: begin or resume, sweep, and at the last repair and converge."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from math import ceil

import numpy as np

from nx_mmsb._compute.costs import DRAFT_SWEEPS, MOST_SEARCHED
from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.convergence import TOLERANCE
from nx_mmsb._engines.sparse.finish.evidence import evidence_without_blocks
from nx_mmsb._engines.sparse.finish.loop import Finish
from nx_mmsb._engines.sparse.search import moves
from nx_mmsb._engines.sparse.search.map_em import State
from nx_mmsb._engines.sparse.search.starts import Beginning, Starter, starts_for_values
from nx_mmsb._model import BlockRule, Network, Settings
from nx_mmsb._model.data import bursts
from nx_mmsb._model.estimate import NOTABLE, Estimate
from nx_mmsb._model.merging import coarser

#: A descent ends once so many levels running have scored below its best.
PATIENCE = 3
#: A resumed run has lost its messages. For so many sweeps, its ties partly confirm themselves.
SETTLING = 4
#: With bursts, each search is followed by rough refits, until its evidence is fit to be compared.
SEARCHES, REFITS, ROUGH_SWEEPS = 2, 2, 5
REPAIRS = 2
#: What losing a block costs, in nats for each member of an average block. Below the first figure
#: the block is useless, and below the second a better use for it is worth looking for.
USELESS, DOUBTFUL = 1.0, 3.0
#: A round splits this many more blocks than it has freed, and lets the finish choose among them.
SPARE_SPLITS = 4
#: More than the search takes, because the cuts that it missed are faint.
POWER_ITERATIONS = 12
#: Beside the messages, there is no room to split the blocks of more shares than this.
MOST_SHARES = 10**7


def fit_sparse(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> Estimate:
    """As many sweeps as the settings' effort says. Their degree correction must be settled."""
    starter, start, effort = Starter(network, threads, rng), settings.start, settings.effort
    sweeps = effort.sweeps or DRAFT_SWEEPS
    if (earlier := start.earlier) is not None:
        done = len(earlier.trace)
        if done >= effort.max_iter or (effort.sweeps and (earlier.converged or done >= sweeps)):
            return earlier
        least = done + (SETTLING if effort.sweeps else 1)  # A winner has more to come anyway.
        best = _resumed(starter, settings, earlier).run(max(sweeps, least))
    else:  # Messages take much memory, so only the best draft is kept.
        drafts = (finish.run(sweeps) for finish in map(_begun, _beginnings(starter, settings)))
        best = reduce(partial(max, key=lambda finish: finish.evidence), drafts)
    if effort.sweeps is None:
        best = repair(best, rng).converge()
    estimate = best.conclude()
    del best
    return _with_bayes_factor(estimate, starter, settings)


def descend(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> list[Estimate]:
    """Fit too many blocks, merge some, and so on down to where the score has clearly fallen."""
    starter, levels = Starter(network, threads, rng), []
    finish = _begun(starter.fine_cut(settings), is_cut=True)
    while True:
        level = finish.run(settings.effort.sweeps or DRAFT_SWEEPS).conclude()
        levels.append(level := _with_bayes_factor(level, starter, settings))
        if level.k == 1 or np.argmax([x.score for x in levels]) < len(levels) - PATIENCE:
            return levels
        finish = _resumed(starter, settings, coarser(network, level))


def _resumed(starter: Starter, settings: Settings, earlier: Estimate) -> Finish:
    start = starter.parameters(settings.with_k(earlier.shape))
    return Finish(start, earlier.memberships.astype(np.float32), earlier.alpha, earlier)


def _beginnings(starter: Starter, settings: Settings) -> Iterator[Beginning]:
    start, network = settings.start, starter.network
    if network.has_values and start.memberships is None and start.guess is None:
        found = starts_for_values(network, settings, starter.threads, starter.rng)
        return (starter.as_found(settings, m) for m in found)
    return starter.beginnings(settings)


def _begun(beginning: Beginning, is_cut: bool = False) -> Finish:
    start, m = beginning
    alpha = np.full(start.k, moves.search_alpha(start.network, start.k))
    return Finish(start, m, alpha, is_partition=is_cut or start.k > MOST_SEARCHED)


def _with_bayes_factor(estimate: Estimate, starter: Starter, settings: Settings) -> Estimate:
    known, corrected = starter.prepared.one_block, estimate.propensities is not None
    if corrected not in known:
        one = Settings(1, tuple(BlockRule() for _ in settings.rules), degree_correction=corrected)
        known[corrected] = evidence_without_blocks(starter.parameters(one).for_the_finish("draft"))
    return replace(estimate, log_bayes_factor=estimate.evidence - known[corrected])


def fit_bursty(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> Estimate:
    """For bursty weights: expect the bursts, fit them as counts, and repeat."""
    start, effort = settings.start, settings.effort
    is_fresh = start.earlier is None and start.guess is None and start.memberships is None
    most = effort.max_iter if effort.sweeps else min(effort.max_iter, DRAFT_SWEEPS)
    model, estimate = settings.with_effort(max_iter=most), start.earlier

    def fit_to_bursts(model: Settings, given: Estimate | None) -> tuple[Network, Estimate]:
        counts = bursts.expected(network, given)
        if given is not None and model.start.earlier is not None:
            earlier = bursts.in_counts(counts, replace(given, converged=False))
            model = model.starting(earlier=earlier)
        return counts, bursts.in_weights(counts, fit_sparse(counts, model, threads, rng))

    def refit(given: Estimate, is_rough: bool) -> tuple[Network, Estimate]:
        sweeps, tol = (len(given.trace) + ROUGH_SWEEPS, np.inf) if is_rough else (None, effort.tol)
        going_on = settings.starting(earlier=given).with_effort(search=0, sweeps=sweeps, tol=tol)
        return fit_to_bursts(going_on, given)

    # Bursts that were expected without blocks hide some, so a fresh start searches a second time.
    for _ in range(SEARCHES if is_fresh else 1):
        found = estimate = fit_to_bursts(model, estimate)[1]
        model = model.starting(hint=found.memberships)
        for _ in range(REFITS):
            estimate = refit(estimate.restarted(), is_rough=True)[1]
    estimate = replace(estimate or found, trace=found.trace, movements=found.movements)
    # Go on until the expected bursts stay as they were, and then until the fit of them does.
    before, still, tolerance = None, 0, TOLERANCE if effort.tol is None else effort.tol
    while not effort.sweeps and still < 2 and len(estimate.trace) < effort.max_iter:
        counts, estimate = refit(estimate, is_rough=not still)
        now = np.concatenate([relation.values for relation in counts.relations])
        is_still = before is not None and np.abs(now - before).sum() <= tolerance * now.sum()
        before, still = now, still + 1 if is_still else 0
    return replace(
        estimate,
        log_bayes_factor=found.log_bayes_factor,
        converged=estimate.converged and still == 2,
    )


def repair(best: Finish, rng: np.random.Generator) -> Finish:
    """While some blocks are in doubt: free them, split others, and keep what clearly gains.

    The search fits noise too, so it can cut a large block in two and overlook a small one.
    """
    settings, network = best.parameters.settings, best.parameters.network
    margin = max(settings.effort.margin, NOTABLE)
    is_huge = settings.k > MOST_SEARCHED or network.n * settings.k > MOST_SHARES
    if settings.orders_blocks or is_huge or network.has_values or network.gaps is not None:
        return best
    rounds = ceil(REPAIRS * settings.effort.search)
    for i, mode in enumerate(best.parameters.modes):
        for _ in range(rounds if mode.k > 2 else 0):
            state = best.state()
            cheapest = islice(moves.cheapest_losses(state, mode), mode.k // 2)
            losses = np.array([x.loss for x in cheapest]) / (len(mode.of(state.m)) / mode.k)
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

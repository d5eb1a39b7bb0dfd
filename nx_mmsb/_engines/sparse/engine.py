"""One run of the sparse engine: begin or resume, sweep, and at the last repair and converge."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from math import ceil

import numpy as np

from nx_mmsb._compute.costs import DRAFT_SWEEPS, MOST_SEARCHED
from nx_mmsb._compute.workers import Threads
from nx_mmsb._engines.convergence import TOLERANCE
from nx_mmsb._engines.sparse.finish.evidence import evidence_without_blocks
from nx_mmsb._engines.sparse.finish.loop import Finish
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._engines.sparse.starts import Starter
from nx_mmsb._model import NOTABLE, BlockRule, Network, Settings, modes
from nx_mmsb._model.data.encoding import expected_bursts, in_counts, in_weights
from nx_mmsb._model.estimate import Estimate
from nx_mmsb._model.merging import coarser, merges_of
from nx_mmsb._starts.memberships import leaning
from nx_mmsb._types import Array

#: A move adds this share more blocks than are wanted, and so many besides.
BORN_SHARE, BORN_BESIDES = 0.25, 2
#: Enough sweeps to show which blocks to merge or to repair.
FEW_SWEEPS = 5
#: There are so many repairs, unless every merge costs over so many nats for each node of a block.
REPAIRS, DOUBTFUL = 2, 3.0
#: In a lone run, a birth has to gain so many nats for each tie, beyond what a merge loses.
PROMISING = 0.005
#: Beside the messages, there is no room to repair a fit with more shares than this.
MOST_SHARES = 10**7
#: A descent ends once so many levels running have scored below its best.
PATIENCE = 3
#: A resumed run has lost its messages. For so many sweeps, its ties partly confirm themselves.
SETTLING = 4
#: With bursts, each start is followed by rough refits, until its evidence is fit to be compared.
STARTS, REFITS, ROUGH_SWEEPS = 2, 2, 5


def fit_sparse(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> Estimate:
    """As many sweeps as the settings' effort says. Their degree correction must be settled."""
    starter, start, effort = Starter(network, threads, rng), settings.start, settings.effort
    sweeps = effort.sweeps or FEW_SWEEPS
    if (earlier := start.earlier) is not None:
        done = len(earlier.trace)
        if done >= effort.max_iter or (effort.sweeps and (earlier.converged or done >= sweeps)):
            return earlier
        least = done + (SETTLING if effort.sweeps else 1)  # A winner has more to come anyway.
        best = _resumed(starter, settings, earlier).run(max(sweeps, least))
    elif (hint := start.hint) is not None and _can_move(network, settings):
        split = starter.split(hint) if settings.k > hint.k else None
        best = _moved(starter, settings, hint, split or starter.births(hint)).run(sweeps)
    else:  # Messages take much memory, so only the best draft is kept.
        begun = map(partial(_begun, starter, settings), starter.beginnings(settings))
        best = reduce(partial(max, key=lambda x: x.evidence), (x.run(sweeps) for x in begun))
    return _concluded(best if effort.sweeps else _repaired(starter, best).converge())


def descend(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> list[Estimate]:
    """Fit too many blocks, merge some, and so on down to where the score has clearly fallen."""
    starter, levels = Starter(network, threads, rng), []
    k = int((parts := starter.fine_cut(settings.k)).max()) + 1
    model = settings.with_k(k if network.second is None else (k, k))
    m = leaning(parts, modes.modes_of(network.second, model.shape))
    finish = _begun(starter, model, m, is_cut=True)
    while True:
        levels.append(level := _concluded(finish.run(settings.effort.sweeps or DRAFT_SWEEPS)))
        if level.k == 1 or np.argmax([x.score for x in levels]) < len(levels) - PATIENCE:
            return levels
        finish = _resumed(starter, settings, coarser(network, level))


def _begun(starter: Starter, settings: Settings, m: Array, is_cut: bool = False) -> Finish:
    parameters = Parameters(starter.network, settings, starter.threads)
    return Finish(parameters, m.astype("f", copy=False), None, is_cut or settings.k > MOST_SEARCHED)


def _resumed(starter: Starter, settings: Settings, earlier: Estimate) -> Finish:
    parameters = Parameters(starter.network, settings.with_k(earlier.shape), starter.threads)
    return Finish(parameters, earlier.memberships.astype(np.float32), earlier)


def _can_move(network: Network, settings: Settings) -> bool:
    """Merges rename the blocks, and births need ties."""
    is_huge = settings.k > MOST_SEARCHED or network.n * settings.k > MOST_SHARES
    return not (is_huge or settings.orders_blocks or network.has_values or network.gaps is not None)


def _repaired(starter: Starter, best: Finish) -> Finish:
    """Births and merges take a block from where it is wasted to where one lacks. EM cannot."""
    settings = best.parameters.settings
    rounds = ceil(REPAIRS * settings.effort.search) * _can_move(starter.network, settings)
    for _ in range(rounds if min(mode.k for mode in best.parameters.modes) > 2 else 0):
        sweeps, trials = min(len(best.trace), DRAFT_SWEEPS), _proposals(starter, best)
        wins = (x for x, margin in trials if x.run(sweeps).evidence >= best.evidence + margin)
        if (better := next(wins, None)) is None:
            break
        best = better
    return best


def _proposals(starter: Starter, best: Finish) -> Iterator[tuple[Finish, float]]:
    """The moves that promise something, each with the evidence that it could gain by chance."""
    network, model, fit = starter.network, best.parameters.settings, best.estimate()
    loss = min(next(merges_of(network, fit, i)).loss for i in range(len(fit.modes)))
    if loss >= DOUBTFUL * network.n / fit.k:
        return
    if split := starter.split(fit):  # Merged last, a block of mixed nodes would outlive the split.
        m = starter.with_births(coarser(network, fit, fit.k - 1), *split, 1)
        yield _begun(starter, model, m), NOTABLE
    least = loss if model.effort.margin else loss + PROMISING * network.n_ties
    if (births := starter.births(fit))[1].max() >= least:
        yield _moved(starter, model, fit, births), max(model.effort.margin, NOTABLE)


def _moved(
    starter: Starter, settings: Settings, fit: Estimate, births: tuple[Array, Array]
) -> Finish:
    """Add spare blocks to a fit, sweep, and merge down to the settings' k."""
    lacking = max(settings.k - fit.k, 0)
    spare = int(BORN_SHARE * min(modes.sizes(fit.shape))) + BORN_BESIDES
    m = starter.with_births(fit, *births, lacking + spare)
    draft = _begun(starter, settings.with_k(modes.shape_of(m, fit.second)), m).run(FEW_SWEEPS)
    return _resumed(starter, settings, coarser(starter.network, draft.estimate(), settings.shape))


def _concluded(finish: Finish) -> Estimate:
    """The estimate, with its log Bayes factor against one block."""
    estimate, own = finish.estimate(is_last=True), finish.parameters
    known, corrected = own.prepared.one_block, estimate.propensities is not None
    if corrected not in known:
        one = Settings(1, (BlockRule(),) * len(own.rates), degree_correction=corrected)
        known[corrected] = evidence_without_blocks(Parameters(own.network, one, own.threads))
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
        counts = expected_bursts(network, given)
        if given is not None and model.start.earlier is not None:
            earlier = in_counts(counts, replace(given, converged=False))
            model = model.starting(earlier=earlier)
        return counts, in_weights(counts, fit_sparse(counts, model, threads, rng))

    def refit(given: Estimate, is_rough: bool) -> tuple[Network, Estimate]:
        sweeps, tol = (len(given.trace) + ROUGH_SWEEPS, np.inf) if is_rough else (None, effort.tol)
        going_on = settings.starting(earlier=given).with_effort(search=0, sweeps=sweeps, tol=tol)
        return fit_to_bursts(going_on, given)

    # Bursts that were expected without blocks hide some, so a fresh run starts a second time.
    for _ in range(STARTS if is_fresh else 1):
        found = estimate = fit_to_bursts(model, estimate)[1]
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

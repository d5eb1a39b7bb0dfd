"""One run of the sparse engine: start, finish, repair."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from nx_mmsb._compute.sides import sides_of
from nx_mmsb._compute.threads import Threads
from nx_mmsb._engines.costs import MOST_SEARCHED
from nx_mmsb._engines.sparse.finish.evidence import evidence_without_blocks
from nx_mmsb._engines.sparse.finish.loop import DRAFT_SWEEPS, Finish, converge
from nx_mmsb._engines.sparse.parameters import Parameters
from nx_mmsb._engines.sparse.repair import repair
from nx_mmsb._engines.sparse.search import rounds
from nx_mmsb._engines.sparse.search.starts import Beginning, Starter, kinds_of_start
from nx_mmsb._engines.sparse.search.values import starts_for_values
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.estimate import NOTABLE, Estimate, margin_among
from nx_mmsb._model.settings import BlockRule, Settings
from nx_mmsb._types import Array


def fit_sparse(
    network: Network, settings: Settings, threads: Threads, rng: np.random.Generator
) -> Estimate:
    """A run as far as its stage, with its evidence."""
    starter = Starter(network, sides_of(network, settings.k), threads, rng)
    model, stage = corrected_if_uneven(network, settings), settings.effort.stage
    sweeps = settings.effort.max_iter if stage == "short" else DRAFT_SWEEPS
    beginnings = starter.beginnings(model)
    if network.has_values and model.start.memberships is None and not model.start.runs:
        found = starts_for_values(network, model, threads, rng)
        beginnings = (starter.as_found(model, m) for m in found)
    best = _best(beginnings, sweeps)
    if stage != "short" and network.gaps is None:  # Over time, the pooled periods were searched.
        runs = settings.start.runs
        if len(runs) > 1:
            best = _best_run_if_better(best, runs, starter)
        # Uneven degrees may also come from blocks of unequal density, such as a core and periphery.
        is_open = settings.degree_correction is None and not network.has_heavy_tail
        if is_open and model.degree_correction and 1 < settings.k <= MOST_SEARCHED:
            best = _plain_if_better(best, starter, is_final=stage != "whole" or not runs)
        best = repair(best, margin_among([run.evidence for run in runs]), rng)
    estimate = (best.run_to_the_end() if stage == "whole" else best).conclude()
    one = Settings(
        1,
        tuple(BlockRule() for _ in settings.rules),
        degree_correction=estimate.propensities is not None,
    )
    del best
    baseline = evidence_without_blocks(starter.parameters(one).for_the_finish("draft"))
    return replace(estimate, support=estimate.evidence - baseline)


def converge_sparse(
    network: Network, settings: Settings, earlier: Estimate, threads: Threads
) -> Estimate:
    """Take a draft that `fit_sparse` made to its fixed point."""
    settings = replace(settings, degree_correction=earlier.propensities is not None)
    return converge(Parameters(network, sides_of(network, settings.k), settings, threads), earlier)


def corrected_if_uneven(network: Network, settings: Settings) -> Settings:
    """The model to fit first, where degree correction is left open."""
    if settings.degree_correction is not None:
        return settings
    return replace(settings, degree_correction=network.has_uneven_degrees)


def _best(beginnings: Iterable[Beginning], sweeps: int) -> Finish:
    """The draft with the most evidence. Messages take much memory, so no other is kept."""
    return reduce(_better, (finish.run(sweeps) for finish in map(_begun, beginnings)))


def _begun(beginning: Beginning) -> Finish:
    start, m = beginning
    return Finish(start, m, np.full(start.k, rounds.search_alpha(start.network, start.k)))


def _better(first: Finish, second: Finish) -> Finish:
    return max(first, second, key=lambda finish: finish.evidence)


def _best_run_if_better(average: Finish, runs: Sequence[Estimate], starter: Starter) -> Finish:
    """A run that is far ahead of the others, or of their average, goes on by itself too."""
    evidence, typical = average.evidence, runs[len(runs) // 2].evidence
    did_harm = evidence <= typical
    margin = NOTABLE if did_harm else margin_among([run.evidence for run in runs])
    if runs[0].evidence <= min(typical, evidence) + margin:
        return average
    margin *= 1 if did_harm else 2  # It is the best of many, so chance has favoured it.
    alone = _best(
        [starter.unblurred(average.parameters.settings, runs[0].memberships)], DRAFT_SWEEPS
    )
    return alone if alone.evidence > evidence + margin else average


def _plain_if_better(corrected: Finish, starter: Starter, is_final: bool) -> Finish:
    """Try the plain model from the same blocks, and from partitions that see the degrees.

    Unless that `is_final`, any lead will do, because the plain model then gets its own runs.
    """
    plain = replace(corrected.parameters.settings, degree_correction=False)
    beginnings = [starter.unblurred(plain, corrected.messages.lists.dense())]
    if plain.start.memberships is None:
        kinds = [kind for kind in kinds_of_start(starter.network, plain) if kind != "covariates"]
        beginnings += starter.unsearched(plain, kinds)
    best = _best(beginnings, DRAFT_SWEEPS)
    margin = handicap(starter.network, best.prior.alpha, corrected.prior.alpha) * is_final
    return best if best.evidence > corrected.evidence + margin else corrected


def handicap(network: Network, plain_alpha: Array, corrected_alpha: Array) -> float:
    """By how much the plain model has to beat the corrected one.

    The two evidences are different approximations, each with an error of its own. The plain model
    can also imitate hubs, by giving every node a share in a block that has next to no ties. So each
    further node that it would make mixed costs it a nat.
    """
    ours, theirs = (alpha.sum(axis=-1).mean() for alpha in (plain_alpha, corrected_alpha))
    return 2 * NOTABLE + network.n * max(ours / (1 + ours) - theirs / (1 + theirs), 0)

"""Run several chains as joblib jobs, and pool what they keep."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from nx_mmsb._compute import costs
from nx_mmsb._compute.workers import Threads, Workers
from nx_mmsb._engines.convergence import TOLERANCE
from nx_mmsb._engines.sampler.chain import Chain, Target
from nx_mmsb._model import Network, Settings, matching
from nx_mmsb._model.data.encoding import Encoding
from nx_mmsb._model.estimate import AGREED, SAME_SOLUTION, Draws, Sample
from nx_mmsb._types import Array

#: A chain first makes, and forgets, this many sweeps for each draw.
WARM_UP = 0.5
#: Draws are thinned to about this many numbers in all, but never to fewer than so many draws.
MOST_NUMBERS, LEAST_KEPT = 10_000_000, 48
#: Standard deviations below this share of a parameter's scale are rounding, not disagreement.
NEGLIGIBLE = 1e-6
#: Two chains describe different solutions if they are so many times further apart than a chain's
#: two halves, and by more than a fit's tolerance.
APART = 2.0
#: From so many draws on, chains that have not mixed run again with more sweeps for each draw, up
#: to so many seconds' worth.
ENOUGH_DRAWS, AFFORDABLE = 1000, 12.0


@dataclass(frozen=True, eq=False)
class _Record:
    """What one chain saw of one parameter."""

    moments: Array  # (2, 2, ...): the mean and the mean square, in each half of the chain.
    kept: Array  # (kept, ...)


def sample(
    network: Network, targets: Sequence[Target], draws: int, entropy: int, workers: Workers
) -> Sample:
    """A chain for each target."""
    model, thinning = Settings(targets[0].estimate.k, targets[0].rules), 1
    most = int(AFFORDABLE / len(targets) / draws / costs.seconds_a_draw(network, model))
    cost = costs.dearest(network, [model])  # Threads pay for a chain only where they do for a fit.
    fit, chains = targets[0].estimate, len(targets)
    size = fit.gamma.size + fit.rates.size + (fit.effects.beta.size if fit.effects else 0)
    kept = min(draws, max(MOST_NUMBERS // size, LEAST_KEPT + chains - 1) // chains)
    tasks = [(target, [entropy, i]) for i, target in enumerate(targets)]
    while True:
        job, start = partial(_run_chain, draws, kept, thinning), time.perf_counter()
        records = workers.run(job, network, tasks, cost)
        found = _joined(records, draws, thinning, Encoding(network, model.rules).centres)
        have_mixed = found.r_hat <= (1 + AGREED) / 2 and not found.spans_solutions
        if have_mixed or draws < ENOUGH_DRAWS or 2 * thinning > most:
            return replace(found, seconds=(time.perf_counter() - start) / draws / thinning)
        needed = most if found.spans_solutions else np.ceil(thinning * found.shortfall)
        thinning = int(min(needed, most))


def _joined(records: list[dict[str, _Record]], draws: int, thinning: int, centres: Array) -> Sample:
    halves = np.array([record["memberships"].moments[0] for record in records])
    groups, means = _solutions(halves), halves.reshape(-1, *halves.shape[2:])
    moved = max(matching.moved(m, other.argmax(axis=1)).mean() for m in means for other in means)
    pooled = {
        name: _pooled([record.pop(name) for record in records], groups, draws)
        for name in list(records[0])
    }
    rates = pooled["rates"]
    if centres.any():  # The chains drew B without them, which single precision needs.
        pooled["rates"] = Draws(rates.mean + centres, rates.kept + centres, rates.r_hat)
    # A chain can also pass from one solution to another, too seldom for any run to weigh them. Then
    # it falls short by a larger factor than it has already been lengthened by.
    found = Sample(pooled, thinning=thinning)
    is_hopeless = found.r_hat > AGREED and found.shortfall > thinning
    wanders = draws >= ENOUGH_DRAWS and moved > SAME_SOLUTION and is_hopeless
    return replace(found, spans_solutions=bool(groups.any() or wanders))


def _solutions(halves: Array) -> Array:
    """Number the chains by solution, from the mean memberships of their halves.

    Chains that merely need more draws differ from each other no more than from themselves.
    """
    within = np.abs(halves[:, 0] - halves[:, 1]).sum(axis=2).mean(axis=1) / 2
    means = halves.mean(axis=1)
    between = np.array([np.abs(means - mean).sum(axis=2).mean(axis=1) / 2 for mean in means])
    return connected_components(between <= APART * np.median(within) + TOLERANCE)[1]


def _run_chain(
    draws: int, kept: int, thinning: int, network: Network, task: Any, threads: Threads
) -> dict[str, _Record]:
    target, seed = task
    chain = Chain(network, target, np.random.default_rng(seed))
    for _ in range(int(WARM_UP * draws)):
        chain.sweep(threads, warming=True)
    records = {
        name: _Record(np.zeros((2, 2, *now.shape)), np.empty((kept, *now.shape), np.float32))
        for name, now in chain.snapshot().items()
    }
    halves = [draws // 2, draws - draws // 2]
    for draw in range(draws):
        for _ in range(thinning):
            chain.sweep(threads)
        half = int(draw >= halves[0])
        for name, now in chain.snapshot().items():
            record = records[name]
            record.moments[0, half] += now
            record.moments[1, half] += now * now
            record.kept[draw * kept // draws] = now  # The last of each stretch stays.
    for record in records.values():
        for half, count in enumerate(halves):
            record.moments[:, half] /= count
    return records


def _pooled(records: list[_Record], groups: Array, draws: int) -> Draws:
    """R-hat is the worst among the `groups` of chains."""
    means, squares = np.concatenate([record.moments for record in records], axis=1)
    own = (np.repeat(groups == group, 2) for group in np.unique(groups))
    r_hat = np.max([split_r_hat(means[rows], squares[rows], draws // 2) for rows in own], axis=0)
    return Draws(means.mean(axis=0), np.array([record.kept for record in records]), r_hat)


def split_r_hat(means: Array, squares: Array, length: int) -> Array:
    """Gelman and Rubin's R-hat, from the moments of half-chains of this `length`, in the rows."""
    within = np.maximum(squares - means**2, 0).mean(axis=0) * length / (length - 1)
    between = means.var(axis=0, ddof=1)
    floor = (NEGLIGIBLE * np.abs(means).max(initial=0)) ** 2 + 1e-300
    return np.sqrt((length - 1) / length + (between + floor / length) / (within + floor))

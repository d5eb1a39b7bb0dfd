"""Run several chains as joblib jobs, and pool what they keep."""

from dataclasses import dataclass

import numpy as np

from nx_mmsb._compute.machine import Cost
from nx_mmsb._compute.threads import Threads
from nx_mmsb._compute.workers import Workers
from nx_mmsb._engines import costs
from nx_mmsb._engines.sampler.chain import Chain, Target
from nx_mmsb._model.draws import Draws
from nx_mmsb._model.network import Network
from nx_mmsb._model.settings import Settings
from nx_mmsb._types import Array

#: A chain first makes, and forgets, this many sweeps for each that counts.
WARM_UP = 0.5
#: Draws are thinned to about this many numbers in all, but never to fewer than so many draws.
MOST_NUMBERS, LEAST_KEPT = 10_000_000, 48
#: Standard deviations below this share of a parameter's scale are rounding, not disagreement.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class _Task:
    target: Target
    entropy: int
    chain: int
    draws: int
    kept: int


@dataclass(frozen=True, eq=False)
class _Record:
    """What one chain saw of one parameter."""

    moments: Array  # (2, 2, ...): the mean and the mean square, in each half of the chain.
    kept: Array  # (kept, ...)


def sample(
    network: Network, target: Target, draws: int, chains: int, entropy: int, workers: Workers
) -> dict[str, Draws]:
    estimate = target.estimate
    size = (
        estimate.gamma.size
        + estimate.rates.size
        + (estimate.effects.beta.size if estimate.effects else 0)
    )
    kept = min(draws, max(MOST_NUMBERS // size, LEAST_KEPT + chains - 1) // chains)
    tasks = [_Task(target, entropy, chain, draws, kept) for chain in range(chains)]
    a_fit = costs.dearest(network, [Settings(estimate.k, target.rules)])
    cost = Cost(a_fit.seconds * draws / costs.SWEEPS, a_fit.memory)
    records = workers.run(_run_chain, network, tasks, cost)
    return {
        name: _pooled([record.pop(name) for record in records], draws) for name in list(records[0])
    }


def sweeps_of_a_chain(draws: int) -> int:
    return int(WARM_UP * draws) + draws


def _run_chain(network: Network, task: _Task, threads: Threads) -> dict[str, _Record]:
    chain = Chain(network, task.target, np.random.default_rng([task.entropy, task.chain]))
    for _ in range(sweeps_of_a_chain(task.draws) - task.draws):
        chain.sweep(threads, warming=True)
    records = {
        name: _Record(np.zeros((2, 2, *now.shape)), np.empty((task.kept, *now.shape), np.float32))
        for name, now in chain.snapshot().items()
    }
    halves = [task.draws // 2, task.draws - task.draws // 2]
    for draw in range(task.draws):
        chain.sweep(threads)
        half = int(draw >= halves[0])
        for name, now in chain.snapshot().items():
            record = records[name]
            record.moments[0, half] += now
            record.moments[1, half] += now * now
            record.kept[draw * task.kept // task.draws] = now  # The last of each stretch stays.
    for record in records.values():
        for half, count in enumerate(halves):
            record.moments[:, half] /= count
    return records


def _pooled(records: list[_Record], draws: int) -> Draws:
    means, squares = np.concatenate([record.moments for record in records], axis=1)
    kept = np.array([record.kept for record in records])
    return Draws(means.mean(axis=0), kept, split_r_hat(means, squares, draws // 2))


def split_r_hat(means: Array, squares: Array, length: int) -> Array:
    """Gelman and Rubin's R-hat, from the moments of half-chains of this `length`, in the rows."""
    within = np.maximum(squares - means**2, 0).mean(axis=0) * length / (length - 1)
    between = means.var(axis=0, ddof=1)
    floor = (NEGLIGIBLE * np.abs(means).max()) ** 2 + 1e-300
    return np.sqrt((length - 1) / length + (between + floor / length) / (within + floor))

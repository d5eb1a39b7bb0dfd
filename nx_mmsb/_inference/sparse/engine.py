"""One run of the sparse engine: start, search, take the user's order, finish."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from nx_mmsb._inference.anchoring import anchored_starts
from nx_mmsb._inference.modules import modules
from nx_mmsb._inference.network import Network
from nx_mmsb._inference.runtime import Runtime
from nx_mmsb._inference.settings import BlockRule, Estimate, Settings
from nx_mmsb._inference.sparse import search, smoothed
from nx_mmsb._inference.sparse.finish import finish
from nx_mmsb._inference.sparse.sides import Side, sides_of, single_precision
from nx_mmsb._inference.sparse.state import State
from nx_mmsb._inference.spectral import KINDS, MOST_DIMENSIONS, clustered, soften, spectral_start

#: The level at which "auto" rejects Poisson degrees, and so turns degree correction on.
SIGNIFICANCE = 0.01


def fit_sparse(
    network: Network, settings: Settings, restart: int, threads: Runtime, rng: np.random.Generator
) -> Estimate:
    k, sides = settings.k, sides_of(network, settings.k)
    hubs = has_hubs(sides)
    if settings.degree_correction is None:
        settings = replace(settings, degree_correction=hubs)
    alpha = search.search_alpha(network, k)

    if settings.init is not None:
        state = State(network, sides, settings, threads, soften(settings.init, 0.1))
        return finish(search.settle(state, [alpha] * 10), np.full(k, alpha))

    # Splits and merges relabel blocks, so the search ignores whatever tells blocks apart.
    rules = tuple(BlockRule("full" if r.form == "fixed" else r.form) for r in settings.rules)
    free = replace(settings, rules=rules, prior=None)

    def starts() -> Iterator[State]:
        if settings.neighbour is not None:
            neighbour = State(network, sides, free, threads, soften(settings.neighbour, 0.1))
            yield search.resize(neighbour, k, alpha, rng)
        parts = modules(_symmetrised(network), k, threads) if restart == 0 and k > 1 else None
        if parts is not None:
            yield State(network, sides, free, threads, soften(np.eye(k, dtype="f")[parts]))
        if restart == 0 and hubs and not settings.degree_correction:  # Core and periphery.
            degrees = np.sqrt([side.degrees for side in sides]).T
            yield State(network, sides, free, threads, clustered(degrees, k, threads, rng))
        for kind in _kinds(network, settings, restart):
            yield State(network, sides, free, threads, spectral_start(sides, k, kind, threads, rng))

    state = search.improve(search.best_start(starts(), alpha), alpha, settings.effort, rng)
    if settings.orders_blocks:
        ordered = anchored_starts(state.m, state.rates, settings, rng)
        candidates = (State(network, sides, settings, threads, m) for m in ordered)
        state = search.best_start(candidates, alpha)
    state.settings = settings
    # Runs are ranked here, under one α. The finish's objective can mislead across α.
    merit = smoothed.objective(state, np.full(k, alpha))
    return replace(finish(state, np.full(k, alpha)), merit=merit)


def _symmetrised(network: Network) -> sparse.csr_array:
    """All ties in one matrix, without their directions."""
    total = sparse.csr_array((network.n, network.n), dtype=np.float32)
    for relation in network.relations:
        matrix = relation.matrix(relation.ties, single_precision(relation.values))
        total += matrix + matrix.T if relation.directed else matrix
    return total


def _kinds(network: Network, settings: Settings, restart: int) -> tuple[str, ...]:
    """The first run compares the kinds of start. Later runs take one each, in turn."""
    if restart > 0 or settings.neighbour is not None or settings.k == 1:
        return (KINDS[-restart % len(KINDS)],)
    if settings.k > MOST_DIMENSIONS:  # Each start is costly, and a spectrum sees only some blocks.
        return KINDS[1:2]
    dense = any(len(r.values) > r.observed_pairs / 4 for r in network.relations)
    return KINDS if dense else KINDS[:2]


def has_hubs(sides: list[Side]) -> bool:
    """Whether any in- or out-degrees vary significantly more than Poisson counts would.

    The sides of all relations share the level of the test.
    """
    for side in sides:
        chances = side.observed_pairs()
        seen = chances > 0
        degrees, chances = side.degrees[seen].astype(float), chances[seen]
        if degrees.sum() == 0:
            continue
        expected = chances * degrees.sum() / chances.sum()
        pearson = ((degrees - expected) ** 2 / expected).sum()
        if chdtrc(len(degrees) - 1, pearson) < SIGNIFICANCE / len(sides):
            return True
    return False

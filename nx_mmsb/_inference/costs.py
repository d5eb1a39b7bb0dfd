"""Rough costs of a fit, which decide how hard to search and what to refuse."""

from nx_mmsb._inference.network import Network
from nx_mmsb._inference.settings import Settings

#: The collapsed finish gives way to smoothed EM beyond this memory, or this many
#: multiply-adds a sweep.
COLLAPSED_BYTES = 2 * 2**30
COLLAPSED_WORK = 5e10


def collapsed_finish_fits(network: Network, k: int) -> bool:
    ties = network.n_ties
    return 8 * k * ties <= COLLAPSED_BYTES and 3 * k * k * ties <= COLLAPSED_WORK


def seconds(network: Network, settings: Settings) -> float:
    """The order of magnitude of one run's time on one core, for a hundred sweeps."""
    k = settings.k
    if settings.method == "sparse":
        rows = network.n * len(network.relations)
        return 100e-9 * (network.n_ties * 2 * (k + 16) + rows * k * (20 + k / 4)) + 1e-8 * k**3
    pairs = sum(relation.observed_pairs for relation in network.relations)
    return 100e-9 * pairs * k * (20 + k) * (4 if settings.method == "nested" else 1)


def memory(network: Network, settings: Settings) -> float:
    """The order of magnitude of one run's peak memory, in bytes."""
    n, k, relations = network.n, settings.k, network.relations
    total = n * k * (40 + 16 * len(relations)) + 100 * k * k * len(relations) + 60 * network.n_ties
    if settings.method == "naive":
        return total + 16 * k * n * n * sum(len(relation.present) for relation in relations)
    if settings.method == "sparse" and collapsed_finish_fits(network, k):
        return total + 8 * k * network.n_ties
    return total


def largest_k(network: Network, settings: Settings) -> int:
    """Where a search for k ends: at what the ties can support, and what is quick to fit."""
    ties = network.n_ties
    affordable = max(32, int((3e9 / ties) ** 0.5) - 16) if settings.method == "sparse" else 32
    return max(1, min(network.n // 2, int((2 * ties) ** 0.5), affordable, 256))


def restarts(network: Network, settings: Settings) -> int:
    """Small problems get more runs, because there they cost next to nothing."""
    if settings.init is not None or settings.k == 1:
        return 1
    if settings.n_init is not None:
        return settings.n_init
    budget = 0.1 if settings.method == "sparse" else 30.0
    affordable = min(4.0, budget / seconds(network, settings))
    return max(1, int(settings.effort * affordable))

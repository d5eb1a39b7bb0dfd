"""Rough costs of a fit, which decide how hard to search and what to refuse."""

from nx_mmsb._model.families import Bernoulli
from nx_mmsb._model.network import Network, Relation
from nx_mmsb._model.settings import Settings

#: The finish keeps no messages if they need more memory than this, or more multiply-adds a sweep.
MESSAGE_BYTES = 4 * 2**30
MESSAGE_WORK = 7e10
#: Absent ties are visited in a relation with this few pairs; or in a dense one, up to this many
#: pairs times blocks.
FEW_PAIRS = 20_000
DENSE_WORK = 2e7


def messages_fit(network: Network, k: int) -> bool:
    """A tie has four float32 k-vectors, and takes part in four products with B."""
    ties = network.n_ties
    return 4 * 4 * k * ties <= MESSAGE_BYTES and 4 * k * k * ties <= MESSAGE_WORK


def lists_absences(relation: Relation, k: int) -> bool:
    """Whether the plain model's finish visits absent ties, for the exact likelihood."""
    if not isinstance(relation.family, Bernoulli):
        return False
    pairs = relation.observed_pairs
    dense = relation.is_dense and pairs * k <= DENSE_WORK
    return relation.coverage == 1 and (pairs <= FEW_PAIRS or dense)


def seconds(network: Network, settings: Settings) -> float:
    """The order of magnitude of one run's time on one core, for a hundred sweeps."""
    k = settings.k
    if settings.method == "sparse":
        rows = network.n * len(network.relations)
        # Absent ties cost about a quarter as much, because the search does not visit them.
        listed = sum(r.observed_pairs / 4 for r in network.relations if lists_absences(r, k))
        return (
            100e-9 * ((network.n_ties + listed) * 2 * (k + 16) + rows * k * (20 + k / 4))
            + 1e-8 * k**3
        )
    pairs = sum(relation.observed_pairs for relation in network.relations)
    return 100e-9 * pairs * k * (20 + k) * (4 if settings.method == "nested" else 1)


def memory(network: Network, settings: Settings) -> float:
    """The order of magnitude of one run's peak memory, in bytes."""
    n, k, relations = network.n, settings.k, network.relations
    total = n * k * (40 + 16 * len(relations)) + 100 * k * k * len(relations) + 60 * network.n_ties
    if settings.method == "naive":
        return total + 16 * k * n * n * sum(len(relation.present) for relation in relations)
    if settings.method == "sparse" and messages_fit(network, k):
        return total + 16 * k * network.n_ties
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
    budget = 0.5 if settings.method == "sparse" else 30.0
    affordable = min(4.0, budget / seconds(network, settings))
    return max(1, int(settings.effort * affordable))

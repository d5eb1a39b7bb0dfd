"""Rough costs of a fit, which decide how hard to search and what to refuse.

They depend on the data alone, never on the machine, so that a seed gives one result anywhere.
"""

from collections.abc import Iterable

import numpy as np

from nx_mmsb._compute.machine import TIE_OVERHEAD, Cost
from nx_mmsb._model.families import Bernoulli
from nx_mmsb._model.network import Network, Relation
from nx_mmsb._model.pair_terms import stored_values
from nx_mmsb._model.settings import Settings

#: The finish keeps no messages if they need more memory than this, or more multiply-adds a sweep.
MESSAGE_BYTES = 4 * 2**30
MESSAGE_WORK = 7e10
#: Nodes keep short lists of blocks if there are more blocks than this, or if full messages would
#: need more memory. The lists have the first width, or the second if even that needs half as much.
MANY_BLOCKS, ROOMY_BYTES, LISTS = 64, 2**30, (8, 4)
#: For each block, a link has four float32 numbers, and takes part in four products with B.
BYTES_A_LINK, PRODUCTS_A_LINK = 16, 4
#: Absent ties are visited in a relation with this few pairs, or in a dense one with up to so many.
FEW_PAIRS, DENSE_PAIRS = 20_000, 1_000_000
#: And only among this many nodes, because the sampler keeps them in an n×n array.
LISTED_NODES = 3000
MOST_RESTARTS = 4
#: With more ties × blocks than this, candidates that have no hope are dropped early.
COSTLY = 2e6
#: A search for k may always go as far as the first, and never beyond the second.
USUAL_K, MOST_K = 32, 256
#: Between them, it stops where a sweep would take this many multiply-adds.
SEARCH_WORK = 3e9

#: Seconds for one number of one tie, node or pair, over a run of so many sweeps.
UNIT, SWEEPS = 100e-9, 100
#: Reaching a node or a pair at all is like this many more blocks.
NODE_OVERHEAD = 20
#: Solving a pair's roles afresh takes about this many steps.
INNER_STEPS = 4


def is_costly(network: Network, k: int) -> bool:
    return network.n_ties * k > COSTLY


def messages_fit(network: Network, k: int) -> bool:
    return _links_fit(network.n_ties, k)


def list_width(network: Network, settings: Settings) -> int:
    """How many shares a node keeps in the finish: k, or fewer where short lists are worth it."""
    k, ends = settings.k, 2 * network.n_ties
    plain = all(
        r.factors is None and not r.terms and len(r.present) == 1 and not r.missing.size
        for r in network.relations
    )
    ordered = settings.prior is not None or not all(rule.is_learned for rule in settings.rules)
    if not plain or ordered or network.covariates is not None or k <= LISTS[0]:
        return k
    if k <= MANY_BLOCKS and BYTES_A_LINK * k * network.n_ties <= ROOMY_BYTES:
        return k
    return LISTS[4 * ends * LISTS[0] > ROOMY_BYTES / 2]


def absences_fit(network: Network, k: int) -> bool:
    """Whether there is room for the messages of the absent ties too."""
    return _links_fit(network.n_ties + _listed_pairs(network), k)


def lists_absences(relation: Relation) -> bool:
    """Whether the plain model's finish visits absent ties, for the exact likelihood."""
    if not isinstance(relation.family, Bernoulli) or relation.coverage < 1 or relation.terms:
        return False
    if relation.periods is not None or relation.n > LISTED_NODES:
        return False
    return relation.observed_pairs <= (DENSE_PAIRS if relation.is_dense else FEW_PAIRS)


def dearest(network: Network, models: Iterable[Settings]) -> Cost:
    """The cost of one run of the largest of some models."""
    largest = max(models, key=lambda settings: settings.k)
    return Cost(seconds(network, largest), memory(network, largest))


def seconds(network: Network, settings: Settings) -> float:
    """The order of magnitude of one run's time on one core."""
    k, method = settings.k, settings.method
    if method.visits_every_pair:
        pairs = sum(relation.observed_pairs for relation in network.relations)
        return UNIT * pairs * k * (k + NODE_OVERHEAD) * (1 if method.keeps_roles else INNER_STEPS)
    if k > MANY_BLOCKS and (width := list_width(network, settings)) < k:
        return UNIT * (
            2 * network.n_ties * width * TIE_OVERHEAD + (network.n + NODE_OVERHEAD * k) * k
        )
    # The search does not visit absent ties, so four cost about as much as one tie.
    ends = 2 * (network.n_ties + _listed_pairs(network) / 4)
    by_tie = ends * (k + TIE_OVERHEAD)
    by_node = network.n * len(network.relations) * k * (NODE_OVERHEAD + k / 4)  # BLAS is quick.
    merges = k**3 / 10  # Only one sweep in ten looks for any.
    by_pair = sum(stored_values(r.terms) for r in network.relations) * (k + TIE_OVERHEAD)
    return UNIT * (by_tie + by_node + by_pair + merges)


def memory(network: Network, settings: Settings) -> float:
    """The order of magnitude of one run's peak memory, in bytes."""
    n, k, relations = network.n, settings.k, network.relations
    by_node = n * k * 4 * (10 + 4 * len(relations))  # Ten float32 arrays, and four a relation.
    by_block = k * k * 8 * 12 * len(relations)  # A dozen float64 tables a relation.
    by_tie = 60 * network.n_ties  # The list of ties, and its CSR forms.
    roles = 0.0
    if settings.method.keeps_roles:  # Two float64 vectors a pair.
        roles = 2 * 8 * k * n * n * sum(len(relation.present) for relation in relations)
    elif not settings.method.visits_every_pair and (width := list_width(network, settings)) < k:
        roles = BYTES_A_LINK * width * network.n_ties
    elif not settings.method.visits_every_pair and messages_fit(network, k):
        listed = _listed_pairs(network) if absences_fit(network, k) else 0
        roles = 2 * BYTES_A_LINK * k * (network.n_ties + listed)  # The best draft's, and a rival's.
    # A pair that a matrix of covariates gives a value has about ten numbers, and two a term.
    by_pair = sum(8 * (10 + 2 * len(r.terms)) * stored_values(r.terms) for r in relations)
    return by_node + by_block + by_tie + by_pair + roles


def largest_k(network: Network, settings: Settings) -> int:
    """Where a search for k ends: at what the ties can support, and what is quick to fit."""
    ties = network.n_ties
    quick = 0 if settings.method.visits_every_pair else (SEARCH_WORK / ties) ** 0.5 - TIE_OVERHEAD
    nodes = network.n if network.second is None else np.bincount(network.second).min()
    supported = min(nodes / 2, (2 * ties) ** 0.5)  # Two nodes a block, and a tie a rate.
    return max(1, int(min(supported, max(quick, USUAL_K), MOST_K)))


def restarts(network: Network, settings: Settings) -> int:
    """Small problems get more runs, because there they cost next to nothing."""
    if settings.start.memberships is not None or settings.k == 1:
        return 1
    if settings.effort.n_init is not None:
        return settings.effort.n_init
    affordable = min(MOST_RESTARTS, settings.method.restart_budget / seconds(network, settings))
    return max(1, int(settings.effort.search * affordable))


def _listed_pairs(network: Network) -> float:
    return sum(r.observed_pairs for r in network.relations if lists_absences(r))


def _links_fit(links: float, k: int) -> bool:
    work = PRODUCTS_A_LINK * k * k * links
    return BYTES_A_LINK * k * links <= MESSAGE_BYTES and work <= MESSAGE_WORK

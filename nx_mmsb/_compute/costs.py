"""Rough costs of a fit, which decide how hard to search and what to refuse.

They depend on the data alone, never on the machine, so that a seed gives one result anywhere.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from nx_mmsb._kernels import LANES
from nx_mmsb._model import Network
from nx_mmsb._model.covariates.pairs import stored_values
from nx_mmsb._model.settings import Settings
from nx_mmsb._model.treatment import treatments

#: Work is counted in blocks. Reaching a tie, a node or a pair at all is like this many more.
OVERHEAD = 16
#: Where Linux shows a container's memory limit, in cgroup v2 and v1. psutil reads neither.
CGROUP_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)
#: So many pairs with a value take several GiB.
MOST_VALUES = 2e7
#: Runs are made so many at a time. Fewer are not worth averaging.
BATCH = 4
#: The evidence settles long before the estimates do: within so many sweeps.
DRAFT_SWEEPS = 10
#: A search for k may always go so far, and further while a sweep takes fewer multiply-adds.
USUAL_K, SEARCH_WORK = 32, 3e9
#: It goes no further than this, because to find the best merges costs k³.
MOST_K = 300

#: Seconds for one number of one tie, node or pair, over a run of so many sweeps.
UNIT, SWEEPS = 100e-9, 100
#: Seconds for the calls in one round of the sampler's steps, and its most passes over the nodes.
PYTHON, MOST_PASSES = 2e-4, 3
#: With more blocks than this, a run has no spectral start and no spare blocks.
MOST_SEARCHED = 122
#: Solving a pair's roles afresh takes about this many steps.
INNER_STEPS = 4


@dataclass(frozen=True)
class Cost:
    """One job's time on one core and peak memory in bytes, to an order of magnitude."""

    seconds: float
    memory: float


def machine_memory() -> int:
    """Physical memory in bytes, or a container's limit if that is lower."""
    total = psutil.virtual_memory().total
    for limit in CGROUP_LIMITS:
        with suppress(ValueError, OSError):  # No such file, or "max".
            total = min(total, int(limit.read_text()))
    return total


def suits_sparse(network: Network) -> bool:
    """Whether the sparse engine can keep a message for every pair that has a value."""
    return sum(r.observed_pairs for r in network.relations if r.is_valued) <= MOST_VALUES


def dearest(network: Network, models: Iterable[Settings]) -> Cost:
    """The cost of one run of the largest of some models."""
    largest = max(models, key=lambda settings: settings.k)
    return Cost(seconds(network, largest), memory(network, largest))


def seconds_a_draw(network: Network, settings: Settings) -> float:
    """A pass is like two sweeps of a fit. A draw also waits for Python, more with covariates."""
    steps = 1 + 4 * (network.covariates is not None) + 4 * network.has_pair_terms
    return passes(network, settings) * 2 * seconds(network, settings) / SWEEPS + steps * PYTHON


def passes(network: Network, settings: Settings) -> int:
    """How often a draw renews π and α. They mix slowest, and on a small graph cost the least."""
    most = MOST_PASSES if network.covariates is None else 1
    return int(np.clip(PYTHON * SWEEPS / 2 / seconds(network, settings), 1, most))


def seconds(network: Network, settings: Settings) -> float:
    """The order of magnitude of one run's time on one core."""
    k, method = settings.k, settings.method
    if method.visits_every_pair:
        pairs = sum(relation.observed_pairs for relation in network.relations)
        return UNIT * pairs * k * (k + OVERHEAD) * (1 if method.keeps_roles else INNER_STEPS)
    if k > MOST_SEARCHED:  # The start is one partition, and the sweeps follow the lists.
        return UNIT * (2 * network.n_ties * LANES * OVERHEAD + (network.n + OVERHEAD * k) * k)
    # Four absent ties cost about as much as one tie.
    ends = 2 * (network.n_ties + _listed_pairs(network, settings) / 4)
    by_tie = ends * (k + OVERHEAD)
    by_node = network.n * len(network.relations) * k * (OVERHEAD + k / 4)  # BLAS is quick.
    merges = k**3 / 10  # They are looked for once, and not in every sweep.
    by_pair = sum(stored_values(r.terms) for r in network.relations) * (k + OVERHEAD)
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
    elif not settings.method.visits_every_pair:  # The best draft's messages, and a rival's.
        roles = 2 * 2 * 4 * (LANES + 3) * (network.n_ties + _listed_pairs(network, settings))
    # A pair that a matrix of covariates gives a value has about ten numbers, and two a term.
    by_pair = sum(8 * (10 + 2 * len(r.terms)) * stored_values(r.terms) for r in relations)
    return by_node + by_block + by_tie + by_pair + roles


def largest_k(network: Network, settings: Settings) -> int:
    """Where a search for k ends: at two nodes and a tie a block, and what is quick to fit."""
    ties = network.n_ties
    quick = 0 if settings.method.visits_every_pair else (SEARCH_WORK / ties) ** 0.5 - OVERHEAD
    nodes = network.mode_sizes.min()
    return max(1, int(min(nodes / 2, ties, max(quick, USUAL_K), MOST_K)))


def runs(network: Network, settings: Settings, most: float = np.inf) -> int:
    """The most runs to make. The dearer each is, the fewer."""
    if settings.start.memberships is not None or settings.k == 1:
        return 1
    if settings.effort.n_init is not None:
        return settings.effort.n_init
    method = settings.method
    affordable = method.runs_at_a_second / seconds(network, settings) ** 0.5
    count = int(settings.effort.search * min(most, method.most_runs, affordable))
    return count if count >= BATCH else 1


def _listed_pairs(network: Network, settings: Settings) -> float:
    plain = treatments(network, settings.rules, corrected=False)
    return sum(x.relation.observed_pairs for x in plain if x.visits_every_pair)

"""Statistics of the observed network beside those of networks simulated from the fit."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.parameters.families import counts_ties, family_name
from nx_mmsb._model.prediction.simulation import simulate
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array

#: Shared partners are counted for a sample of ties that have about this many neighbours in all.
MOST_NEIGHBOURS = 2_000_000
#: Distances are measured from enough nodes to cross this many ties, but at least from a few.
MOST_CROSSED, LEAST_SOURCES = 2_000_000, 5
#: By default, there are as many simulations as have this many ties in all, within these limits.
SIMULATED_TIES, SIMULATIONS = 5_000_000, (20, 100)


@dataclass(frozen=True)
class Check:
    """How a statistic is distributed: shares[0, v] is the observed share with the value v.

    The other rows are the simulations. For distances, 0 stands for "no path".
    """

    name: str
    of: str  # What the shares are shares of.
    shares: Array


def checks_of(
    fitted: Fitted, name: Hashable, simulations: int | None, rng: np.random.Generator
) -> list[Check]:
    relation, model = fitted.relation(name)
    if not counts_ties(model.family):
        raise ValueError(
            f"Degrees and distances are about ties, which the {family_name(model.family)} family "
            "does not have. Compare expected_values with the data instead."
        )
    if simulations is None:
        simulations = int(np.clip(SIMULATED_TIES / (len(relation.values) + 1), *SIMULATIONS))
    replicates = range(len(relation.present))
    count = max(MOST_CROSSED // (len(relation.values) + relation.n), LEAST_SOURCES)
    sources = rng.permutation(relation.n)[:count]  # The same for every network.

    def observed(replicate: int) -> Array:
        own = relation.ties[2] == replicate
        # A confidence is the chance of a tie.
        chances = relation.values[own] if family_name(model.family) == "bernoulli" else 1
        return relation.ties[:2, own][:, rng.random(own.sum()) < chances]

    def simulated(replicate: int) -> Array:
        pairs = simulate(model, relation.directed, rng)[0]
        return pairs[:, relation.values_in(replicate, *pairs)[1]]  # What would have been seen.

    tallies: dict[tuple[str, str], list[Array]] = {}
    for pairs_in in [observed] + [simulated] * simulations:
        found = [_statistics(relation, r, pairs_in(r), sources, rng) for r in replicates]
        for key in found[0]:
            values = np.concatenate([one[key] for one in found]).astype(int)
            tallies.setdefault(key, []).append(
                np.bincount(values, minlength=2) / max(len(values), 1)
            )
    return [Check(*key, _stacked(rows)) for key, rows in tallies.items()]


def _statistics(
    relation: Relation, replicate: int, pairs: Array, sources: Array, rng: np.random.Generator
) -> dict[tuple[str, str], Array]:
    """Each statistic's value for every node, tie or pair, or for a sample of them."""
    present = relation.present[replicate]
    A = relation.matrix(pairs.astype(np.int32), np.ones(pairs.shape[1]))
    if relation.second is not None:
        return _two_mode_statistics(A, present, relation.second, sources[present[sources]])
    found = {("Degree", "nodes"): A.sum(axis=1)[present]}
    if relation.directed:
        found = {
            ("Out-degree", "nodes"): A.sum(axis=1)[present],
            ("In-degree", "nodes"): A.sum(axis=0)[present],
        }

    either = sparse.csr_array((A + A.T).astype(bool))
    neighbours = np.diff(either.indptr)[pairs].sum()
    p, q = pairs[:, rng.random(pairs.shape[1]) * neighbours < MOST_NEIGHBOURS]
    found["Shared partners", "ties"] = either[p].multiply(either[q]).sum(axis=1)

    found["Distance", "pairs"] = _distances(A, sources[present[sources]], present)
    if relation.directed:
        found["Returned", "ties"] = np.arange(A.nnz) < A.multiply(A.T).sum()
    return found


def _two_mode_statistics(
    A: sparse.csr_array, present: Array, second: Array, sources: Array
) -> dict[tuple[str, str], Array]:
    """The two ends of a tie share no partner, so those are counted for two nodes of one mode."""
    either = sparse.csr_array(A + A.T)
    shared = (either[sources] @ either).tocoo()
    degrees = either.sum(axis=1)
    return {
        ("Degree, first mode", "nodes"): degrees[present & ~second],
        ("Degree, second mode", "nodes"): degrees[present & second],
        ("Shared partners", "pairs with any"): shared.data[sources[shared.row] != shared.col],
        ("Distance", "pairs"): _distances(either, sources, present),
    }


def _distances(A: sparse.csr_array, sources: Array, present: Array) -> Array:
    distances = dijkstra(A, indices=sources, unweighted=True)[:, present]
    return np.nan_to_num(distances[distances > 0], posinf=0)


def _stacked(rows: list[Array]) -> Array:
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row))) for row in rows])

"""Statistics of the observed network beside those of networks simulated from the fit."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from nx_mmsb._input import checks
from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.draws import central
from nx_mmsb._model.parameters.families import counts_ties, family_name
from nx_mmsb._model.prediction.simulation import simulate
from nx_mmsb._results.evaluation import triads
from nx_mmsb._results.export.frames import pandas
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._types import Array, Seed

#: Shared partners and distances come from samples that cross about this many ties. Distances are
#: measured from at least a few nodes.
MOST_CROSSED, LEAST_SOURCES = 2_000_000, 5
#: By default, there are as many simulations as have this many ties in all, within these limits.
SIMULATED_TIES, SIMULATIONS = 5_000_000, (20, 100)
#: A statistic with more values than this is put in bins.
MOST_VALUES = 40


@dataclass(frozen=True)
class Check:
    """How a statistic is distributed: found[0, i] is observed at values[i].

    The other rows are the simulations.
    """

    name: str
    of: str | None  # What the numbers are shares of. None for counts.
    values: list[int | str]
    found: Array

    def columns(self) -> dict[str, Array]:
        observed, (low, high) = self.found[0], central(self.found[1:])
        side = np.minimum(
            (self.found <= observed).mean(axis=0), (self.found >= observed).mean(axis=0)
        )
        return {"observed": observed, "low": low, "high": high, "p": np.minimum(2 * side, 1)}


def table(fitted: Fitted, name: Hashable, simulations: int | None, seed: Seed) -> Any:
    pd = pandas("goodness_of_fit")
    parts = {
        check.name: pd.DataFrame(check.columns(), pd.Index(check.values, dtype=object))
        for check in checks_of(fitted, name, simulations, seed)
    }
    return pd.concat(parts, names=["statistic", "value"])


def checks_of(fitted: Fitted, name: Hashable, simulations: int | None, seed: Seed) -> list[Check]:
    rng = np.random.default_rng(checks.entropy(seed))
    relation, model = fitted.relation(name)
    if not counts_ties(model.family):
        raise ValueError(
            f"Degrees and distances are about ties, which the {family_name(model.family)} family "
            "does not have. Compare expected_values with the data instead."
        )
    if simulations is None:
        simulations = int(np.clip(SIMULATED_TIES / (len(relation.values) + 1), *SIMULATIONS))
    simulations = checks.integer("simulations", simulations, 2)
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
    censuses = []
    for pairs_in in [observed] + [simulated] * simulations:
        networks = [(pairs_in(r), relation.present[r]) for r in replicates]
        found = [_statistics(relation, *network, sources, rng) for network in networks]
        for key in found[0]:
            values = np.concatenate([one[key] for one in found]).astype(int)
            tallies.setdefault(key, []).append(
                np.bincount(values, minlength=2) / max(len(values), 1)
            )
        if relation.symmetry == "directed":
            censuses.append(sum(triads.census(pairs, present) for pairs, present in networks))
    return [
        *(Check(*key, *_binned(key[0], rows)) for key, rows in tallies.items()),
        *([Check("Triads", None, list(triads.NAMES), np.array(censuses))] if censuses else []),
    ]


def _statistics(
    relation: Relation, pairs: Array, present: Array, sources: Array, rng: np.random.Generator
) -> dict[tuple[str, str], Array]:
    """Each statistic's value for every node, tie or pair, or for a sample of them."""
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
    p, q = pairs[:, rng.random(pairs.shape[1]) * neighbours < MOST_CROSSED]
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


def _binned(name: str, rows: list[Array]) -> tuple[list[int | str], Array]:
    """The values and their shares, from each network's tally. A distance of 0 is no path."""
    width = max(map(len, rows))
    shares = np.array([np.pad(row, (0, width - len(row))) for row in rows])
    if name == "Returned":
        return ["both ways"], shares[:, 1:]
    starts = np.arange(width)
    if width > MOST_VALUES and shares[0, : width // 8].sum() < 0.5:
        starts = starts[:: -(-width // MOST_VALUES)]
    elif width > MOST_VALUES:  # A long tail gets two bins to each doubling.
        starts = np.unique([0, *np.round(2 ** np.arange(0, np.log2(width - 1), 0.5)).astype(int)])
    ends = zip(starts.tolist(), [*(starts[1:] - 1).tolist(), width - 1], strict=True)
    values: list[int | str] = [a if a == b else f"{a}–{b}" for a, b in ends]
    shares = np.add.reduceat(shares, starts, axis=1)
    if name == "Distance":
        return [*values[1:], "no path"], np.roll(shares, -1, axis=1)
    return values, shares

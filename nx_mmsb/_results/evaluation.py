"""How good a fit is, beside its own simulations and beside known labels."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import comb
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import dijkstra

from nx_mmsb._input import checks, tables
from nx_mmsb._input.columns import is_missing, natural_order
from nx_mmsb._model import Predictor, Relation
from nx_mmsb._model.batches import batches
from nx_mmsb._model.estimate import EMPTY, SLIGHT, central
from nx_mmsb._model.prediction.simulation import simulate
from nx_mmsb._results.export.frames import index_of, pandas
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.inference.links import pair_scores
from nx_mmsb._results.summary import words
from nx_mmsb._results.summary.words import Printed, Report, Table, plural, short
from nx_mmsb._types import Array, DataFrame, Seed

#: Shared partners and distances come from samples that cross about this many ties. Distances are
#: measured from at least a few nodes.
MOST_CROSSED, LEAST_SOURCES = 2_000_000, 5
#: By default, there are as many simulations as have this many ties in all, within these limits.
SIMULATED_TIES, SIMULATIONS = 5_000_000, (20, 100)
#: A statistic with more values than this is put in bins.
MOST_VALUES = 40
#: The digits count the mutual, the asymmetric and the null dyads.
NAMES = nx.algorithms.triads.TRIAD_NAMES
CODES = (1, 2, 3)
#: Precision and recall score every pair of labelled nodes.
MOST_LABELLED = 7000
#: A block may be named after a label of which it has this much, beside its commonest label.
HELD = 1 / 3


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
        side = np.mean([self.found <= observed, self.found >= observed], axis=1).min(axis=0)
        return {"observed": observed, "low": low, "high": high, "p": np.minimum(2 * side, 1)}


def table(fits: list[Fitted], name: Hashable, simulations: int | None, seed: Seed) -> Any:
    pd = pandas("goodness_of_fit")
    parts = {
        check.name: pd.DataFrame(check.columns(), pd.Index(check.values, dtype=object))
        for check in checks_of(fits, name, simulations, seed)
    }
    return pd.concat(parts, names=["statistic", "value"])


def checks_of(fits: list[Fitted], name: Hashable, simulations: Any, seed: Seed) -> list[Check]:
    """Over several periods or replicates, the statistics are pooled."""
    rng = np.random.default_rng(checks.entropy(seed))
    models = [fitted.relation(name)[1] for fitted in fits if fitted.data.nodes]
    model, ties = models[0], sum(len(x.relation.values) for x in models)
    if not model.family.has_ties:
        raise ValueError(
            f"Degrees and distances are about ties, which the {model.family.name} family "
            "does not have. Compare expected_values with the data instead."
        )
    if simulations is None:
        simulations = int(np.clip(SIMULATED_TIES / (ties + 1), *SIMULATIONS))
    simulations = checks.repeats("simulations", simulations, 2)
    count = max(MOST_CROSSED // (ties + model.relation.n), LEAST_SOURCES)
    sources = {x: rng.permutation(x.relation.n)[:count] for x in models}  # The same in every draw.
    cases = [(x, *both) for x in models for both in enumerate(x.relation.present)]

    def observed(model: Predictor, replicate: int) -> Array:
        relation, own = model.relation, model.relation.ties[2] == replicate
        chances = relation.values[own] if model.family.is_binary else 1  # Those of a confidence.
        return relation.ties[:2, own][:, rng.random(own.sum()) < chances]

    def simulated(model: Predictor, replicate: int) -> Array:
        pairs = simulate(model, model.relation.directed, rng)[0]
        return pairs[:, model.relation.values_in(replicate, *pairs)[1]]  # What would be seen.

    tallies: dict[tuple[str, str], list[Array]] = {}
    censuses = []
    for pairs_in in [observed] + [simulated] * simulations:
        networks = [(x, pairs_in(x, replicate), present) for x, replicate, present in cases]
        found = [_statistics(x.relation, pairs, own, sources[x], rng) for x, pairs, own in networks]
        for key in found[0]:
            values = np.concatenate([one[key] for one in found]).astype(int)
            shares = np.bincount(values, minlength=2) / max(len(values), 1)
            tallies.setdefault(key, []).append(shares)
        if model.relation.symmetry == "directed":
            censuses.append(sum(census(pairs, present) for _, pairs, present in networks))
    triads = [Check("Triads", None, list(NAMES), np.array(censuses))] if censuses else []
    return [Check(*key, *_binned(key[0], rows)) for key, rows in tallies.items()] + triads


def _statistics(
    relation: Relation, pairs: Array, present: Array, sources: Array, rng: np.random.Generator
) -> dict[tuple[str, str], Array]:
    """Each statistic's value for every node, tie or pair, or for a sample of them."""
    A = relation.matrix(pairs.astype(np.int32), np.ones(pairs.shape[1]))
    if relation.second is not None:
        return _two_mode_statistics(A, present, relation.second, sources[present[sources]])
    axes = {"Out-degree": 1, "In-degree": 0} if relation.directed else {"Degree": 1}
    found = {(name, "nodes"): A.sum(axis=axis)[present] for name, axis in axes.items()}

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


def census(pairs: Array, present: Array) -> Array:
    """How many triples of the nodes that are `present` are of each type, given the ties.

    This is Holland and Leinhardt's census, and it visits only the triangles. A dyad (p, q) has the
    code 1 for p→q, 2 for q→p, 3 for both and 0 for neither.
    """
    n, size, types = len(present), int(present.sum()), _types()
    # With the hubs last, few paths climb from a node through a second to a third.
    rank = np.bincount(pairs.ravel(), minlength=n).argsort().argsort()
    A = sparse.csr_array((np.ones(pairs.shape[1], np.int32), tuple(rank[pairs])), (n, n))
    dyads = sparse.csr_array(A + 2 * A.T)
    counts = np.zeros(len(NAMES))

    # Two dyads at one node make an open triad, unless they are part of a triangle.
    degrees = {a: (dyads == a).sum(axis=1).astype(float) for a in CODES}
    for a, c in product(CODES, CODES):
        counts[types[a, 0, c]] += degrees[a] @ (degrees[c] - (a == c)) / 2
    for (a, b, c), count in np.ndenumerate(_triangles(sparse.triu(dyads, format="csr"))):
        counts[types[a, b, c]] += count
        np.subtract.at(counts, types[[0, a, a], [b, 0, b], [c, c, 0]], count)

    # Every dyad is in size − 2 triads. Those not yet counted have no other tie.
    for digit, name, total in ((0, "102", degrees[3].sum() / 2), (1, "012", degrees[1].sum())):
        counts[NAMES.index(name)] = total * (size - 2) - counts @ [int(x[digit]) for x in NAMES]
    counts[NAMES.index("003")] = comb(size, 3) - counts.sum()
    return counts


def _triangles(upper: sparse.csr_array) -> Array:
    """The triangles p < q < r, by the codes of (p, q), (q, r) and (p, r)."""
    found, n = np.zeros((4, 4, 4)), upper.shape[0]
    steps = {a: (upper == a).astype(np.int32) for a in CODES}
    paths = int(np.diff(upper.indptr)[upper.indices].sum())
    for rows, a, b in product(batches(n, paths // n + 1), CODES, CODES):
        climbs = steps[a][rows] @ steps[b]
        found[a, b, 1:] += [climbs.multiply(steps[c][rows]).sum() for c in CODES]
    return found


@cache
def _types() -> Array:
    """The place in `NAMES` of the triad whose (0, 1), (1, 2) and (0, 2) have these codes."""
    types = np.empty((4, 4, 4), int)
    for codes in np.ndindex(4, 4, 4):
        G = nx.empty_graph(3, nx.DiGraph)
        for (p, q), code in zip([(0, 1), (1, 2), (0, 2)], codes, strict=True):
            G.add_edges_from([(p, q)] * (code & 1) + [(q, p)] * (code >> 1))
        types[codes] = NAMES.index(nx.triad_type(G))
    return types


def label_matrix(fitted: Fitted, labels: Any) -> tuple[sparse.csr_array, list[Hashable]]:
    """Which node has which label, as 0 or 1, and the labels' names."""
    found: list[tuple[int, Hashable]] = []
    for node, own in tables.items("labels", labels, fitted.data.nodes_as_given):
        if (row := fitted.data.index.get(node)) is None:
            continue
        several = isinstance(own, list | tuple | set | frozenset | np.ndarray)
        found += [(row, label) for label in set(own if several else [own]) if not is_missing(label)]
    if not found:
        raise ValueError(
            "labels has no label for any fitted node, such as "
            f"{checks.listing(fitted.data.nodes, 3)}. Check the attribute and the keys' type."
        )
    names = sorted({label for _, label in found}, key=lambda name: natural_order(str(name)))
    column = {name: i for i, name in enumerate(names)}
    entries = ([row for row, _ in found], [column[label] for _, label in found])
    shape = (len(fitted.data.nodes), len(names))
    return sparse.csr_array((np.ones(len(found)), entries), shape=shape), names


def match_labels(fitted: Fitted, labels: Any, distinct: bool, index: Any) -> dict[int, Hashable]:
    has, names = label_matrix(fitted, labels)
    mode = fitted.all_modes if index is None else fitted.mode(index)
    has, m = has[mode.rows], mode.memberships
    if not has.nnz:
        raise ValueError(f"labels has no label for any node of mode {index}. Try the other mode.")
    counts = has.sum(axis=1)
    overlap = (has.T @ (m / np.maximum(counts, 1)[:, None])).T
    is_known = overlap.sum(axis=1) >= EMPTY
    is_known[m[counts > 0].argmax(axis=1)] = True
    best = overlap.argmax(axis=1)
    if distinct:
        held = is_known[:, None] & (overlap >= HELD * overlap.max(axis=1, keepdims=True))
        blocks, matched = linear_sum_assignment(overlap * held, maximize=True)
        best[blocks] = np.where(held[blocks, matched], matched, best[blocks])
    return {block: names[best[block]] for block in np.flatnonzero(is_known).tolist()}


def precision_recall(
    fitted: Fitted, labels: Any, using: str, name: Hashable
) -> tuple[Array, Array, Array]:
    relation = fitted.relation(name)[0]
    has = label_matrix(fitted, labels)[0]
    rows = np.flatnonzero(has.sum(axis=1))
    if len(rows) > MOST_LABELLED:
        raise ValueError(
            f"labels covers {len(rows):,} nodes, and all of their pairs would be scored. Pass a "
            f"sample of at most {MOST_LABELLED:,}."
        )
    listed = relation.is_pair(rows[:, None], rows)
    related = (has[rows] @ has[rows].T).astype(bool).toarray()[listed]
    if not related.any():
        raise ValueError("No two nodes share a label, so there is nothing to recall. Label more.")
    p, q = rows[np.array(np.nonzero(listed))]
    if using == "observed":
        scores = relation.lookup(p, q)[0]
        scores, hits = scores[scores != 0], related[scores != 0]
    else:
        scores, hits = pair_scores(fitted, name, p, q, using), related
    order = np.argsort(-scores)
    last = np.flatnonzero(np.diff(scores[order], append=-np.inf))  # Equal scores enter together.
    found = np.cumsum(hits[order])[last]
    return found / (last + 1), found / related.sum(), scores[order][last]


@dataclass(frozen=True, eq=False, repr=False)
class Agreement(Printed):
    """What `MMSBResult.compare` returns."""

    score: float
    measure: str
    _labels: list[Hashable]
    _blocks: list[Any]
    _counts: Array
    _nodes: int

    @property
    def table(self) -> DataFrame:
        axes = index_of(self._labels, "label"), index_of(self._blocks, "block")
        return pandas().DataFrame(self._counts.copy(), *axes)

    __repr__ = Printed.__str__

    def _report(self) -> Report:
        counts = self._counts[: words.MOST_ROWS, : 2 * words.MOST_COLUMNS]  # Counts are narrow.
        rows = [[short(self._labels[i]), *map(str, row)] for i, row in enumerate(counts)]
        header = ["", *(short(block, 16) for block in self._blocks[: 2 * words.MOST_COLUMNS])]
        part = " (in part; see .table)" * (counts.size < self._counts.size)
        table = Table(f"Nodes by label and block{part}", [header, *rows], 0)
        chance = "0 is chance, and 1" if "mutual" in self.measure else "1"
        title = f"Agreement on {plural(self._nodes, 'labelled node')}"
        return Report(title, f"{self.measure} {self.score:.3f}", [table], [f"{chance} is perfect."])


def compare(fitted: Fitted, labels: Any) -> Agreement:
    has, names = label_matrix(fitted, labels)
    rows = np.flatnonzero(has.sum(axis=1))
    has, overlapping = has[rows], has.sum(axis=1).max() > 1
    shares = fitted.shares_by_label[rows]
    inside = shares >= (SLIGHT if overlapping else np.inf)
    inside[np.arange(len(rows)), shares.argmax(axis=1)] = True
    counts = (has.T @ sparse.csr_array(inside)).toarray().astype(int)
    if overlapping:
        f1 = (2 * counts / np.add.outer(has.sum(axis=0), inside.sum(axis=0)))[:, inside.any(axis=0)]
        score, measure = (f1.max(axis=0).mean() + f1.max(axis=1).mean()) / 2, "best-match F1"
    else:
        from sklearn.metrics import adjusted_mutual_info_score  # Slow to import.

        score = adjusted_mutual_info_score(has.indices, shares.argmax(axis=1))
        measure = "adjusted mutual information"
    return Agreement(float(score), measure, names, fitted.block_labels, counts, len(rows))

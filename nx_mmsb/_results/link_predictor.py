"""Missing ties: hide some, and learn how the blocks and the short paths together point to them.

The cost follows the ties: where a hub or a large graph has too many paths, a sample stands in.
"""

from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack
from threadpoolctl import ThreadpoolController

from nx_mmsb._compute.costs import Cost
from nx_mmsb._compute.workers import Workers
from nx_mmsb._fitting.problem import Problem
from nx_mmsb._fitting.selection import fold_of
from nx_mmsb._model import SPARSE, Network, Predictor
from nx_mmsb._model.batches import NUMBERS_AT_ONCE
from nx_mmsb._model.prediction.dyads import high_pairs, predictor
from nx_mmsb._results.export.frames import pandas
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.inference import links
from nx_mmsb._results.inference.links import best_untied
from nx_mmsb._results.summary.words import Printed, Report, Table, plural
from nx_mmsb._types import TINY, Array, DataFrame, Node
from nx_mmsb._warnings import warn

#: A round hides one tie in so many. Rounds go on until enough ties, or all, have been hidden.
FOLDS, ENOUGH_TIES = 10, 5000
#: Fewer ties than this teach nothing.
LEAST_TIES = 100
#: A round learns from at most so many hidden ties, and from so many pairs of each kind for each.
MOST_HIDDEN, OTHERS = 10_000, 5
#: The trees are an average of so many sets, each of which has not seen a part of the pairs.
PARTS = 3
#: The trees see the pairs without a tie as so many times the hidden ties. Their true number would
#: make Newton's steps overshoot.
BALANCE = 30
BINS = 250
TREES = {"max_iter": 200, "max_leaf_nodes": 16, "l2_regularization": 10.0, "max_features": 0.5}
RANKINGS = "blocks", "resource allocation", "both"
TOO_FEW = f"Under {LEAST_TIES} ties are too few to learn from, so the scores are the blocks' own."
#: Paths go through at most so many of a node's ties, and its clustering is judged from so many.
MOST_TIES, CLOSING_TIES = 500, 10
#: A product follows about this many paths, or so many for each tie if that is more.
LEAST_PATHS, PATHS_A_TIE = 3e7, 20


class LinkPredictor(Printed):
    """Ranks the pairs without a tie, as `MMSBResult.link_predictor` returns it.

    It prints its `validation`, and can be pickled.
    """

    def __init__(self, _fitted: Fitted, _name: Hashable, _entropy: int, _workers: Workers) -> None:
        self._fitted, self._name, self._trees = _fitted, _name, list[Any]()
        self._quality, self._hidden = np.full((len(RANKINGS), 2), np.nan), 0
        relation, model = _fitted.relation(_name)
        if relation.is_valued:
            raise ValueError(
                f"The {model.family.name} family has no ties to miss. Use expected_values."
            )
        if len(np.unique(relation.ties[:2, : LEAST_TIES**2], axis=1).T) < LEAST_TIES:
            warn(TOO_FEW)
            return
        rounds = range(min(FOLDS, -(-ENOUGH_TIES * FOLDS // len(relation.values))))
        examples = [_examples(_fitted, _name, i, _entropy, _workers) for i in rounds]
        self._learn(np.vstack(examples), _workers)
        self._clues = Clues(_fitted.data.network, model.of_ties, np.random.default_rng(_entropy))

    @property
    def validation(self) -> DataFrame:
        """How well each ranking found hidden ties that it did not learn from.

        The rows are the ``blocks`` alone, ``resource allocation`` alone, and ``both``, which is
        this predictor. ``auc`` is the chance that a hidden tie outranks a pair without one.
        ``average_precision`` is the share of the pairs down to a hidden tie that are hidden ties,
        on average. Ties that are really missing count as mistakes there, so it errs low. With two
        modes, resource allocation is over paths of three steps.
        """
        return pandas().DataFrame(self._quality, RANKINGS, ["auc", "average_precision"], copy=True)

    def scores(self, pairs: Any) -> Array:
        """For each ``(u, v)`` without a tie, a score from 0 to 1. Higher is likelier.

        It is the share of the pairs like this one that were hidden ties, when a tenth of the ties
        were hidden. It would be a probability only if your data had lost about as many, and none
        before. `pairs` is a list, or a table of two columns.
        """
        return self._chances(*self._fitted.pairs(pairs))

    def likely_links(self, n: int = 10, *, node: Node = None) -> list[links.Link]:
        """The `n` likeliest missing ties, as ``(u, v, score)``, best first.

        They are the best of the pairs that the blocks, or some kind of path, put near the top.
        With `node`, they are the best of all its pairs, and it comes first in each.
        """
        fitted, relation = self._fitted, self._fitted.relation(self._name)[0]
        count = links.checked_count(n, relation, node)
        if not self._trees:
            return links.likely_links(fitted, self._name, count, node)
        if node is None:
            ends = self._clues.candidates(max(OTHERS * count, MOST_HIDDEN))
        else:
            ends = links.partners_for(fitted, relation, node)
        return links.as_links(fitted, ends, self._chances(*relation.oriented(*ends)), count)

    def __repr__(self) -> str:
        return f"<LinkPredictor: {self._report().headline}>"

    def _chances(self, p: Array, q: Array) -> Array:
        if not self._trees or not len(p):
            return links.pair_scores(self._fitted, self._name, p, q, "pi")
        bins = self._binned(X := self._clues.of(p, q))
        with _one_thread():
            logits = np.mean([trees.decision_function(bins) for trees in self._trees], axis=0)
        return self._blend.predict_proba(np.column_stack([X[:, 0], logits]))[:, 1]

    def _binned(self, X: Array) -> Array:
        """The trees would do this too, but by weight, which takes most of their time."""
        return np.transpose(list(map(np.searchsorted, self._cuts, X.T)))

    def _learn(self, examples: Array, workers: Workers) -> None:
        """The trees, and then a logistic regression that blends them with the blocks.

        Both that and the validation see each pair through the trees that did not learn from it.
        """
        from sklearn.linear_model import LogisticRegression  # Slow to import.
        from sklearn.metrics import average_precision_score, roc_auc_score

        X, (part, weight, is_hidden) = examples[:, :-3], examples[:, -3:].T
        self._cuts = np.quantile(X, np.linspace(0, 1, BINS), axis=0).T
        job = partial(_trees_without, self._binned(X), part, weight, is_hidden)
        network = self._fitted.data.network
        found = workers.run(job, network, range(PARTS), Cost(1.0, 4 * examples.nbytes))
        both = X[:, :2].copy()
        for i, (trees, logits) in enumerate(found):
            self._trees.append(trees)
            both[part == i, 1] = logits
        self._blend = LogisticRegression(solver="newton-cholesky", tol=1e-12)
        blended = self._blend.fit(both, is_hidden, weight).decision_function(both)
        rankings = X[:, 0], X[:, 1 if network.second is None else 5], blended
        for j, measure in enumerate((roc_auc_score, average_precision_score)):
            self._quality[:, j] = [measure(is_hidden, x, sample_weight=weight) for x in rankings]
        self._hidden = int(is_hidden.sum())

    def _report(self) -> Report:
        if not self._trees:
            return Report("Link predictor", "the blocks alone", [], [TOO_FEW])
        rows = [[x, *map("{:.3f}".format, y)] for x, y in zip(RANKINGS, self._quality, strict=True)]
        caption = "Finding hidden ties that it did not learn from (1 is perfect)"
        table = Table(caption, [["", "AUC", "average precision"], *rows], 0)
        return Report("Link predictor", plural(self._hidden, "hidden tie"), [table], [])


def _examples(fitted: Fitted, name: Hashable, fold: int, entropy: int, workers: Workers) -> Array:
    """Hide a fold of the ties, and fit afresh.

    A row has a pair's clues, its part, how many pairs it stands for, and 1 if it was hidden.
    """
    rng, j = np.random.default_rng([entropy, fold]), fitted.data.relation_index(name)
    relations = list(fitted.data.network.relations)
    whole, n = relations[j], relations[j].n
    pairs, own = np.unique(whole.ties[0] * np.int64(n) + whole.ties[1], return_inverse=True)
    is_hidden = np.random.default_rng(entropy).permutation(len(pairs)) % FOLDS == fold
    kept, hidden = ~is_hidden[own], np.array(np.divmod(pairs[is_hidden], n))
    relations[j] = replace(whole, ties=whole.ties[:, kept], values=whole.values[kept])
    network = replace(fitted.data.network, relations=tuple(relations))
    model = replace(fitted.settings, method=SPARSE).with_effort(n_init=1)
    estimate = Problem(network, model).solve(entropy + fold, workers)
    clues = Clues(network, predictor(network, estimate, j), rng)

    # Random pairs would hardly ever be as likely as those that the ranking has to tell apart.
    count = OTHERS * min(hidden.shape[1], MOST_HIDDEN)
    likely, sides = clues.candidates(count), [np.flatnonzero(acts) for acts in whole.acts]
    p, q = drawn = np.array([rng.choice(side, count * whole.ends) for side in sides])
    drawn = drawn[:, whole.is_pair(p, q) & ~np.isin(p * n + q, likely[0] * n + likely[1])]
    likely, drawn = (x[:, whole.lookup(*x)[0] == 0] for x in (likely, drawn))
    rows, each = list[Array](), len(sides[0]) * len(sides[1]) / len(p)
    for ends, most, times in (hidden, MOST_HIDDEN, 1), (likely, count, 1), (drawn, len(p), each):
        some = ends[:, rng.permutation(ends.shape[1])[:most]]
        known = fold_of(some, n, PARTS, entropy), times * max(ends.shape[1] / most, 1), not rows
        rows.append(np.column_stack([clues.of(*some), *np.broadcast_arrays(*known)]))
    return np.vstack(rows)


def _trees_without(X: Array, part: Array, weight: Array, y: Array, _: Any, i: int, __: Any) -> Any:
    """Boosted trees that have not seen part i, and their log odds for it."""
    from sklearn.ensemble import HistGradientBoostingClassifier as Trees

    seen, weight = part != i, np.where(y, 1, weight * BALANCE * y.sum() / (weight @ (1 - y)))
    rising = [1, 1] + [0] * (X.shape[1] - 2)
    trees = Trees(monotonic_cst=rising, early_stopping=False, random_state=i, **TREES)
    with _one_thread():
        return trees.fit(X[seen], y[seen], weight[seen]), trees.decision_function(X[~seen])


def _one_thread() -> AbstractContextManager[Any]:
    """OpenMP's threads would let the number of cores change the sums."""
    return ThreadpoolController().select(user_api="openmp").limit(limits=1)


class Clues:
    """What a model of one relation, and the network's ties, say about any pair."""

    def __init__(self, network: Network, model: Predictor, rng: np.random.Generator) -> None:
        self.model, self.relation, self.relations = model, model.relation, network.relations
        weights = csr_array(self.relation.adjacency(), dtype=np.float32)
        views = [(weights + weights.T).sign()]
        views += [weights.sign()] if self.relation.symmetry == "directed" else []
        if np.ptp(weights.data):
            weights.data = np.log1p(weights.data / np.median(weights.data))
            views.append(weights + weights.T)
        self.paths = [Paths(A, rng) for A in views]
        self.closures = self.paths[0].closures()
        self.closing = csr_array(self.paths[0].sent * self.closures)

    def of(self, p: Array, q: Array) -> Array:
        """(pairs, clues). The first is the blocks' log chance, and then resource allocation."""
        degrees = self.paths[0].out_degrees
        if not self.relation.directed:  # Either way round, a pair has one score.
            is_turned = (degrees[p] > degrees[q]) | ((degrees[p] == degrees[q]) & (p > q))
            p, q = np.where(is_turned, [q, p], [p, q])
        logs = np.log(self.model.predict(p, q) + TINY)
        found = [logs, *(x for paths in self.paths for x in paths.features(p, q))]
        found += [logs - np.log((degrees[p] + 1) * (degrees[q] + 1))]
        found += [row_products(self.closing, self.paths[0].received, p, q), *self.closures[[p, q]]]
        found += [x.lookup(p, q)[0] for x in self.relations if x is not self.relation]
        found += [x.lookup(q, p)[0] for x in self.relations if x.symmetry == "directed"]
        return np.array(found, np.float32).T

    def candidates(self, count: int) -> Array:
        """The pairs without a tie that are among the first so many by any one clue."""
        searches: list[Any] = [high_pairs(self.model, -np.inf)]
        searches += [paths.ends(steps) for paths in self.paths for steps in (2, 3)]
        # And those that are tied the other way, or in another relation.
        tied = (ends for x in self.relations for ends in (x.ties[:2], x.ties[1::-1]))
        searches += [[(*ends, self.model.raw_means(*ends))] for ends in tied]
        found = [best_untied(search, self.relation, count)[0] for search in searches]
        return np.unique(np.hstack(found), axis=1)


class Paths:
    """The paths in one matrix of ties, A."""

    def __init__(self, A: csr_array, rng: np.random.Generator) -> None:
        self.rng, self.budget = rng, max(LEAST_PATHS, PATHS_A_TIE * A.nnz)
        self.out_degrees, self.in_degrees = A.sum(axis=1), A.sum(axis=0)
        self.sent, self.received = (sampled(csr_array(x), MOST_TIES, rng) for x in (A, A.T))
        #: A step to x counts 1 / degree(x), as in resource allocation.
        self.discounted = csr_array(self.sent * _inverse(self.in_degrees))
        most = self.budget / 5 / A.shape[0]
        parts = (sampled(x, most, rng) for _, x in self._product(self.discounted, self.received))
        #: How alike two nodes' partners are. A tie to the partner of a like node closes a square.
        self.alike = csr_array(vstack(list(parts)) * _inverse(self.out_degrees) ** 0.5)

    def features(self, p: Array, q: Array) -> list[Array]:
        """The paths of two steps and of three, plain and for the nodes' degrees. Then those."""
        sent, received = self.out_degrees[p], self.in_degrees[q]
        shared = row_products(self.sent, self.received, p, q)
        squares = row_products(self.alike, self.received, p, q)
        return [
            row_products(self.discounted, self.received, p, q),
            shared,
            shared * _inverse(sent + received - shared),  # Jaccard's index.
            shared * _inverse(np.minimum(sent, received)),
            squares,
            squares * _inverse(sent * received) ** 0.5,
            sent,
            received,
        ]

    def closures(self) -> Array:
        """The share of the paths through each node that a tie closes: its clustering, shrunk."""
        ties, degrees = sampled(self.sent, CLOSING_TIES, self.rng).tocoo(), self.out_degrees
        shared = row_products(self.sent, self.received, ties.row, ties.col)
        closed = np.bincount(ties.row, shared * ties.data, len(degrees))
        paths = degrees * (degrees - 1)
        return ((closed + closed.sum() / (paths.sum() + 1)) / (paths + 1)).astype(np.float32)

    def ends(self, steps: int) -> Iterator[tuple[Array, Array, Array]]:
        """Some rows at a time, the pairs that paths of two or three steps join, with a score."""
        for first, part in self._product(self.discounted if steps == 2 else self.alike, self.sent):
            entries = part.tocoo()
            yield entries.row + first, entries.col, entries.data

    def _product(self, left: csr_array, right: csr_array) -> Iterator[tuple[int, csr_array]]:
        """Runs of rows of left × right, within the budget, and the first row of each."""
        lengths, n = np.diff(right.indptr), left.shape[0]
        onward = (lengths[left.indices].sum() + 1) / (left.nnz + 1)
        left = sampled(left, max(self.budget / onward / n, 2), self.rng)
        work = np.append(0, lengths[left.indices].cumsum())[left.indptr]
        cuts = np.searchsorted(work, np.arange(0, work[-1], NUMBERS_AT_ONCE))
        for first, stop in pairwise(np.unique([0, *cuts, n])):
            yield first, left[first:stop] @ right


def sampled(X: csr_array, most: float, rng: np.random.Generator) -> csr_array:
    """Rows with more entries than `most` keep about so many, and their expected values.

    This is priority sampling: a small entry is kept with a chance in proportion to its value.
    """
    lengths = np.diff(X.indptr)
    if lengths.max(initial=0) <= most:
        return X
    least = np.repeat(X.sum(axis=1) * np.float32(1 / most) * (lengths > most), lengths)
    kept = X.data >= least * rng.random(X.nnz, np.float32)
    X = csr_array((np.maximum(X.data, least) * kept, X.indices.copy(), X.indptr.copy()), X.shape)
    X.eliminate_zeros()
    return X


def row_products(left: csr_array, right: csr_array, p: Array, q: Array) -> Array:
    """left[p] · right[q] for each pair."""
    work = np.cumsum(np.diff(left.indptr)[p] + np.diff(right.indptr)[q])
    parts = np.split(np.arange(len(p)), np.flatnonzero(np.diff(work // NUMBERS_AT_ONCE)) + 1)
    return np.concatenate([(left[p[i]] * right[q[i]]).sum(axis=1) for i in parts])


def _inverse(x: Array) -> Array:
    return np.divide(1, x, out=np.zeros_like(x), where=x > 0)

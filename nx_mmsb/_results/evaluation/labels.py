"""Compare a fit with labels that are known for some of the nodes."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nx_mmsb._input import by_node, checks
from nx_mmsb._input.columns import is_missing, natural_order
from nx_mmsb._model.estimate import EMPTY, SLIGHT
from nx_mmsb._results.export.frames import index_of, pandas
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.inference.links import pair_scores
from nx_mmsb._results.summary.words import (
    MOST_COLUMNS,
    MOST_ROWS,
    Printed,
    Report,
    Table,
    plural,
    short,
)
from nx_mmsb._types import Array, DataFrame

#: Precision and recall score every pair of labelled nodes.
MOST_LABELLED = 7000
#: A block may be named after a label of which it has this much, beside its commonest label.
HELD = 1 / 3


def label_matrix(fitted: Fitted, labels: Any) -> tuple[sparse.csr_array, list[Hashable]]:
    """Which node has which label, as 0 or 1, and the labels' names."""
    found: list[tuple[int, Hashable]] = []
    for node, own in by_node.items("labels", labels, fitted.data.nodes_as_given):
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
    from scipy.optimize import linear_sum_assignment  # Slow to import.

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
        counts = self._counts[:MOST_ROWS, : 2 * MOST_COLUMNS]  # Counts are narrow.
        rows = [[short(self._labels[i]), *map(str, row)] for i, row in enumerate(counts)]
        header = ["", *(short(block, 16) for block in self._blocks[: 2 * MOST_COLUMNS])]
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

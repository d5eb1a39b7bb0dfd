"""How well the blocks agree with known groups."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.special import entr, gammaln

from nx_mmsb._model.estimate import SLIGHT
from nx_mmsb._results.evaluation.labels import label_matrix
from nx_mmsb._results.export.frames import pandas
from nx_mmsb._results.fitted import Fitted
from nx_mmsb._results.summary.tables import MOST_COLUMNS, MOST_ROWS, Report, Table
from nx_mmsb._results.summary.words import plural, short
from nx_mmsb._types import Array

if TYPE_CHECKING:
    import pandas as pd

#: A count is taken to stay within this many standard deviations of its mean, and as many units.
REACH = 10


@dataclass(frozen=True, eq=False, repr=False)
class Agreement:
    """What `MMSBResult.compare` returns."""

    score: float
    measure: str
    _labels: list[Hashable]
    _blocks: list[Any]
    _counts: Array
    _nodes: int

    @property
    def table(self) -> "pd.DataFrame":
        pd = pandas()
        index = pd.Index(self._labels, name="label", tupleize_cols=False)
        return pd.DataFrame(self._counts.copy(), index, pd.Index(self._blocks, name="block"))

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def _report(self) -> Report:
        counts = self._counts[:MOST_ROWS, : 2 * MOST_COLUMNS]  # Counts are narrow.
        rows = [
            [short(label), *map(str, row)] for label, row in zip(self._labels, counts, strict=False)
        ]
        header = ["", *(short(block, 16) for block in self._blocks[: 2 * MOST_COLUMNS])]
        part = " (in part; see .table)" * (counts.size < self._counts.size)
        table = Table(f"Nodes by label and block{part}", [header, *rows], 0)
        chance = "0 is chance, and 1" if "mutual" in self.measure else "1"
        return Report(
            f"Agreement on {plural(self._nodes, 'labelled node')}",
            f"{self.measure} {self.score:.3f}",
            [table],
            [f"{chance} is perfect."],
        )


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
        score, measure = adjusted_mutual_information(counts), "adjusted mutual information"
    return Agreement(float(score), measure, names, fitted.block_labels, counts, len(rows))


def adjusted_mutual_information(counts: Array) -> float:
    """Vinh, Epps and Bailey's, over the mean of the two entropies."""
    n, rows, columns = counts.sum(), counts.sum(axis=1), counts.sum(axis=0)
    entropies = entr(rows / n).sum() + entr(columns / n).sum()
    mutual, by_chance = entropies - entr(counts / n).sum(), 0.0
    sizes, repeats = np.unique(columns[columns > 0], return_counts=True)
    for a, times in zip(*np.unique(rows[rows > 0], return_counts=True), strict=True):
        for b, more in zip(sizes, repeats, strict=True):  # A cell's count is hypergeometric.
            mean = a / n * b
            reach = REACH * (np.sqrt(mean) + 1)
            x = np.arange(max(1, a + b - n, int(mean - reach)), min(a, b, int(mean + reach)) + 1)
            logs = _log_choose(a, x) + _log_choose(n - a, b - x) - _log_choose(n, b)
            by_chance += times * more * (np.exp(logs) * x / n * np.log(x / mean)).sum()
    room = entropies / 2 - by_chance
    return float((mutual - by_chance) / room) if room > 1e-12 else 1.0


def _log_choose(n: Any, x: Any) -> Array:
    return gammaln(n + 1) - gammaln(x + 1) - gammaln(n - x + 1)

"""What `select_k` returns."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from nx_mmsb._results.export.frames import index_of, pandas
from nx_mmsb._results.summary.words import CRITERIA, Printed, Report, Table
from nx_mmsb._types import DataFrame

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Selection(Printed, Generic[Result]):
    """The outcome of `select_k`.

    Attributes
    ----------
    k : int
        The number of blocks with the highest score. With two modes, every k here is a pair.
    criterion : {"evidence", "bic", "cv"}
        How the candidates were scored.
    scores : dict
        By k: the penalised log evidence, the BIC, or the mean held-out log-likelihood of a fold.
        Higher is better.
    standard_errors : dict
        By k: the standard error of the score over the folds, after taking out what each fold
        adds to every candidate alike. 0 without cross-validation.
    best : MMSBResult
        The fit with `k` blocks to all the data.
    plausible : list of int
        The candidates that the data cannot tell from `k`, itself included.
    """

    k: Any
    criterion: str
    scores: dict[Any, float]
    standard_errors: dict[Any, float] = field(repr=False)
    best: Result = field(repr=False)
    plausible: list[Any] = field(default_factory=list)

    def to_pandas(self) -> DataFrame:
        """A row for each k, with the columns ``score``, ``standard_error`` and ``plausible``."""
        pd, ks = pandas(), list(self.scores)
        rows = [(self.scores[k], self.standard_errors[k], k in self.plausible) for k in ks]
        return pd.DataFrame(rows, index_of(ks, "k"), ["score", "standard_error", "plausible"])

    def _report(self) -> Report:
        folded = self.criterion == "cv"
        rows = [["k", "score", "below the best", *["standard error"] * folded, ""]]
        for k, score in self.scores.items():
            figures = score, self.scores[self.k] - score, *[self.standard_errors[k]] * folded
            verdict = "chosen" if k == self.k else "plausible" * (k in self.plausible)
            rows.append([str(k), *(f"{x:,.1f}" for x in figures), verdict])
        table = Table("Scores (higher is better)", rows, len(rows[0]) - 1)
        return Report("Choice of k", f"{self.k}, by {CRITERIA[self.criterion]}", [table], [])

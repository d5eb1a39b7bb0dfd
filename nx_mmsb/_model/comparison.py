"""The scores of several k, and which of them the data cannot tell apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nx_mmsb._model.estimate import NOTABLE
from nx_mmsb._types import Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """The values of k that were scored."""

    criterion: str
    ks: Array  # With two modes, a row for each pair.
    scores: Array  # (ks, folds); one column unless cross-validated.
    noise: float = 0.0  # By how much the evidence of two runs near the best k differs by chance.

    @property
    def candidates(self) -> list[Any]:
        return [tuple(k) if isinstance(k, list) else k for k in self.ks.tolist()]

    def standard_errors(self) -> Array:
        """Over the folds, less each fold's own level, which no comparison of k depends on."""
        candidates, folds = self.scores.shape
        if folds == 1:
            return np.zeros(candidates)
        spread = self.scores
        if candidates > 1:
            spread = (spread - spread.mean(axis=0)) * np.sqrt(candidates / (candidates - 1))
        return spread.std(axis=1, ddof=1) / np.sqrt(folds)

    def plausible(self) -> list[Any]:
        """The candidates whose scores cannot be told from the best."""
        means, folds = self.scores.mean(axis=1), self.scores.shape[1]
        best, ks = means.argmax(), self.ks.reshape(len(means), -1)
        # From half to twice the best k. With two modes, that is along the second's.
        near = (ks[:, :-1] == ks[best, :-1]).all(axis=1)
        near &= (2 * ks[:, -1] >= ks[best, -1]) & (ks[:, -1] <= 2 * ks[best, -1])
        if self.criterion == "cv":  # Two standard errors of the differences, fold by fold.
            margin = 2 * (self.scores - self.scores[best]).std(axis=1, ddof=1) / np.sqrt(folds)
        elif self.noise > NOTABLE:
            margin = self.noise
            means[near] = _smoothed(ks[near, -1], means[near], self.noise / np.sqrt(2))
        else:  # BIC is twice a logarithm.
            margin = _deepest_dip(means[near]) + NOTABLE * (2 if self.criterion == "bic" else 1)
        return [self.candidates[i] for i in np.flatnonzero(means >= means[best] - margin)]


def _smoothed(ks: Array, scores: Array, spread: float) -> Array:
    """Move each score toward a parabola in log k, by no more than the `spread` of one run."""
    powers = np.vander(np.log(ks), 3)
    parabola = powers @ np.linalg.lstsq(powers, scores, rcond=None)[0]
    return np.clip(parabola, scores - spread, scores + spread)


def _deepest_dip(scores: Array) -> float:
    """A score below those on both sides of it shows how much a fit can miss its optimum by."""
    before, after = np.maximum.accumulate(scores), np.maximum.accumulate(scores[::-1])[::-1]
    return float((np.minimum(before, after) - scores).max())

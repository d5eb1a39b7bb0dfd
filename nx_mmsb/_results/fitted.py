"""Everything that a fit leaves behind. `MMSBResult` is its public face."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import entr

from nx_mmsb._input.observations import Observations
from nx_mmsb._model import blocks, likelihood
from nx_mmsb._model.estimate import NOTABLE, Estimate
from nx_mmsb._model.network import Relation
from nx_mmsb._model.predictor import Predictor
from nx_mmsb._model.settings import BlockRule
from nx_mmsb._types import Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """The values of k that were scored."""

    criterion: str
    ks: Array
    scores: Array  # (ks, folds); one column unless cross-validated.

    def standard_errors(self) -> Array:
        """Over the folds, less each fold's own level, which no comparison of k depends on."""
        candidates, folds = self.scores.shape
        if folds == 1:
            return np.zeros(candidates)
        spread = self.scores
        if candidates > 1:
            spread = (spread - spread.mean(axis=0)) * np.sqrt(candidates / (candidates - 1))
        return spread.std(axis=1, ddof=1) / np.sqrt(folds)

    def plausible(self) -> list[int]:
        """The candidates whose scores cannot be told from the best."""
        means, folds = self.scores.mean(axis=1), self.scores.shape[1]
        best = means.argmax()
        if self.criterion == "cv":  # Two standard errors of the differences, fold by fold.
            margin = 2 * (self.scores - self.scores[best]).std(axis=1, ddof=1) / np.sqrt(folds)
        else:
            # A score below those on both sides of it shows how much a fit can miss its optimum by.
            near = means[(self.ks * 2 >= self.ks[best]) & (self.ks <= 2 * self.ks[best])]
            before, after = np.maximum.accumulate(near), np.maximum.accumulate(near[::-1])[::-1]
            margin = (np.minimum(before, after) - near).max()
            margin += NOTABLE * (2 if self.criterion == "bic" else 1)  # BIC is twice a logarithm.
        return self.ks[means >= means[best] - margin].tolist()


@dataclass(frozen=True, eq=False)
class Fitted:
    data: Observations
    rules: tuple[BlockRule, ...]
    prior: Array | None
    estimate: Estimate
    comparison: Comparison | None = None

    @property
    def k(self) -> int:
        return len(self.estimate.alpha)

    @property
    def memberships(self) -> Array:
        return self.estimate.memberships

    @cached_property
    def top_blocks(self) -> Array:
        return self.memberships.argmax(axis=1)

    @cached_property
    def entropies(self) -> Array:
        """0 for a node wholly in one block, 1 for a node spread evenly."""
        return np.clip(entr(self.memberships).sum(axis=1) / np.log(max(self.k, 2)), 0, 1)

    @cached_property
    def factors(self) -> list[tuple[float, Array]]:
        """ρ and B for each relation."""
        return list(map(blocks.factor, self.estimate.rates, self.rules, self.estimate.families))

    @cached_property
    def log_likelihood(self) -> float:
        return likelihood.log_likelihood(self.data.network, self.estimate)

    @cached_property
    def prior_shifts(self) -> list[tuple[Hashable, float]]:
        """Each known node's total-variation distance from its prior mean, largest first."""
        if self.prior is None:
            return []
        rows = np.flatnonzero(self.prior.any(axis=1))
        prior = self.estimate.priors(self.prior)[rows]
        shifts = np.abs(self.memberships[rows] - prior / prior.sum(axis=1)[:, None]).sum(axis=1) / 2
        order = np.argsort(-shifts, kind="stable")
        return [(self.data.nodes[rows[i]], float(shifts[i])) for i in order]

    def by_relation(self, values: Iterable[Any]) -> Any:
        """A dict by the relations' names, or the one value of a lone relation."""
        named = dict(zip(self.data.names, values, strict=True))
        return named.get(None, named)

    def block_order(self) -> Array:
        """The rows by top block, and within a block from the purest to the most mixed."""
        return np.lexsort((-self.memberships.max(axis=1), self.top_blocks))

    def relation(self, name: Hashable) -> tuple[Relation, Predictor]:
        """One relation's data, and the model's view of it."""
        j = self.data.relation_index(name)
        if j not in self._predictors:
            self._predictors[j] = Predictor(self.data.network, self.estimate, j)
        return self.data.network.relations[j], self._predictors[j]

    @cached_property
    def _predictors(self) -> dict[int, Predictor]:
        return {}

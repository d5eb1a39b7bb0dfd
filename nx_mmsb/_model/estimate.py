"""What inference hands back: an estimate, scores of several k, or draws. Also how they are read."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nx_mmsb._model.data.modes import Mode, Shape, modes_of
from nx_mmsb._model.parameters.families import Distribution
from nx_mmsb._model.settings import Method
from nx_mmsb._types import Array

#: A smaller difference in log evidence than this does not tell two fits apart. It is a Bayes factor
#: of 150, and about as large as the approximation's own error on a small graph.
NOTABLE = 5.0
#: A run is no contender if it lacks this share of what the best one's blocks add to the evidence.
FAR_BEHIND = 0.1
#: Runs that move a smaller share of each other's nodes than this found the same solution.
SAME_SOLUTION = 0.02
#: A smaller share of a membership, or change in one, is not worth a mention.
SLIGHT = 0.1
#: A block is empty if its memberships add up to less than this.
EMPTY = 0.5
#: A learned α stops at this mean, where memberships are all but equal.
MOST_ALPHA = 10.0
#: The chains agree on a number whose R-hat is at most this.
AGREED = 1.1
#: Of the intervals in pictures, and in the check of fit.
LEVEL = 0.9
#: The fields of an estimate that have an entry for each node, and the axis along which.
BY_NODE = {"gamma": 0, "node_alpha": 0, "second": 0, "activity": 0, "propensities": -1}


@dataclass(frozen=True, eq=False)
class Effects:
    """What was learned about the node covariates."""

    beta: Array  # (columns, k), for one unit of each column of the design. Rows sum to 0.
    ridges: tuple[float, ...]  # The precision of its prior, in each mode.
    free: float  # Its effective degrees of freedom.


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted model. The mean of p→q is θ_out[p] θ_in[q] π_p′ rates π_q exp(η · d_pq)."""

    method: Method
    gamma: Array  # (n, k)
    alpha: Array  # (k,), or with two modes (2, k)
    rates: Array  # (relations, k, k): (1 − ρ) B
    families: tuple[Distribution, ...]
    propensities: Array | None  # (relations, 2, n): θ_out and θ_in; None in the plain model.
    trace: Array
    converged: bool
    alpha_learned: bool = True
    #: Only in files of format version 2: whether a coarser approximation was used.
    coarse: bool = False
    #: About log p(ties | k), or the paper's bound on it. It ranks the runs of one model.
    evidence: float = np.nan
    #: (n,): a factor on each node's rate of ties, below 1 if it was set aside. None if none was.
    activity: Array | None = None
    #: What the sparse engine's rates are charged where k is open. It is not saved.
    complexity: float = 0.0
    #: How far the sparse engine's evidence is above that of one block; NaN if not known.
    log_bayes_factor: float = np.nan
    #: (other runs, 2): the share of these nodes that each one moves, and its evidence below.
    rivals: Array = field(default_factory=lambda: np.empty((0, 2)))
    #: The standard deviation of the evidence among runs from one kind of start. It is not saved.
    spread: float = np.nan
    #: A row for each check of convergence: the sweep; the movements of the memberships, of B and of
    #: α; the distance still to go; and the tolerance.
    movements: Array = field(default_factory=lambda: np.empty((0, 6)))
    #: (n, k): each node's own Dirichlet prior. None if all have α.
    node_alpha: Array | None = None
    effects: Effects | None = None
    #: (relations, terms): the pair covariates' η. None if there are none.
    pair_effects: Array | None = None
    second: Array | None = None  # (n,): which nodes are in the second mode.
    persistence: float | None = None  # Only over time.

    @property
    def k(self) -> int:
        return self.gamma.shape[1]

    @property
    def shape(self) -> Shape:
        if self.alpha.ndim == 1:
            return self.k
        first, second = np.count_nonzero(self.alpha, axis=1).tolist()
        return first, second

    @cached_property
    def modes(self) -> list[Mode]:
        return modes_of(self.second, self.shape)

    @cached_property
    def memberships(self) -> Array:
        return self.gamma / self.gamma.sum(axis=1, keepdims=True)

    @cached_property
    def node_factors(self) -> Array:
        """θ times the activity, shaped like θ."""
        ones = np.broadcast_to(1.0, (len(self.rates), 2, len(self.gamma)))
        theta = ones if self.propensities is None else self.propensities
        return theta if self.activity is None else theta * self.activity

    @property
    def score(self) -> float:
        """What k is chosen by."""
        return self.evidence - self.complexity

    @property
    def far_behind(self) -> float:
        """The gap in evidence that puts another run out of contention."""
        return np.fmax(NOTABLE, FAR_BEHIND * self.log_bayes_factor)

    @property
    def disagreement(self) -> float:
        """The share of the nodes that a typical other run moves. NaN if there was none."""
        return float(np.median(self.rivals[:, 0])) if len(self.rivals) else np.nan

    def restarted(self) -> Self:
        """As a place to begin, without what belongs to the run that led here."""
        blank: dict[str, Any] = dict.fromkeys(("evidence", "log_bayes_factor", "spread"), np.nan)
        blank |= {"trace": np.empty(0), "movements": np.empty((0, 6)), "rivals": np.empty((0, 2))}
        return replace(self, converged=False, **blank)

    def priors(self, known: Array | None) -> Array:
        """Each node's Dirichlet prior, (n, k), with any `known` pseudo-counts added."""
        alpha = self.alpha if self.node_alpha is None else self.node_alpha
        return np.broadcast_to(alpha if known is None else alpha + known, self.gamma.shape)

    def take(self, rows: Array) -> Self:
        """The same estimate for these nodes."""
        own = {name: x for name in BY_NODE if (x := getattr(self, name)) is not None}
        return replace(self, **{name: x.take(rows, BY_NODE[name]) for name, x in own.items()})


def margin_among(evidence: Sequence[float] | Array) -> float:
    """A smaller difference in evidence than this is one that such runs show by chance."""
    evidence = np.array(evidence if len(evidence) else [0.0])
    deviation = 1.5 * np.median(np.abs(evidence - np.median(evidence)))  # Robust to a lone run.
    return float(max(NOTABLE, 2 * deviation))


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


def central(draws: Array, level: float = LEVEL) -> Array:
    """The ends of an interval, along the first axis.

    These are Weibull's quantiles, which hold a new draw with the right chance even among few.
    """
    if not np.size(draws):
        return np.empty((2, *np.shape(draws)[1:]))
    tails = (1 - level) / 2, (1 + level) / 2
    return np.quantile(draws, tails, axis=0, method="weibull").astype(float)


@dataclass(frozen=True, eq=False)
class Draws:
    """Of one parameter."""

    mean: Array  # Over every draw.
    kept: Array  # (chains, draws, ...): evenly spaced ones.
    r_hat: Array  # Over every draw.

    @property
    def pooled(self) -> Array:
        """The kept draws of all chains, one after another."""
        return self.kept.reshape(len(self.kept) * self.kept.shape[1], *self.mean.shape)

    def interval(self, level: float = LEVEL) -> Array:
        return central(self.pooled, level)


@dataclass(frozen=True, eq=False)
class Sample:
    draws: dict[str, Draws]
    spans_solutions: bool = False  # Whether the chains describe several.
    thinning: int = 1  # The sweeps for each draw.
    seconds: float = 0.0  # What a draw of one sweep took, in all the chains.

    @property
    def r_hat(self) -> float:
        return max(float(draws.r_hat.max()) for draws in self.draws.values())

    @property
    def shortfall(self) -> float:
        """How many times longer chains would be safe. R-hat² − 1 falls as one over their length."""
        return max(2.0, (self.r_hat**2 - 1) / (AGREED**2 - 1) * 4)

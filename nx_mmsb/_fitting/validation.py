"""Cross-validation: hold part of the data out, fit the rest, and score what was held out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from nx_mmsb._compute.threads import Threads
from nx_mmsb._fitting.problem import caps_of, within_caps
from nx_mmsb._fitting.race import Race
from nx_mmsb._fitting.runs import Run, in_turn
from nx_mmsb._model import Estimate, Network, Relation
from nx_mmsb._model.data.encoding import scramble
from nx_mmsb._model.data.network import sorted_pairs
from nx_mmsb._model.prediction.predictor import Predictor
from nx_mmsb._types import Array


@dataclass(frozen=True)
class Trial:
    run: Run
    fold: int
    folds: int


@dataclass(frozen=True)
class Split:
    """A relation's training part, and the pairs and values to score."""

    train: Relation
    pairs: Array
    values: Array
    thinned: bool


def fit_fold(train: Network, trial: Trial, threads: Threads) -> Estimate:
    model = trial.run.settings.with_effort(n_init=1)
    race = Race(train, in_turn(train, threads), trial.run.entropy + trial.fold + 1)
    return within_caps(race.fit(model), caps_of(train, model))


def score_fold(network: Network, trial: Trial, threads: Threads) -> tuple[float, Array]:
    """One fold's held-out log-likelihood, and the memberships fitted without it."""
    run = trial.run
    may_thin = not run.settings.method.visits_every_pair
    splits = [split(x, trial.fold, trial.folds, run.entropy, may_thin) for x in network.relations]
    train = replace(network, relations=tuple(part.train for part in splits))
    estimate = fit_fold(train, trial, threads)
    total = 0.0
    for j, part in enumerate(splits):
        model, (sources, targets, _) = Predictor(train, estimate, j), part.pairs
        if part.thinned and model.family.is_bursty:
            # The held-out ties are the points of a process, and each carries its weight.
            held = model.raw_means(sources, targets).sum() - model.total_over_pairs() / trial.folds
            logs = model.log_densities(sources, targets, part.values)
            total += logs.sum() + held / model.family.burst
        elif part.thinned:
            # The held-out ties are a Poisson process with 1/folds of the model's rate.
            rates = np.maximum(model.raw_means(sources, targets) / trial.folds, 1e-300)
            total += (part.values * np.log(rates) - gammaln(part.values + 1)).sum()
            total -= model.total_over_pairs() / trial.folds
        else:
            total += model.log_densities(sources, targets, part.values).sum()
    return float(total), estimate.memberships.astype(np.float32)


def split(relation: Relation, fold: int, folds: int, entropy: int, may_thin: bool) -> Split:
    """Hold out one fold of the pairs.

    In a sparse relation only the fold's ties are removed. That scales every rate by the share
    kept and changes nothing else, so no list of n² / folds pairs is needed.
    """
    held = fold_of(relation.ties, relation.n, folds, entropy) == fold
    train = replace(relation, ties=relation.ties[:, ~held], values=relation.values[~held])
    if may_thin and not (relation.is_dense or relation.is_valued):
        train = replace(train, retention=1 - 1 / folds)
        return Split(train, relation.ties[:, held], relation.values[held], thinned=True)

    pairs, values = relation.every_pair()
    chosen = fold_of(pairs, relation.n, folds, entropy) == fold
    pairs, values = pairs[:, chosen], values[chosen]
    p, q, replicates = np.hstack([relation.missing, pairs])
    train = replace(train, missing=sorted_pairs(p, q, replicates, relation.n)[0])
    return Split(train, pairs, values, thinned=False)


def fold_of(pairs: Array, n: int, folds: int, entropy: int) -> Array:
    """A pseudo-random fold for each pair of nodes.

    It is the same in both directions and in every relation and replicate. Ties are often
    returned and repeated, and a copy left in training would reward memorising them.
    """
    ends = np.sort(pairs[:2], axis=0).astype(np.uint64)
    key = ends[0] * np.uint64(n) + ends[1] + np.uint64(entropy % 2**62)
    return (scramble(scramble(key)) >> np.uint64(32)) % np.uint64(folds)

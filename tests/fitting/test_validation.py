"""Cross-validation's score and its standard errors, against calculations by hand."""

from itertools import combinations, permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import planted
from scipy import stats

from nx_mmsb._compute.workers import Threads
from nx_mmsb._fit import DEFAULTS
from nx_mmsb._fitting import selection
from nx_mmsb._fitting.race import Run
from nx_mmsb._input.observations import Reading, observe
from nx_mmsb._model.data.network import Network
from nx_mmsb._model.settings import BlockRule, Settings
from nx_mmsb._results.fitted import Comparison

RUN = Run(Settings(2, (BlockRule(),), degree_correction=False), entropy=7)
TRIAL = selection.Trial(RUN, fold=1, folds=4)


def one_fold(G):
    """The score, the held-out part, and the matrix of means that was fitted without it."""
    network = observe(G, Reading(), DEFAULTS).network
    score = selection.score_fold(network, TRIAL, Threads())
    part = selection.split(network.relations[0], TRIAL.fold, 4, RUN.entropy, may_thin=True)
    estimate = selection.fit_fold(Network((part.train,)), TRIAL, Threads())
    return score, part, estimate.memberships @ estimate.rates[0] @ estimate.memberships.T


@pytest.mark.parametrize("directed", [True, False])
def test_a_sparse_fold_is_scored_as_a_poisson_process(directed):
    G = planted(200, 2, within=0.12, between=0.01, directed=directed)
    score, part, means = one_fold(G)
    pairs = tuple(np.array(list((permutations if directed else combinations)(G, 2))).T)
    held = np.zeros(means.shape)
    held[tuple(part.pairs[:2])] = 1
    assert part.thinned
    assert score == pytest.approx(stats.poisson.logpmf(held, means / 4)[pairs].sum())
    # The rates are those of the whole graph, although a quarter of its ties was removed.
    assert means[pairs].sum() == pytest.approx(G.size(), rel=0.04)


def test_a_dense_fold_is_scored_pair_by_pair():
    G = planted(40, 2)
    score, part, means = one_fold(G)
    pairs = part.pairs[:2].T.tolist()
    assert len(pairs) == pytest.approx(40 * 39 / 4, rel=0.15)
    by_hand = sum(stats.bernoulli.logpmf(G.has_edge(p, q), means[p, q]) for p, q in pairs)
    assert score == pytest.approx(by_hand)


def test_standard_errors_leave_out_what_a_fold_adds_to_every_candidate():
    noise = np.random.default_rng(0).normal(0, 3, (4, 2500))
    levels = np.arange(2500) * 10.0
    errors = Comparison("cv", np.arange(4), noise + levels).standard_errors()
    assert_allclose(errors, 3 / np.sqrt(2500), rtol=0.04)
    alone = Comparison("cv", np.arange(1), np.array([[1.0, 3, 5, 7]])).standard_errors()
    assert_allclose(alone, stats.sem([1, 3, 5, 7]))

"""The sampler against exact posteriors, a whole chain at a time."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from dense import rates_from_their_prior
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax, xlog1py, xlogy

import nx_mmsb
from nx_mmsb._compute.workers import Threads
from nx_mmsb._engines.sampler.chain import Chain, Target
from nx_mmsb._kernels import count_roles
from nx_mmsb._model import treatment

pytestmark = pytest.mark.filterwarnings("ignore::nx_mmsb.MMSBWarning")


def alpha_from_its_prior(rng, size):
    """For two blocks."""
    mixed = rng.uniform(0, 20 / 21, (size, 1))
    return mixed / (1 - mixed) * rng.dirichlet([1, 1], size)


def dirichlet(rng, a):
    """In logarithms, because a small α would underflow."""
    return softmax(np.log(rng.gamma(a + 1)) + np.log(rng.random(a.shape)) / a, axis=-1)


@pytest.mark.usefixtures("no_reruns")
def test_a_tiny_graph_against_importance_sampling_from_the_prior():
    rng, size = np.random.default_rng(0), 400_000
    G = nx.DiGraph([(0, 1), (1, 0), (0, 2), (2, 3), (3, 4), (4, 3)])
    fitted = nx_mmsb.fit(G, 2, degree_correction=False, n_init=1, max_iter=21, seed=0)._fitted
    # A fixed start gives the same chain on every machine, whatever the fit's last digits.
    even = {"gamma": np.ones((5, 2)), "alpha": np.full(2, 0.5), "rates": np.full((1, 2, 2), 0.3)}
    result = nx_mmsb.MMSBResult(replace(fitted, estimate=replace(fitted.estimate, **even)))
    posterior = result.sample(5000, chains=2, seed=0)

    p, q = np.nonzero(~np.eye(5, dtype=bool))
    y = nx.to_numpy_array(G)[p, q]
    B = rates_from_their_prior(rng, size, y.mean(), "full", directed=True)
    B = B[B.max(axis=(1, 2)) <= 1]
    alpha = alpha_from_its_prior(rng, len(B))
    pi = dirichlet(rng, alpha[:, None].repeat(5, axis=1))
    chances = ((pi @ B)[:, p] * pi[:, q]).sum(axis=2)
    weights = softmax((xlogy(y, chances) + xlog1py(1 - y, -chances)).sum(axis=1))
    assert 1 / (weights @ weights) > 500  # The effective size of the sample.

    assert_allclose(posterior.predict(np.column_stack([p, q])), weights @ chances, atol=0.025)
    drawn = {name: draws.pooled for name, draws in posterior._draws.items()}
    for statistic in (
        lambda alpha, pi: 1 / (1 + alpha.sum(axis=1)),
        lambda alpha, pi: (pi[:, 0] * pi[:, 4]).sum(axis=1),
    ):
        # These two mix slowly, so they are judged by the Monte Carlo errors of both estimates.
        ours = statistic(drawn["alpha"], drawn["memberships"]).reshape(20, -1).mean(axis=1)
        theirs = statistic(alpha, pi)
        exact = weights @ theirs
        error = np.sqrt(stats.sem(ours) ** 2 + weights**2 @ (theirs - exact) ** 2)
        assert error < 0.025
        assert ours.mean() == pytest.approx(exact, abs=3 * error + 1e-6)


def test_parameters_from_the_prior_have_uniform_ranks():
    """Simulation-based calibration. Dense blocks, where a Poisson likelihood would be too wide."""
    rng, B, ranks = np.random.default_rng(0), np.array([[0.95, 0.5], [0.1, 0.8]]), []
    ring = nx.cycle_graph(12, nx.DiGraph)
    fitted = nx_mmsb.fit(ring, blocks=B, rho=0, degree_correction=False, n_init=1, seed=0)._fitted
    (relation,) = fitted.data.network.relations
    for seed, alpha in enumerate(alpha_from_its_prior(rng, 150)):
        pi = dirichlet(rng, np.tile(alpha, (12, 1)))
        p, q = np.nonzero((rng.random((12, 12)) < pi @ B @ pi.T) & ~np.eye(12, dtype=bool))
        drawn = replace(relation, ties=np.array([p, q, 0 * p], np.int32), values=np.ones(len(p)))
        data = replace(fitted.data, network=replace(fitted.data.network, relations=(drawn,)))
        # The truth is a draw from the posterior, so a right chain that starts there stays in it.
        start = replace(fitted.estimate, gamma=pi, alpha=alpha)
        result = nx_mmsb.MMSBResult(replace(fitted, data=data, estimate=start))
        draws = result.sample(300, chains=1, seed=seed)._draws
        alphas, shares = draws["alpha"].pooled, draws["memberships"].pooled
        # Shares too small to record are ranked at random among each other.
        noise = 1e-6 * rng.random(301)
        ranks.append(
            [
                (alphas.sum(axis=1) < alpha.sum()).mean(),
                (alphas[:, 0] / alphas.sum(axis=1) < alpha[0] / alpha.sum()).mean(),
                (shares[:, 0, 0] + noise[1:] < pi[0, 0] + noise[0]).mean(),
                (shares[:, :, 0].mean(axis=1) + noise[1:] < pi[:, 0].mean() + noise[0]).mean(),
            ]
        )
    assert stats.ks_1samp(ranks, stats.uniform.cdf, axis=0).pvalue.min() > 0.005


@pytest.mark.parametrize(("few_pairs", "variance"), [(20_000, 0.7 * 0.3), (0, 0.7)])
def test_one_rate_has_the_binomials_spread_or_else_the_poissons(monkeypatch, few_pairs, variance):
    monkeypatch.setattr(treatment, "FEW_PAIRS", few_pairs)
    monkeypatch.setattr(treatment, "DENSE_PAIRS", few_pairs)
    G = nx.gnm_random_graph(41, 574, seed=0)  # 70% of the 820 pairs.
    low, high = (
        nx_mmsb.fit(G, 1, seed=0).sample(2000, chains=1, seed=0).interval("block_probabilities")
    )
    half = stats.norm.ppf(0.95) * np.sqrt(variance / 820)
    assert_allclose([low[0, 0], high[0, 0]], [0.7 - half, 0.7 + half], atol=0.005)


def roles_of_one_tie(value, draws=3000):
    """By pair of blocks, whose chances are the outer product of (.5, .2, .3) and (.6, .3, .1)."""
    rng, pi = np.random.default_rng(0), np.array([[0.5, 0.2, 0.3], [0.6, 0.3, 0.1]])
    counts, tie = np.zeros((draws, 5, 3)), np.array([[0], [1]], np.int32)
    for own in counts:
        count_roles(tie, np.array([value], float), pi, np.ones((2, 3)), np.ones((3, 3)), own, rng)
    return counts[:, :3], np.outer(*pi)


@pytest.mark.parametrize("units", [3, 40, 10**6])
def test_roles_are_dealt_as_a_multinomial(units):
    counts, chances = roles_of_one_tie(units, 20_000)
    assert_allclose(counts.mean(axis=0), units * chances, rtol=0.06)
    assert_allclose(counts.var(axis=0), units * chances * (1 - chances), rtol=0.1)


def test_each_pass_over_the_nodes_has_the_alpha_that_was_last_drawn(monkeypatch):
    fitted, seen = nx_mmsb.fit(nx_mmsb.datasets.sampson(), 3, seed=0)._fitted, []
    target = Target(fitted.estimate, fitted.rules, None, fitted.estimate.memberships)
    chain = Chain(fitted.data.network, target, np.random.default_rng(0))
    monkeypatch.setattr(
        "nx_mmsb._kernels.draw_memberships",
        lambda state, *_: seen.append([state.prior[0].copy(), chain.priors[0].alpha.copy()]),
    )
    chain.sweep(Threads())
    used, drawn = np.swapaxes(seen, 0, 1)
    assert len(np.unique(drawn, axis=0)) == 3
    assert_allclose(used, drawn)


def test_a_fraction_of_a_tie_is_the_chance_of_one():
    assert roles_of_one_tie(2.3)[0].sum(axis=(1, 2)).mean() == pytest.approx(2.3, abs=0.03)

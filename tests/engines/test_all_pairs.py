"""The paper's variational EM against its printed equations and the exact likelihood."""

from itertools import permutations, product

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import complete_weighted, planted
from scipy import optimize, stats
from scipy.special import digamma, gammaln, logsumexp, softmax

import nx_mmsb
from nx_mmsb._compute.workers import Threads
from nx_mmsb._engines import all_pairs
from nx_mmsb._engines.all_pairs import MeanField
from nx_mmsb._fit import DEFAULTS
from nx_mmsb._input.observations import Reading, observe
from nx_mmsb._model.parameters import blocks
from nx_mmsb._model.settings import METHODS, BlockRule, Settings


def log_beta(x):
    return gammaln(x).sum(axis=-1) - gammaln(x.sum(axis=-1))


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize(("method", "steps"), [("naive", 1), ("nested", 300)])
def test_one_sweep_is_the_papers(method, steps, directed):
    n, k, alpha = 7, 3, np.array([0.4, 0.5, 0.6])
    G = nx.gnp_random_graph(n, 0.45, seed=1, directed=directed)
    network = observe(G, Reading(), DEFAULTS).network
    m = np.random.default_rng(0).dirichlet([1] * k, n)
    em = MeanField(network, Settings(k, (BlockRule(),), METHODS[method], alpha), Threads(), m)
    B, gamma = em.rates[0], em.gamma

    elog = digamma(gamma) - digamma(gamma.sum(axis=1, keepdims=True))
    bound = ((alpha - gamma) * elog).sum() - n * log_beta(alpha) + log_beta(gamma).sum()
    new_gamma, (top, bottom) = np.tile(alpha, (n, 1)), np.zeros((2, k, k))
    for p, q in permutations(range(n), 2):
        if directed or p < q:
            f = np.log(B if G.has_edge(p, q) else 1 - B)
            back = np.full(k, 1 / k)
            for _ in range(steps):
                to = softmax(elog[p] + f @ back)
                back = softmax(elog[q] + to @ f)
            bound += to @ f @ back + to @ (elog[p] - np.log(to)) + back @ (elog[q] - np.log(back))
            new_gamma[p] += to
            new_gamma[q] += back
            top += G.has_edge(p, q) * np.outer(to, back)
            bottom += np.outer(to, back)

    found, counts, between = em.expect()
    em.maximise(counts, between)
    assert found == pytest.approx(bound, abs=1e-6)
    assert_allclose(em.gamma, new_gamma, atol=1e-4)
    expected = top / bottom if directed else (top + top.T) / (bottom + bottom.T)
    assert_allclose(em.rates[0], expected, atol=1e-4)


def exact_log_likelihood(G, B, alpha):
    """Sum over every assignment of roles, with π integrated out."""
    pairs = [(p, q) for p, q in permutations(G, 2) if G.is_directed() or p < q]
    terms = []
    for z in product(range(len(B)), repeat=2 * len(pairs)):
        counts, term = np.tile(alpha, (len(G), 1)), 0
        for (p, q), g, h in zip(pairs, z[::2], z[1::2], strict=True):
            term += np.log(B[g, h] if G.has_edge(p, q) else 1 - B[g, h])
            counts[p, g] += 1
            counts[q, h] += 1
        terms.append(term + (log_beta(counts) - log_beta(alpha)).sum())
    return logsumexp(terms)


@pytest.mark.parametrize("method", ["nested", "naive"])
@pytest.mark.parametrize("G", [nx.DiGraph([(0, 1), (1, 0), (1, 2)]), nx.Graph([(0, 1), (2, 3)])])
@pytest.mark.parametrize(("alpha", "gap"), [(0.5, np.inf), (1000.0, 0.2)])
def test_the_bound_is_below_the_exact_likelihood(G, method, alpha, gap):
    """With a large α, π is all but known and mean field all but exact: no constant is lost."""
    B, rho = np.array([[0.7, 0.4], [0.4, 0.6]]), 0.2
    result = nx_mmsb.fit(G, 2, blocks=B, rho=rho, alpha=alpha, method=method, seed=0, attach=False)
    exact = exact_log_likelihood(G, (1 - rho) * B, np.full(2, alpha))
    assert exact - gap < result.trace[-1] <= exact


@pytest.mark.parametrize("method", ["nested", "naive"])
@pytest.mark.parametrize("form", ["full", "assortative", "identity", np.eye(3) * 0.8 + 0.1])
@pytest.mark.parametrize("directed", [True, False])
def test_the_bound_never_falls(method, form, directed):
    """The steps are run directly, so that the driver's guard against a fall cannot hide one."""
    network = observe(planted(30, directed=directed), Reading(), DEFAULTS).network
    rule = BlockRule(form) if isinstance(form, str) else BlockRule("fixed", form)
    m = np.random.default_rng(0).dirichlet([1] * 3, 30)
    em = MeanField(network, Settings(3, (rule,), METHODS[method]), Threads(), m)
    trace = []
    for _ in range(40):
        bound, *statistics = em.expect()
        em.maximise(*statistics)
        trace.append(bound)
    assert np.diff(trace).min() > -1e-6
    assert trace[-1] > trace[0] + 1


def test_newton_steps_reach_the_most_likely_alpha():
    elog = np.log(np.random.default_rng(0).dirichlet([0.2, 0.5, 2], 500))
    alpha = np.full(3, 5.0)
    for _ in range(30):
        alpha = all_pairs.newton_step(alpha, np.zeros((1, 3)), elog)
    best = optimize.minimize(lambda x: log_beta(np.exp(x)) - np.exp(x) @ elog.mean(0), np.zeros(3))
    assert_allclose(alpha, np.exp(best.x), rtol=1e-3)


def test_rho_is_the_maximum_likelihood_estimate_for_a_fixed_b():
    B, pairs = np.array([[0.9, 0.2], [0.1, 0.7]]), np.array([[100.0, 80], [80, 60]])
    ties = np.array([[50.0, 4], [9, 20]])
    grid = np.linspace(0.01, 1, 9901)[:, None, None]
    likelihood = (ties * np.log(grid * B) + (pairs - ties) * np.log(1 - grid * B)).sum(axis=(1, 2))
    best = grid[likelihood.argmax()].item()
    assert blocks.most_likely_scale(ties, pairs, B) == pytest.approx(best, abs=2e-4)


@pytest.mark.parametrize("directed", [True, False])
def test_the_normal_variance_is_that_of_the_residuals(directed):
    rng = np.random.default_rng(0)
    G, labels = complete_weighted(lambda same: rng.normal(20 * same, 2), 24, directed=directed)
    result = nx_mmsb.fit(G, 3, weight="w", family="normal", method="nested", n_init=1, seed=0)
    cells = {}
    for p, q, value in G.edges(data="w"):
        cell = labels[p], labels[q]
        cells.setdefault(cell if directed else frozenset(cell), []).append(value)
    residuals = np.concatenate([np.array(values) - np.mean(values) for values in cells.values()])
    assert result._fitted.estimate.families[0].variance == pytest.approx(residuals.var(), rel=1e-3)
    exact = stats.norm.logpdf(residuals, scale=residuals.std()).sum()
    assert result.log_likelihood == pytest.approx(exact, abs=1)

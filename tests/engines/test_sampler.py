"""The sampler against exact posteriors, and against parameters drawn from its prior."""

from dataclasses import replace
from itertools import combinations, permutations

import networkx as nx
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax, xlog1py, xlogy

import nx_mmsb
from nx_mmsb._engines import costs
from nx_mmsb._engines.sampler.steps import add_roles, units_of

pytestmark = pytest.mark.filterwarnings("ignore::nx_mmsb.MMSBWarning")

deal = numba.njit(lambda a, b, c, d, e, rng: add_roles(a, b, c, d, e, rng, True))
ARCS = [(0, 1), (1, 0), (0, 2), (2, 3), (3, 4), (4, 3)]
FIXED = np.array([[0.9, 0.4], [0.05, 0.6]])


def alpha_from_its_prior(rng, size):
    mixed = rng.uniform(0, 20 / 21, size)
    return (mixed / (1 - mixed))[:, None] * rng.dirichlet([1, 1], size)


def dirichlet(rng, alpha):
    """In logarithms, because a small α would underflow."""
    return softmax(np.log(rng.gamma(alpha + 1)) + np.log(rng.random(alpha.shape)) / alpha, axis=-1)


def rates_from_their_prior(rng, size, density, form, directed):
    def pool(count):
        mean, shape = density * rng.lognormal(0, 3, (size, 1)), rng.lognormal(0, 1, (size, 1))
        return rng.gamma(shape, mean / shape, (size, count))

    if not isinstance(form, str):
        return pool(1)[:, :, None] * form
    within, between = pool(2), pool(2 if directed and form == "full" else 1)
    return np.stack([within[:, 0], between[:, 0], between[:, -1], within[:, 1]], 1).reshape(
        -1, 2, 2
    )


@pytest.mark.parametrize(
    ("directed", "options"),
    [
        (True, {}),
        (False, {"missing": [(1, 4), (0, 3)]}),
        (True, {"blocks": "assortative", "alpha": 0.2, "prior": {0: [2, 0], 4: [0, 1]}}),
        (True, {"blocks": FIXED}),
        (False, {"rho": 0.4, "replicates": True}),
        (True, {"family": "poisson", "missing": [(2, 0), (1, 4)], "replicates": True}),
        (False, {"family": "poisson", "degree_correction": True}),
    ],
)
def test_a_tiny_graph_against_importance_sampling_from_the_prior(directed, options):
    rng, size, counts = np.random.default_rng(0), 400_000, "family" in options
    G = nx.DiGraph(ARCS) if directed else nx.Graph(ARCS)
    nx.set_edge_attributes(G, {edge: 1 + counts * (edge == (0, 1)) for edge in G.edges}, "w")
    graphs = [G, G.subgraph([0, 1, 2, 4]).copy()] if "replicates" in options else [G]
    options = {"degree_correction": False, "replicates": True} | options
    result = nx_mmsb.fit(graphs, 2, weight="w", n_init=1, max_iter=21, seed=0, **options)
    # A fixed start gives the same chain on every machine, whatever the fit's last digits.
    fitted, even = result._fitted, np.full(2, options.get("alpha", 0.5))
    rates = FIXED[None] / 2 if options.get("blocks") is FIXED else np.full((1, 2, 2), 0.3)
    start = replace(fitted.estimate, gamma=np.ones((5, 2)), alpha=even, rates=rates)
    posterior = nx_mmsb.MMSBResult(replace(fitted, estimate=start)).sample(5000, chains=2, seed=0)

    gaps, every = options.get("missing", []), permutations if directed else combinations
    data = [(p, q, H.adj[p].get(q, {"w": 0})["w"]) for H in graphs for p, q in every(H, 2)]
    p, q, y = np.array([row for row in data if row[:2] not in gaps]).T
    alpha = np.full((size, 2), 0.2) if "alpha" in options else alpha_from_its_prior(rng, size)
    known = np.array([options.get("prior", {}).get(node, [0, 0]) for node in range(5)])
    pi = dirichlet(rng, alpha[:, None] + known)
    form, theta = options.get("blocks", "full"), result.propensities
    B = rates_from_their_prior(rng, size, y.mean(), form, directed)
    cap = np.inf if counts else 1 - options.get("rho", 0) if isinstance(form, str) else FIXED.max()
    allowed = B.max(axis=(1, 2)) <= cap
    alpha, pi, B = alpha[allowed], pi[allowed], B[allowed]
    means = ((pi @ B)[:, p] * pi[:, q]).sum(axis=2) * theta[p, 0] * theta[q, 1]
    weights = softmax(
        (xlogy(y, means) + (-means if counts else xlog1py(1 - y, -means))).sum(axis=1)
    )
    assert 1 / (weights @ weights) > 500  # The effective size of the sample.

    chances = -np.expm1(-means) if counts else means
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
    monkeypatch.setattr(costs, "FEW_PAIRS", few_pairs)
    monkeypatch.setattr(costs, "DENSE_PAIRS", few_pairs)
    G = nx.gnm_random_graph(41, 574, seed=0)  # 70% of the 820 pairs.
    low, high = (
        nx_mmsb.fit(G, 1, seed=0).sample(2000, chains=1, seed=0).interval("block_probabilities")
    )
    half = stats.norm.ppf(0.95) * np.sqrt(variance / 820)
    assert_allclose([low[0, 0], high[0, 0]], [0.7 - half, 0.7 + half], atol=0.005)


@pytest.mark.parametrize("units", [3, 40])
def test_roles_are_dealt_as_a_multinomial(units):
    rng, left, right = np.random.default_rng(0), np.array([[1.0, 2, 3]]), np.array([[5.0, 1, 1]])
    counts, chances = np.zeros((3000, 3)), np.array([0.5, 0.2, 0.3])
    for row in counts:
        deal(left[0], right[0], units, row, np.empty(3), rng)
    assert_allclose(counts.mean(axis=0), units * chances, rtol=0.06)
    assert_allclose(counts.var(axis=0), units * chances * (1 - chances), rtol=0.1)


def test_a_fraction_of_a_tie_is_the_chance_of_one():
    rng = np.random.default_rng(0)
    assert np.mean([units_of.py_func(2.3, rng) for _ in range(3000)]) == pytest.approx(
        2.3, abs=0.03
    )

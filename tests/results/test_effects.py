"""Standard errors against a regression and against planted truth, and what a change would do."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import assortative, drawn, order_like, with_attributes
from scipy.special import softmax

import nx_mmsb

SLOPES = np.array([1, 0, -1])
OPTIONS = {"covariates": ["rank"], "pair_covariates": {"desk": nx_mmsb.same("desk")}, "n_init": 1}


def planted(seed, periods=1, n=150):
    rng, graphs, truths = np.random.default_rng(seed), [], []
    desk = rng.integers(3, size=n)
    for _ in range(periods):
        rank = rng.normal(size=n)
        new = [rng.dirichlet(0.3 * x + 1e-3) for x in softmax(np.outer(rank, SLOPES), axis=1)]
        m = np.where(rng.random((n, 1)) < 0.6, truths[-1], new) if truths else np.array(new)
        chances = m @ assortative(3, 0.15, 0.01) @ m.T * np.exp(0.5 * (desk[:, None] == desk))
        graphs.append(with_attributes(drawn(chances, rng), rank=rank, desk=desk))
        truths.append(m)
    return graphs, np.vstack(truths)


@pytest.mark.parametrize(("periods", "n"), [(1, 150), (4, 80)])
def test_intervals_from_the_standard_errors_cover(periods, n):
    errors = []
    for seed in range(20):
        graphs, true = planted(seed, periods, n)
        fit = nx_mmsb.fit(graphs[0], 3, seed=0, **OPTIONS) if periods == 1 else None
        fit = fit or nx_mmsb.fit_dynamic(graphs, 3, seed=0, **OPTIONS)
        m = fit.memberships if periods == 1 else np.vstack([x.memberships for x in fit.values()])
        table = fit.to_pandas("effects").iloc[[*order_like(true, m), 3]]
        errors.append((table["estimate"] - [*SLOPES, 0.5]) / table["sd"])
    errors = np.abs(errors)
    assert (errors < 1.645).mean() >= 0.83
    assert np.sqrt((errors**2).mean(axis=0)).min() > 0.5  # Nor are they far too wide.


@pytest.mark.parametrize("corrected", [False, True])
def test_one_blocks_error_is_that_of_a_poisson_regression(corrected):
    rng, n = np.random.default_rng(0), 40
    size = rng.lognormal(0, 0.8, n)
    x = np.log(size)[:, None] + rng.normal(size=(n, n))
    counts = rng.poisson(3 * np.outer(size, size) * np.exp(0.3 * x)) * (1 - np.eye(n))
    options = {"family": "poisson", "degree_correction": corrected, "pair_covariates": {"x": x}}
    result = nx_mmsb.fit(counts, 1, **options)
    p, q = np.nonzero(1 - np.eye(n))
    others = [np.eye(n)[p], np.eye(n)[q][:, 1:]] if corrected else [np.ones(len(p))]
    X, means = np.column_stack([x[p, q], *others]), result.expected_values(np.c_[p, q])
    plain = np.linalg.inv((X.T * means) @ X)[0, 0] ** 0.5
    assert result.to_pandas("effects")["sd"].item() == pytest.approx(plain, rel=0.02)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_marginal_effects():
    (G,), _ = planted(0)
    nx.set_node_attributes(G, {p: "ab"[p % 2] for p in G}, "team")
    result = nx_mmsb.fit(G, 3, covariates=["rank", "team"], degree_correction=False, seed=0)
    rank, slopes = np.array([x for _, x in G.nodes("rank")]), result.coefficients
    teams = np.array([slopes["team=a"], slopes["team=b"]])
    logits = np.log(result.alpha) + np.outer(rank - rank.mean(), slopes["rank"])
    now = softmax(logits + np.resize(teams, logits.shape), axis=1)
    higher = softmax(logits + np.resize(teams, logits.shape) + 2 * slopes["rank"], axis=1) - now
    table, m, B = result.marginal_effects("rank", 2), result.memberships, result.block_probabilities
    assert_allclose(table[[0, 1, 2]], higher, atol=1e-9)
    assert_allclose(table["ties"], (higher @ (B + B.T) * (m.sum(axis=0) - m)).sum(axis=1))
    level = result.marginal_effects("team", "b")[[0, 1, 2]]
    assert_allclose(level, softmax(logits + teams[1], axis=1) - now, atol=1e-9)
    with pytest.raises(ValueError, match="change must be one of 'a', 'b'"):
        result.marginal_effects("team")
    with pytest.warns(nx_mmsb.InputWarning, match="marginal_effects"):
        assert result.transform(G) == {}

    posterior = result.sample(100, chains=2, seed=0)
    average = posterior.marginal_effects("rank", 2)
    assert ((average["low"] < table.mean()) & (table.mean() < average["high"])).all()
    assert posterior.to_pandas("effects")["r_hat"].between(0.95, 2).all()

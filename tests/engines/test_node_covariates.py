"""Covariates that shape each node's prior, against planted truth and an exact posterior."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from planted import assortative, drawn, error, order_like, truth, with_attributes
from scipy import sparse
from scipy.special import softmax

import nx_mmsb

AGE, OFFICES = np.array([0.1, 0, -0.1]), np.array([[1, -1, 0], [-1, 0, 1], [0, 1, -1]])


@pytest.fixture(scope="module")
def firm():
    rng, n = np.random.default_rng(0), 900
    age, office = rng.normal(45, 10, n), rng.integers(3, size=n)
    true = np.array(
        [rng.dirichlet(0.3 * s) for s in softmax(np.outer(age - 45, AGE) + OFFICES[office], axis=1)]
    )
    G = drawn(true @ assortative(3, 0.012, 0.0006) @ true.T, rng)
    with_attributes(
        G,
        age=age,
        office=np.array(list("abc"))[office],
        noise=rng.normal(size=n),
        true_membership=true,
    )
    return G, nx_mmsb.fit(G, 3, covariates=["age", "office", "noise"], seed=0, attach=False)


@pytest.fixture(scope="module")
def blind(firm):
    return nx_mmsb.fit(firm[0], 3, seed=0, attach=False)


def test_effects_are_recovered_and_help(firm, blind):
    G, result = firm
    order, found = order_like(truth(G), result.memberships), result.coefficients
    assert list(found) == ["age", "office=a", "office=b", "office=c", "noise"]
    assert_allclose(found["age"][order], AGE, atol=0.02)
    assert_allclose([found[f"office={x}"][order] for x in "abc"], OFFICES, atol=0.25)
    assert_allclose(found["noise"], 0, atol=0.15)
    assert_allclose(np.sum(list(found.values()), axis=1), 0, atol=1e-9)
    assert result.alpha.sum() == pytest.approx(0.3, rel=0.4)
    assert error(result, G) < 0.9 * error(blind, G)
    assert result.converged


def test_units_origin_and_the_order_of_rows_do_not_matter(firm):
    G, result = firm
    table = (
        pd.DataFrame(dict(G.nodes(data=True)))
        .T[["age", "office", "noise"]]
        .sample(frac=1, random_state=0)
    )
    table["age"] = 1e9 + 3e7 * table["age"]
    other = nx_mmsb.fit(G, 3, covariates=table, seed=0, attach=False)
    assert_allclose(other.memberships, result.memberships, atol=0.01)
    assert_allclose(3e7 * other.coefficients["age"], result.coefficients["age"], atol=1e-3)


def test_thousands_of_useless_words_do_no_harm(firm, blind):
    G = firm[0]
    words = sparse.csr_array(np.random.default_rng(0).random((len(G), 2000)) < 0.01)
    result = nx_mmsb.fit(G, 3, covariates=words, seed=0, attach=False)
    assert error(result, G) < 1.03 * error(blind, G)
    assert result.alpha.sum() == pytest.approx(blind.alpha.sum(), rel=0.15)
    assert "the strongest 20 of 2,000" in " ".join(str(result).split())


def test_useful_words_help_without_making_nodes_too_sure():
    rng = np.random.default_rng(0)
    words = sparse.csr_array(rng.random((900, 600)) < 0.03 * rng.exponential(size=600))
    shares = softmax(words @ rng.normal(0, 0.4, (600, 3)), axis=1)
    true = np.array([rng.dirichlet(0.3 * s) for s in shares])
    G = with_attributes(
        drawn(true @ assortative(3, 0.012, 0.0006) @ true.T, rng), true_membership=true
    )
    result = nx_mmsb.fit(G, 3, covariates=words, seed=0)
    assert error(result, G) < 0.95 * error(nx_mmsb.fit(G, 3, seed=0), G)
    m = result.memberships[:, order_like(true, result.memberships)]
    assert (m * true).sum() == pytest.approx((m * m).sum(), rel=0.02)  # As for any posterior mean.


def test_nodes_without_ties_and_newcomers_are_placed_by_their_covariates(firm, tmp_path):
    G, result = firm
    grown = G.copy()
    grown.add_node("old", age=70, office="a", noise=0)
    grown.add_node("unknown")
    by_hand = {name: np.mean([x for _, x in G.nodes(data=name)]) for name in ("age", "noise")}
    found, shares = result.coefficients, pd.Series(dict(G.nodes(data="office"))).value_counts(True)
    logits = np.log(result.alpha) - sum(shares[x] * found[f"office={x}"] for x in "abc")
    logits = (
        logits
        + (70 - by_hand["age"]) * found["age"]
        - by_hand["noise"] * found["noise"]
        + found["office=a"]
    )
    result.save(tmp_path / "fit.npz")
    for fitted in (result, nx_mmsb.load(tmp_path / "fit.npz")):
        placed = fitted.transform(grown)
        assert_allclose(placed["old"], softmax(logits), atol=1e-6)
        assert_allclose(placed["unknown"], result.alpha / result.alpha.sum(), atol=0.05)

    refit = nx_mmsb.fit(grown, 3, covariates=["age", "office", "noise"], init=result, seed=0)
    assert_allclose(refit.membership("old"), placed["old"], atol=0.02)
    assert "age for 1 node" in " ".join(str(refit).split())
    assert "age missing" in refit.coefficients


def test_being_missing_can_itself_be_informative(firm):
    G = firm[0].copy()
    for p in np.flatnonzero(truth(G)[:, 1] > 0.5)[::2]:
        G.nodes[p]["noise"] = float("nan")
    result = nx_mmsb.fit(G, 3, covariates=["noise"], n_init=1, seed=0)
    assert len(result.nodes) == len(G)
    assert result.coefficients["noise missing"][order_like(truth(G), result.memberships)][1] > 1.5


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_intervals_hold_the_planted_effects(firm):
    G, result = firm
    posterior = result.sample(200, chains=2, seed=0)
    order = order_like(truth(G), result.memberships)
    low, high = (
        np.array(list(end.values()))[:, order] for end in posterior.interval("coefficients", 0.99)
    )
    true = np.vstack([AGE, OFFICES, np.zeros(3)])
    assert ((low < true) & (true < high)).sum() >= 14
    assert (high - low)[0].max() < 0.07
    table = posterior.to_pandas("coefficients")
    assert table.index.equals(result.to_pandas("coefficients").index)
    assert table.loc[("age", "block 1"), "mean"] == posterior.coefficients["age"][1]
    assert posterior.to_arviz().posterior["coefficients"].shape == (2, 200, 5, 3)


@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.usefixtures("no_reruns")
def test_the_sampler_against_importance_sampling():
    """Draw everything from the prior, and weight it by the likelihood of a tiny graph."""
    rng, size, x = np.random.default_rng(0), 400_000, np.array([0.0, 0, 0, 1, 1, 1])
    G = with_attributes(
        nx.DiGraph([(0, 1), (1, 0), (1, 2), (2, 0), (0, 2), (2, 3), (3, 4), (4, 5)]), x=x
    )
    B = np.array([[0.9, 0.05], [0.05, 0.3]])
    result = nx_mmsb.fit(G, blocks=B, rho=0, covariates=["x"], degree_correction=False, seed=0)
    posterior = result.sample(4000, chains=1, seed=0)

    ridge = rng.gamma(1 / 2, 2 * x.var(), 4 * size)
    ridge = ridge[ridge > 1 / 1.5**2][:size]
    size = len(ridge)
    beta = rng.normal(size=size) / np.sqrt(2 * ridge)  # The first block's; the other's is minus it.
    level, mixed = rng.random(size), rng.random(size) * 20 / 21
    shares = 1 / (1 + ((1 - level) / level)[:, None] * np.exp(-2 * np.outer(beta, x - x.mean())))
    total = (mixed / (1 - mixed))[:, None]
    first = rng.beta(total * shares + 1e-9, total * (1 - shares) + 1e-9)
    pi = np.stack([first, 1 - first], axis=2)
    chances, A = pi @ B @ pi.swapaxes(1, 2), nx.to_numpy_array(G)
    weights = np.where(A, chances, 1 - chances)[:, ~np.eye(6, dtype=bool)].prod(axis=1)
    mean = np.average(beta, weights=weights)
    spread = np.sqrt(np.average((beta - mean) ** 2, weights=weights))
    draws = posterior._reported("beta").pooled[:, 0, 0]
    assert mean < -0.3
    assert draws.mean() == pytest.approx(mean, abs=0.1)
    assert draws.std() == pytest.approx(spread, rel=0.1)
    assert_allclose(posterior.memberships[:, 0], weights @ first / weights.sum(), atol=0.04)


def test_choosing_k(firm):
    assert (
        nx_mmsb.select_k(firm[0], [1, 2, 3, 4], covariates=["age", "office"], n_init=1, seed=0).k
        == 3
    )


def test_one_block_has_no_effects(firm):
    result = nx_mmsb.fit(firm[0], 1, covariates=["age"], attach=False)
    assert result.coefficients["age"].tolist() == [0]
    assert result.sample(100, chains=1, seed=0).interval("coefficients")[1]["age"].tolist() == [0]

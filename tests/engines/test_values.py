"""Families in which every pair has a value, on the default engine."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import Exponential, order_like

import nx_mmsb

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")  # They are short.

SIGNED = np.array([[2, -1, 0], [-1, 2, 0.5], [0, 0.5, -1.5]])


def planted(means, n=90, seed=0):
    """Each pair's mean, given the roles that it draws; the memberships; and the generator."""
    rng = np.random.default_rng(seed)
    m = rng.dirichlet([0.2] * 3, n)
    roles = (rng.random((2, n, n, 1)) > m.cumsum(axis=1)[:, None, :2]).sum(axis=-1)
    return means[roles[0], roles[1].T], m, rng


def assert_recovered(result, m, means, rows=slice(None), **tolerance):
    order = order_like(m, result.memberships[rows])
    assert np.abs(result.memberships[rows][:, order] - m).sum(axis=1).mean() / 2 < 0.08
    assert_allclose(result.B[np.ix_(order, order)], means, **tolerance)
    return order


@pytest.mark.parametrize("directed", [True, False])
def test_the_normal_family(directed):
    means, m, rng = planted(SIGNED)
    R = rng.normal(means, 0.8)
    R = R if directed else np.triu(R, 1) + np.triu(R, 1).T
    result = nx_mmsb.fit(R, "auto" if directed else 3, family="normal", n_init=1, seed=0)
    order = assert_recovered(result, m, SIGNED, atol=0.15)
    assert result._fitted.families[0].variance == pytest.approx(0.64, rel=0.08)
    posterior = result.sample(400, chains=1, seed=0)
    by_node = np.array([result.credible_interval(p) for p in result.nodes]).swapaxes(0, 1)
    for low, high in (by_node, posterior.interval()):
        inside = (low[:, order] <= m) & (m <= high[:, order])
        assert 0.82 < inside[np.abs(result.memberships[:, order] - 0.5) < 0.45].mean() < 0.97
    low, high = (x[np.ix_(order, order)] for x in posterior.interval("block_probabilities", 0.99))
    assert ((low < SIGNED) & (high > SIGNED) & (high - low < 0.4)).all()


def test_a_family_of_ones_own_with_missing_pairs():
    rates = np.array([[20, 1, 4], [1, 20, 1], [0.2, 4, 60]])
    means, m, rng = planted(rates)
    R, missing = rng.exponential(means), rng.random(means.shape) < 0.2
    result = nx_mmsb.fit(
        R + 1e3 * missing, 3, family=Exponential(), missing=missing, n_init=1, seed=0
    )
    assert_recovered(result, m, rates, rtol=0.2)
    assert_allclose(result.sample(200, chains=1, seed=0).block_probabilities, result.B, rtol=0.1)


def test_a_fixed_b_gives_the_blocks_their_order_and_newcomers_their_place():
    means, m, rng = planted(SIGNED)
    R = rng.normal(means)
    result = nx_mmsb.fit(R[:80, :80], family="normal", blocks=SIGNED, seed=0)
    assert assert_recovered(result, m[:80], SIGNED, atol=0).tolist() == [0, 1, 2]
    assert np.abs(np.array(list(result.transform(R).values())) - m[80:]).mean() < 0.04


def test_two_modes():
    means, m, rng = planted(SIGNED, 160)
    result = nx_mmsb.fit(
        rng.normal(means, 0.7)[:90, 90:], 3, family="normal", bipartite=True, n_init=1, seed=0
    )
    rows, columns = (order_like(m[x], result.memberships[x]) for x in (slice(90), slice(90, None)))
    assert_allclose(result.B[np.ix_(rows, columns)], SIGNED, atol=0.15)
    assert (
        np.abs(result.sample(400, chains=1, seed=0).memberships - result.memberships).mean() < 0.01
    )

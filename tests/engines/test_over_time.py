"""Memberships over time, against planted truth."""

import datetime
import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from planted import assortative, drawn, order_like, with_attributes
from scipy.special import softmax

import nx_mmsb

N, T, KEPT = 200, 6, 0.85
B, LEVELS = assortative(3, 0.1, 0.004), [1, 0.5, 2, 0, 1, 1]


@pytest.fixture(scope="module")
def planted():
    """Activity varies, one period has no ties, and a tenth of the nodes are away each time."""
    rng = np.random.default_rng(0)
    true = [rng.dirichlet([0.05] * 3, N)]
    while len(true) < T:
        true.append(np.where(rng.random((N, 1)) < KEPT, true[-1], rng.dirichlet([0.05] * 3, N)))
    graphs = [drawn(x * m @ B @ m.T, rng, False) for x, m in zip(LEVELS, true, strict=True)]
    for G in graphs[1:]:
        G.remove_nodes_from(np.flatnonzero(rng.random(N) < 0.1).tolist())
    return graphs, np.array(true), nx_mmsb.fit_dynamic(graphs, seed=0)


def test_parameters(planted):
    graphs, true, dynamic = planted
    assert dynamic.k == 3
    assert dynamic.persistence == pytest.approx(KEPT, abs=0.04)
    m = np.array([dynamic.trajectory(p) for p in range(N)]).swapaxes(0, 1)
    assert [np.flatnonzero(~np.isnan(x[:, 0])).tolist() for x in m] == [list(G) for G in graphs]
    m = m[..., order_like(true[0], m[0])]
    errors = np.nanmean(np.abs(m - true).sum(axis=2), axis=1) / 2
    assert errors.max() < 0.16  # That of the period without ties.
    assert np.delete(errors, 3).max() < 0.1
    # As for posterior means.
    assert np.nansum(m * true) == pytest.approx(np.nansum(m * m), rel=0.02)
    within = [np.diag(result.block_probabilities).mean() for result in dynamic.values()]
    assert_allclose(within, 0.1 * np.array(LEVELS), rtol=0.15)
    assert (
        graphs[2].nodes[next(iter(graphs[2]))]["mmsb_membership"]
        == dynamic[2].memberships[0].tolist()
    )
    far = np.abs(true[-1] - true[0]).sum(axis=1) / 2
    assert np.mean([far[p] for p, _ in dynamic.movers()[:40]]) > 0.8


def test_the_forecast(planted):
    _, _, dynamic = planted
    last, rho = dynamic[T - 1], dynamic.persistence
    m = rho * last.memberships[:2] + (1 - rho) * last.alpha / last.alpha.sum()
    weights = 0.7 ** np.array([5, 4, 3, 1, 0])
    rates = np.average([dynamic[t].block_probabilities for t in (0, 1, 2, 4, 5)], 0, weights)
    # The forecast also has each node's recent activity, which here differs only by chance.
    assert dynamic.predict([last.nodes[:2]]) == pytest.approx(m[0] @ rates @ m[1], rel=0.05)


def test_persistence_can_be_given(planted):
    graphs = planted[0]
    still = nx_mmsb.fit_dynamic(graphs, 3, persistence=1, attach=False, n_init=1, seed=0)
    assert np.mean([distance for _, distance in still.movers()]) < 0.01
    afresh = nx_mmsb.fit_dynamic(graphs, 3, persistence=0, attach=False, n_init=1, seed=0)
    alone = nx_mmsb.fit(graphs[2], init=afresh[2], alpha=afresh[2].alpha, attach=False)
    assert np.abs(afresh[2].memberships - alone.memberships).mean() < 0.01


@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_a_period_is_an_ordinary_result(planted, tmp_path):
    graphs, true, dynamic = planted
    result, order = dynamic[0], order_like(true[0], dynamic[0].memberships)
    by_node = np.array([result.credible_interval(p) for p in range(N)]).swapaxes(0, 1)
    for low, high in (by_node, result.sample(100, chains=2, seed=0).interval()):
        assert (
            (low[:, order] - 1e-3 <= true[0]) & (true[0] <= high[:, order] + 1e-3)
        ).mean() > 0.88
    assert result.simulate(0).size() == pytest.approx(graphs[0].size(), rel=0.15)
    assert "one period of several" in str(dynamic[3])
    assert dynamic[3].predict([dynamic[3].nodes[:2]]) == 0

    dynamic.save(tmp_path / "all.npz")
    loaded = nx_mmsb.load(tmp_path / "all.npz")
    assert (str(loaded), loaded.movers(), str(loaded[4])) == (
        str(dynamic),
        dynamic.movers(),
        str(dynamic[4]),
    )
    pd.testing.assert_frame_equal(loaded.to_pandas(), dynamic.to_pandas())
    assert len(dynamic.to_pandas()) == sum(map(len, graphs))


def test_a_multigraph_with_dates_weights_and_relations(tmp_path):
    G, relations = nx.MultiDiGraph(), nx_mmsb.datasets.sampson_relations()
    days = [datetime.date(1965, month, 1) for month in (3, 6, 9)]
    for wave in (3, 1, 2):
        G.add_edges_from(relations[f"like{wave}"].edges, day=days[wave - 1], kind="like", w=2)
    G.add_edges_from(relations["disesteem"].edges, day=days[2], kind="disesteem", w=5)
    families = {"like": "poisson", "disesteem": "negative_binomial"}
    dynamic = nx_mmsb.fit_dynamic(
        G, 3, time="day", relation="kind", weight="w", family=families, seed=0
    )
    assert list(dynamic) == days
    assert G.nodes["Amand"]["mmsb_membership"] == pytest.approx(dynamic.trajectory("Amand")[-1])
    assert dynamic[days[0]].block_probabilities["disesteem"].max() == 0
    dynamic.save(tmp_path / "all.npz")
    assert list(nx_mmsb.load(tmp_path / "all.npz")) == days


def test_a_period_without_nodes(monks, tmp_path):
    periods = {
        pd.Timestamp(2020, 1, 1): monks,
        pd.Period("2021Q1"): nx.Graph(),
        ("last", 1): monks.copy(),
    }
    nx_mmsb.fit_dynamic(periods, 3, n_init=1, seed=0).save(tmp_path / "all.npz")
    dynamic = nx_mmsb.load(tmp_path / "all.npz")
    assert list(dynamic) == list(periods)
    assert "0 nodes" in str(dynamic[pd.Period("2021Q1")])
    assert np.isnan(dynamic.trajectory("Amand")[:, 0]).tolist() == [False, True, False]


def stacked(by_period):
    return np.vstack([x.memberships for x in by_period.values()])


@pytest.mark.parametrize("seed", range(2))
def test_blocks_keep_their_numbers_when_half_of_the_nodes_move(seed):
    rng, groups = np.random.default_rng([1, seed]), [np.arange(120) % 4]
    while len(groups) < 5:
        groups.append(np.where(rng.random(120) < 0.67, rng.integers(4, size=120), groups[-1]))
    graphs = [drawn(np.where(g[:, None] == g, 0.4, 0.01), rng) for g in groups]
    dynamic, true = nx_mmsb.fit_dynamic(graphs, 4, seed=0), np.eye(4)[np.concatenate(groups)]
    m = stacked(dynamic)
    assert (m[:, order_like(true, m)] * true).sum(axis=1).mean() > 0.97
    assert dynamic.persistence == pytest.approx(0.33, abs=0.1)


@pytest.mark.filterwarnings("ignore:The chains disagree")  # They are short.
def test_covariates_that_change_and_uneven_gaps():
    """A kept membership says nothing about today's rank, so regressing on all would halve β."""
    rng, n, slopes = np.random.default_rng(0), 200, np.array([1.2, 0, -1.2])
    office, graphs, true, years = rng.integers(3, size=n), {}, [], [0, 1, 2, 5, 6]
    for year, gap in zip(years, np.diff(years, prepend=-np.inf), strict=True):
        rank = rng.normal(size=n)
        new = np.array([rng.dirichlet(0.2 * s) for s in softmax(np.outer(rank, slopes), axis=1)])
        true.append(np.where(rng.random((n, 1)) < 0.7**gap, true[-1] if true else 0, new))
        chances = true[-1] @ assortative(3, 0.06, 0.002) @ true[-1].T
        G = drawn(chances * np.exp(0.7 * (office[:, None] == office)), rng)
        graphs[year] = with_attributes(G, rank=rank, office=office)
    pairs = {"office": nx_mmsb.same("office")}
    dynamic = nx_mmsb.fit_dynamic(
        graphs, 3, covariates=["rank"], pair_covariates=pairs, n_init=1, seed=0
    )
    true = np.vstack(true)
    order, posterior = order_like(true, stacked(dynamic)), dynamic.sample(150, chains=2, seed=0)
    for found in (dynamic, posterior):
        assert_allclose(found.coefficients["rank"][order], slopes, atol=0.4)
        assert found.pair_coefficients["office"] == pytest.approx(0.7, abs=0.08)
        assert found.persistence == pytest.approx(0.7, abs=0.08)
    assert_allclose(dynamic.coefficients["rank"], posterior.coefficients["rank"], atol=0.12)
    low, high = posterior.interval("persistence", 0.99)
    assert 0.55 < low < 0.7 < high < 0.85
    low, high = np.hstack([x.interval() for x in posterior.values()])[..., order]
    assert ((low - 1e-3 <= true) & (true <= high + 1e-3)).mean() > 0.88
    assert posterior.to_pandas().index.names == ["period", "node", "block"]
    assert len(nx_mmsb.draw_trajectories(dynamic, posterior=posterior, labels=[3, 4]).patches) >= 4


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_two_modes_with_unequal_numbers_of_blocks():
    rng, rates = np.random.default_rng(0), np.array([[0.3, 0.01, 0.2], [0.01, 0.3, 0.2]])
    people, events = [rng.integers(2, size=80)], np.arange(90) % 3
    while len(people) < 4:
        people.append(np.where(rng.random(80) < 0.8, people[-1], rng.integers(2, size=80)))
    tables = [rng.random((80, 90)) < rates[own][:, events] for own in people]
    dynamic = nx_mmsb.fit_dynamic(tables, (2, 3), bipartite=True, seed=0)
    true = np.eye(2)[np.concatenate(people)]
    for found in (dynamic, dynamic.sample(50, chains=1, seed=0)):
        m = np.vstack([x.memberships[:80] for x in found.values()])
        assert m[:, 2].max() < 1e-6
        assert (m[:, order_like(true, m[:, :2])] * true).sum(axis=1).mean() > 0.97


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_returned_ties(planted, tmp_path):
    rng, graphs = np.random.default_rng(0), [G.to_directed() for G in planted[0]]
    for G in graphs:  # Half of the tied pairs keep one direction only.
        pairs = [(p, q) for p, q in G.edges if p < q and rng.random() < 0.5]
        G.remove_edges_from(pair[:: rng.choice([-1, 1])] for pair in pairs)
    nx_mmsb.fit_dynamic(graphs, 3, reciprocity=True, n_init=1, seed=0).save(tmp_path / "all.npz")
    dynamic = nx_mmsb.load(tmp_path / "all.npz")
    assert dynamic.persistence == pytest.approx(KEPT, abs=0.05)
    assert_allclose(np.diag(dynamic[2].mutual_probabilities), 0.1, rtol=0.2)
    for found in (dynamic, dynamic.sample(50, chains=1, seed=0)):
        assert_allclose(np.diag(found[2].block_probabilities), 0.15, rtol=0.2)
    pairs = list(itertools.permutations(range(N), 2))
    assert dynamic.predict(pairs).mean() == pytest.approx(nx.density(graphs[0]), rel=0.2)


def test_blocks_that_pooling_blurs_are_not_lost_to_a_faint_pattern_that_stays():
    rng, office = np.random.default_rng(0), np.arange(150) % 3
    blocks = [rng.integers(3, size=150)]
    while len(blocks) < 12:
        blocks.append(np.where(rng.random(150) < 0.4, blocks[-1], rng.integers(3, size=150)))
    closeness, B = 1 + 3 * (office[:, None] == office), assortative(3, 0.08, 0.004)
    graphs = [drawn(B[own][:, own] * closeness, rng) for own in blocks]
    pooled = nx_mmsb.fit(graphs, 3, replicates=True, n_init=1, seed=0).memberships
    offices = np.eye(3)[office]
    assert (pooled[:, order_like(offices, pooled)] * offices).sum(axis=1).mean() > 0.8
    dynamic = nx_mmsb.fit_dynamic(graphs, 3, n_init=1, seed=0)
    true, m = np.eye(3)[np.concatenate(blocks)], stacked(dynamic)
    assert (m[:, order_like(true, m)] * true).sum(axis=1).mean() > 0.9
    assert dynamic.persistence == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize(("ties", "shape", "least"), [(1, 1000, 0.9), (20, 2, 0.93)])
def test_a_propensity_draws_on_the_other_periods_as_far_as_it_lasts(ties, shape, least):
    """Each node has a lasting θ, times one for each period, which has a Gamma of this shape."""
    rng = np.random.default_rng(0)
    theta = rng.gamma(2, 1 / 2, N) * rng.gamma(shape, 1 / shape, (20, N))
    counts = [rng.poisson(np.outer(x, x) * ties / N) * (1 - np.eye(N)) for x in theta]
    options = {"family": "poisson", "degree_correction": True, "seed": 0}
    found = [x.propensities[:, 0] for x in nx_mmsb.fit_dynamic(counts, 1, **options).values()]
    alone = np.corrcoef(np.sum(counts, axis=2).ravel(), theta.ravel())[0, 1]
    assert np.corrcoef(np.ravel(found), theta.ravel())[0, 1] > max(least, alone - 0.01)

"""Two-mode networks: planted truth, and pairs within a mode that must not exist."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from planted import order_like, snapshot

import nx_mmsb

B = 0.02 + 0.4 * np.array([[1, 0, 0], [0, 1, 1]]) * [1, 1, 0.4] + [[0, 0, 0.4], [0, 0, 0]]
ROWS, COLUMNS = 120, 180


@pytest.fixture(scope="module")
def planted():
    rng = np.random.default_rng(0)
    rows, columns = rng.dirichlet([0.1, 0.05], ROWS), rng.dirichlet([0.1] * 3, COLUMNS)
    M = rng.random((ROWS, COLUMNS)) < rows @ B @ columns.T
    return M, rows, columns, nx_mmsb.fit(M, (2, 3), bipartite=True, seed=0)


def orders(result, rows, columns):
    m = result.memberships
    return order_like(rows, m[:ROWS, :2]), order_like(columns, m[ROWS:])


@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_parameters_and_shapes(planted):
    _, rows, columns, result = planted
    first, second = orders(result, rows, columns)
    m = result.memberships
    assert (result.k, result.alpha.shape, result.alpha[0, 2], m[:ROWS, 2].max()) == (
        3,
        (2, 3),
        0,
        0,
    )
    assert_allclose(result.block_probabilities[np.ix_(first, second)], B, atol=0.03)
    assert np.abs(m[:ROWS, first] - rows).sum(axis=1).mean() / 2 < 0.05
    # Two blocks of rows cannot tell every mixture of three apart, so the sampler sets the standard.
    sampled = result.sample(200, chains=1, seed=0).memberships
    ours, its = (np.abs(x[ROWS:, second] - columns).sum() for x in (m, sampled))
    assert ours < 1.1 * its
    assert np.abs(np.log(result.alpha.sum(axis=1) / [0.15, 0.3])).max() < np.log(2)
    assert result.block_probabilities.argmax(axis=0)[:2].tolist() == [0, 1]
    assert "2 × 3 blocks, 120 × 180 nodes" in str(result)


def test_only_pairs_across_the_modes_exist(planted):
    M, _, _, result = planted
    m = result.memberships
    means = m[:ROWS, :2] @ result.block_probabilities @ m[ROWS:].T
    assert result.log_likelihood == pytest.approx(np.log(np.where(M, means, 1 - means)).sum())
    assert result.bic == pytest.approx(2 * result.log_likelihood - 11 * np.log(M.sum()))
    assert_allclose(result.predict([(3, ROWS + 5), (ROWS + 5, 3)]), means[3, 5])
    assert_allclose([x for *_, x in result.likely_links(10**6)], -np.sort(-means[~M]))
    assert_allclose(result.edge_roles(3, ROWS + 5), result.edge_roles(ROWS + 5, 3)[::-1])
    for G in (result.denoise(0), result.simulate(0)):
        assert not G.is_directed()
        assert all(G.nodes[u]["bipartite"] != G.nodes[v]["bipartite"] for u, v in G.edges)
    assert result.denoise(0).size() == M.size
    assert result.simulate(0).size() == pytest.approx(M.sum(), rel=0.04)
    assert nx.is_bipartite(result.block_graph())
    with pytest.raises(ValueError, match="0 and 1 are in one mode"):
        result.predict([(0, 1)])


def test_every_form_of_input_gives_one_fit(planted, tmp_path):
    M, options = planted[0], {"n_init": 1, "tol": 0.05, "seed": 0}
    result = nx_mmsb.fit(M, (2, 3), bipartite=True, **options)
    table = pd.DataFrame(M, [f"p{i}" for i in range(ROWS)], [f"e{i}" for i in range(COLUMNS)])
    G = nx.empty_graph(ROWS + COLUMNS)
    G.add_edges_from((np.argwhere(M) + np.array([0, ROWS])).tolist())
    backwards = nx.empty_graph(G, nx.DiGraph)
    backwards.add_edges_from((max(edge), min(edge)) for edge in G.edges)
    for data, bipartite in (
        (table, True),
        (G, range(ROWS)),
        (backwards, set(range(ROWS))),
        (nx.to_numpy_array(G), range(ROWS)),
    ):
        assert_allclose(
            nx_mmsb.fit(data, (2, 3), bipartite=bipartite, **options).gamma, result.gamma
        )
    result.save(tmp_path / "fit.npz")
    loaded = nx_mmsb.load(tmp_path / "fit.npz")
    assert (str(loaded), loaded.likely_links(5)) == (str(result), result.likely_links(5))
    again = nx_mmsb.fit(M, bipartite=True, init=result.to_pandas())
    assert np.abs(again.memberships - result.memberships).mean() < 0.01


def test_choosing_k(planted):
    chosen = nx_mmsb.select_k(planted[0], bipartite=True, seed=0, n_init=1)
    assert chosen.k == (2, 3) == max(chosen.scores, key=chosen.scores.get)
    assert chosen.k in chosen.plausible
    options = {"bipartite": True, "folds": 2, "n_init": 1, "seed": 0, "tol": 0.05}
    by_folds = nx_mmsb.select_k(planted[0], [1, (2, 3), (2, 2), (3, 4)], criterion="cv", **options)
    assert by_folds.scores[2, 3] > by_folds.scores[2, 2] > by_folds.scores[1, 1]


@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_intervals(planted, monkeypatch):
    monkeypatch.setattr("nx_mmsb._results.inference.marginals.DRAWS", 300)
    _, rows, columns, result = planted
    posterior, (first, second) = result.sample(200, chains=2, seed=0), orders(result, rows, columns)
    low, high = (
        end[np.ix_(first, second)] for end in posterior.interval("block_probabilities", 0.99)
    )
    assert ((low < B) & (high > B)).sum() >= 5
    by_node = np.array([result.credible_interval(p) for p in result.nodes]).swapaxes(0, 1)
    for (low, high), own, order, true in (
        (posterior.interval(), slice(ROWS, None), second, columns),
        (posterior.interval(), slice(ROWS), first, rows),
        (by_node, slice(ROWS), first, rows),
        (by_node, slice(ROWS, None), second, columns),
    ):
        assert high[:ROWS, 2].max() == 0
        assert (
            0.88
            < ((low[own, order] - 1e-3 <= true) & (true <= high[own, order] + 1e-3)).mean()
            < 0.99
        )
    assert posterior.predict([(ROWS, 0)]) == pytest.approx(result.predict([(0, ROWS)]), abs=0.03)
    assert [len(posterior.to_pandas(name)) for name in ("blocks", "alpha")] == [6, 6]


@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_covariates_priors_gaps_and_weights(planted, tmp_path):
    M, rows, columns, _ = planted
    rng = np.random.default_rng(1)
    near = rng.random(M.shape) < 0.3
    counts = rng.poisson(rows @ B @ columns.T * np.where(near, 3, 1))
    table = pd.DataFrame({"age": rows[:, 0] + rng.normal(0, 0.5, ROWS)})
    table = table.reindex(range(ROWS + COLUMNS)).assign(noise=rng.normal(size=ROWS + COLUMNS))
    known = {int(rows[:, 0].argmax()): 1, ROWS + int(columns[:, 0].argmax()): 2}
    options = {"covariates": table, "pair_covariates": {"near": near}, "prior": known}
    options |= {"family": "poisson", "missing": rng.random(M.shape) < 0.1, "n_init": 1}
    result = nx_mmsb.fit(counts, (2, 3), bipartite=True, seed=0, **options)
    assert list(result.coefficients) == ["age", "noise (first mode)", "noise (second mode)"]
    assert result.coefficients["age"][1] > 0.5
    assert result.coefficients["age"][2] == 0
    assert [order[0] for order in orders(result, rows, columns)] == [1, 2]
    low, high = result.sample(60, chains=1, seed=0).interval("pair_coefficients", 0.95)
    assert low["near"] - 0.03 < np.log(3) < high["near"] + 0.03
    result.save(tmp_path / "fit.npz")
    assert str(nx_mmsb.load(tmp_path / "fit.npz")) == str(result)


def test_newcomers_of_either_mode():
    G = nx.davis_southern_women_graph()
    result = nx_mmsb.fit(G, (2, 3), bipartite=G.graph["top"], seed=0, attach=False)
    G.add_edges_from(("Twin", event) for event in list(G["Evelyn Jefferson"]))
    G.add_edges_from(("E15", woman) for woman in list(G["E12"]))
    placed = result.transform(G)
    assert placed["Twin"][2] == 0
    assert_allclose(placed["Twin"], result.membership("Evelyn Jefferson"), atol=0.1)
    assert_allclose(placed["E15"], result.membership("E12"), atol=0.1)
    G.add_node("Nobody")
    with pytest.raises(ValueError, match="mode of the new node 'Nobody'"):
        result.transform(G)


def test_without_the_option_there_is_a_note():
    G = nx.davis_southern_women_graph()
    assert "bipartite=True" in str(nx_mmsb.fit(G, 2, seed=0))
    assert "bipartite" not in str(nx_mmsb.fit(G, 2, bipartite=False, seed=0))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda G: G.add_edge("E1", "E2"), {}, r"\('E1', 'E2'\) joins two nodes of one mode"),
        (lambda G: G.add_node("x"), {}, "1 nodes lack it, such as 'x'"),
        (lambda G: G.add_node("x", bipartite="woman"), {}, "must be 0 or 1"),
        (len, {"bipartite": ["nobody"]}, "not a known node"),
        (len, {"bipartite": []}, "every node in one mode"),
        (len, {"bipartite": None, "k": (2, 3)}, "is for two modes"),
        (len, {"k": (2, 15)}, "14 nodes of the second mode"),
        (len, {"blocks": "assortative"}, "always learned in full"),
        (len, {"method": "nested"}, "needs the sparse engine"),
    ],
)
def test_refusals(change, options, message):
    G = nx.davis_southern_women_graph()
    change(G)
    before = snapshot(G)
    with pytest.raises((ValueError, TypeError), match=message):
        nx_mmsb.fit(G, **{"k": 2, "bipartite": True} | options)
    assert snapshot(G) == before


def test_matrices_that_cannot_be_read():
    with pytest.raises(ValueError, match="labels of the two modes clash"):
        nx_mmsb.fit(pd.DataFrame(np.eye(3, 4), [1, 2, 3]), 2, bipartite=True)
    with pytest.raises(ValueError, match=r"must be square.*bipartite=True"):
        nx_mmsb.fit(np.eye(3, 4), 2)
    with pytest.raises(ValueError, match="in both directions"):
        nx_mmsb.fit(nx.davis_southern_women_graph().to_directed(), 2, bipartite=True)
    with pytest.raises(ValueError, match="New rows renumber"):
        nx_mmsb.fit(np.eye(3, 4), 1, bipartite=True).transform(np.eye(4))

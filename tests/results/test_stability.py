"""Other solutions: averaging the runs, `stability`, `aligned_to`, and chains that span them."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import order_like, planted

import nx_mmsb
from nx_mmsb._model import matching
from nx_mmsb._model.data.modes import modes_of
from nx_mmsb._results.stability import Stability


@pytest.fixture(scope="module")
def clique_and_ring():
    """The clique is one block. The other three can cut the ring anywhere."""
    G = nx.disjoint_union(nx.complete_graph(12), nx.circulant_graph(72, [1, 2, 3, 4, 5]))
    result = nx_mmsb.fit(G, 4, degree_correction=False, seed=0)
    return result, result.stability(12, seed=0)


def test_the_average_outvotes_a_run_that_split_one_block_and_fused_two():
    true = np.eye(3)[np.arange(12) // 4]
    stray = np.eye(3)[[0, 0, 1, 1] + [2] * 8]
    found = matching.average([true, true[:, ::-1], stray], np.ones(12), modes_of(None, 3))
    assert_allclose(found[:4], true[:4], atol=1e-6)
    assert (found.argmax(axis=1) == true.argmax(axis=1)).all()


def test_what_is_firm_and_what_is_not(clique_and_ring):
    result, stability = clique_and_ring
    clique = result.memberships[0].argmax()
    assert stability.blocks[clique] == 1
    assert (stability.nodes[:12] == 1).all()
    assert np.delete(stability.blocks, clique).max() < 0.9
    assert stability.nodes[12:].mean() < 0.9
    assert "other runs disagree" in " ".join(str(result).split())
    assert "Other runs disagree" in str(stability)
    blocks = stability.to_pandas("blocks")
    assert blocks["firm"].tolist() == [g == clique for g in range(4)]
    assert clique not in blocks["trades_with"].tolist()
    assert stability.to_pandas()["stability"].tolist() == stability.nodes.tolist()


def test_the_measures_by_hand():
    result = nx_mmsb.fit(nx.ring_of_cliques(2, 10), 2, alpha=1e-4, seed=0)
    tops = np.tile(result.memberships.argmax(axis=1), (2, 1))
    tops[0, np.flatnonzero(tops[0] == 0)[:4]] = 1
    stability = Stability(result._fitted, tops)
    assert sorted(stability.nodes) == [0.5] * 4 + [1] * 16
    assert_allclose(stability.blocks, [2 * 8 / (10 + 8), 2 * 10 / (10 + 12)], atol=1e-3)


def test_the_picture_shows_the_blocks_stability(clique_and_ring):
    ax = nx_mmsb.draw_stability(clique_and_ring[1], plt.subplots()[1])
    solid = [bars[0].get_width() for bars in ax.containers]
    assert_allclose(solid, np.sort(clique_and_ring[1].blocks)[::-1])
    with pytest.raises(TypeError, match=r"result.stability\(\)"):
        nx_mmsb.draw_stability(clique_and_ring[0])


def test_chains_span_the_solutions_and_more_draws_are_not_advised(clique_and_ring, monkeypatch):
    monkeypatch.setattr("nx_mmsb._fitting.sampling.AFFORDABLE", 4)  # A shorter second run.
    result = clique_and_ring[0]
    with pytest.warns(nx_mmsb.ConvergenceWarning, match="different solutions") as caught:
        posterior = result.sample(seed=0)
    assert "draws=" not in str(caught[0].message)
    assert f"R-hat {posterior.r_hat:.2f}" in str(caught[0].message)
    sure = posterior.interval()[0].max(axis=1) > 0.5
    assert sure[:12].all()
    assert sure[12:].mean() < 0.7


@pytest.mark.parametrize("kind", ["relations", "covariates", "two modes", "bursts", "nested"])
def test_a_loaded_fit_of_clear_blocks_is_firm(kind, tmp_path):
    G = planted(60, 2, within=0.6, alpha=0.01)
    nx.set_node_attributes(G, {p: p % 3 for p in G}, "x")
    A = nx.to_numpy_array(G)
    data, options = {
        "relations": ([G, G.to_undirected()], {}),
        "covariates": (G, {"covariates": ["x"], "pair_covariates": {"x": nx_mmsb.same("x")}}),
        "two modes": (A[:25], {"bipartite": True}),
        "bursts": (
            A * np.random.default_rng(0).geometric(0.3, A.shape),
            {"family": "negative_binomial"},
        ),
        "nested": (G, {"method": "nested"}),
    }[kind]
    result = nx_mmsb.fit(data, 2, n_init=1, seed=0, **options)
    result.save(tmp_path / "fit.npz")
    loaded = nx_mmsb.load(tmp_path / "fit.npz")
    stability = loaded.stability(3, seed=0)
    assert stability.blocks.shape == result.alpha.shape
    assert stability.blocks.min() > 0.95
    assert "same blocks" in str(stability)
    assert (stability.nodes == result.stability(3, seed=0, n_jobs=1).nodes).all()
    assert loaded.log_evidence == result.log_evidence
    assert (result.log_evidence is None) == (kind == "nested")
    nx_mmsb.draw_stability(stability)


def test_aligning_changes_the_order_and_the_names_and_no_prediction(monks):
    nx.set_node_attributes(monks, {name: len(name) for name in monks}, "length")
    known = nx_mmsb.fit(monks, 3, prior={"Basil": 0, "Peter": 1}, covariates=["length"], seed=0)
    other = nx_mmsb.fit(monks.subgraph(list(monks)[1:]), 3, seed=0).with_names(["a", "b", "c"])
    aligned, pairs = known.aligned_to(other), list(monks.edges)
    rows = [known.nodes.index(node) for node in other.nodes]
    order = order_like(other.memberships, known.memberships[rows])
    assert order.tolist() != [0, 1, 2]
    assert_allclose(aligned.memberships, known.memberships[:, order])
    assert_allclose(aligned.coefficients["length"], known.coefficients["length"][order])
    assert_allclose(aligned.predict(pairs), known.predict(pairs))
    assert dict(aligned.prior_shifts()) == pytest.approx(dict(known.prior_shifts()))
    assert list(aligned.to_pandas().columns[:3]) == ["a", "b", "c"]


def test_what_cannot_be_compared_is_named(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    with pytest.raises(ValueError, match="one k"):
        result.aligned_to(nx_mmsb.fit(monks, 2, n_init=1, seed=0))
    with pytest.raises(ValueError, match="same labels"):
        result.aligned_to(nx_mmsb.fit(planted(30), 3, n_init=1, seed=0))
    with pytest.raises(TypeError, match="what fit returns"):
        result.aligned_to(monks)
    with pytest.raises(ValueError, match="runs"):
        result.stability(0)
    with pytest.raises(ValueError, match="Ask the whole fit"):
        nx_mmsb.fit_dynamic([monks, monks], 3, n_init=1, seed=0)[0].stability()


def test_a_small_graph_is_as_mixed_as_its_posterior(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    posterior = result.sample(chains=2, seed=0)
    assert posterior.r_hat < 1.05
    assert np.abs(result.memberships - posterior.memberships).sum(axis=1).mean() / 2 < 0.03
    assert result.alpha.sum() == pytest.approx(posterior.alpha.sum(), rel=0.4)


@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_noise_is_not_reassured():
    noise = nx_mmsb.fit(nx.gnp_random_graph(100, 0.1, seed=0), 2, seed=0).stability(9, seed=0)
    assert "finds the same blocks" not in str(noise)
    assert noise.blocks.max() < 0.9


def test_a_node_without_ties_is_not_firm():
    G = nx.planted_partition_graph(2, 30, 0.4, 0.02, seed=0)
    G.add_nodes_from(range(60, 130))
    found = nx_mmsb.fit(G, 2, seed=0).stability(6, seed=0)
    assert (found.nodes == (np.arange(130) < 60)).all()
    assert "finds the same blocks" in str(found)

"""Regions, intervals and the check of fit: the numbers that they draw."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import planted

import nx_mmsb
from nx_mmsb._drawing.canvas import regions
from nx_mmsb._results.evaluation import goodness

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")


def test_an_outline_holds_nine_draws_in_ten():
    from matplotlib.path import Path

    first, fresh = np.random.default_rng(0).dirichlet([0.5, 3, 1], (2, 4000))[..., :2]
    assert Path(regions.outline(first)).contains_points(fresh).mean() == pytest.approx(
        0.9, abs=0.02
    )


@pytest.mark.parametrize("k", [2, 3, 5])
def test_the_simplex_outlines_the_least_certain_nodes(k):
    result = nx_mmsb.fit(planted(60, k, 0.7), k, n_init=1, seed=0)
    plain, ax = (
        nx_mmsb.draw_simplex(result, posterior=x) for x in (None, result.sample(50, seed=0))
    )
    assert len([*ax.patches, *ax.lines]) == len([*plain.patches, *plain.lines]) + 40
    assert any(
        "90% of the posterior of the 40 least certain" in " ".join(t.get_text().split())
        for t in ax.texts
    )


def test_each_cell_shows_its_interval(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    posterior = result.sample(50, seed=0)
    low, high = (end[2, 1] for end in posterior.interval("block_probabilities"))
    texts = {
        t.get_text(): t.get_position()
        for t in nx_mmsb.draw_blocks(result, posterior=posterior).texts
    }
    assert_allclose(texts[f"{low:.3f} to {high:.3f}"], (1, 2), atol=0.1)
    with pytest.raises(ValueError, match="another fit"):
        nx_mmsb.draw_blocks(nx_mmsb.fit(monks, 2, seed=0), posterior=posterior)
    with pytest.raises(TypeError, match=r"result\.sample"):
        nx_mmsb.draw_simplex(result, posterior=result)


def checks(G, k, **options):
    fitted = nx_mmsb.fit(G, k, n_init=1, seed=0, **options)._fitted
    return {
        c.name: c.shares for c in goodness.checks_of(fitted, None, 30, np.random.default_rng(0))
    }


def test_the_observed_statistics_are_networkxs(monks):
    monks.add_edge("Novice", "Peter")
    found, either = checks(monks, 3), monks.to_undirected()
    paths = dict(nx.all_pairs_shortest_path_length(monks))
    for name, values in {
        "Out-degree": [degree for _, degree in monks.out_degree],
        "In-degree": [degree for _, degree in monks.in_degree],
        "Shared partners": [len(set(either[u]) & set(either[v])) for u, v in monks.edges],
        "Distance": [paths[u].get(v, 0) for u in monks for v in monks if u != v],
    }.items():
        shares = {value: count / len(values) for value, count in Counter(values).items()}
        assert {v: x for v, x in enumerate(found[name][0]) if x} == pytest.approx(shares)
    assert found["Returned"][0, 1] == pytest.approx(nx.reciprocity(monks))


def test_the_check_passes_the_model_itself_and_catches_returned_ties():
    G = planted(120, within=0.3)
    for graph, misses in ((G, False), (G.to_undirected().to_directed(), True)):
        observed, *simulated = checks(graph, 3)["Returned"][:, 1]
        assert (not min(simulated) <= observed <= max(simulated)) is misses


def test_unobserved_pairs_are_not_simulated():
    G = planted(80, 2, directed=False)
    degrees = checks(G, 2, missing=[(p, q) for p in range(20) for q in range(80)])["Degree"]
    assert_allclose(degrees[:, 0], 0.25)


def test_samples_stand_in_on_a_large_network(monkeypatch):
    G = planted(400, within=0.1, between=0.01, directed=False)
    whole = checks(G, 3)
    monkeypatch.setattr(goodness, "MOST_NEIGHBOURS", G.size() * 10)
    monkeypatch.setattr(goodness, "MOST_CROSSED", G.size() * 60)
    for name in ("Shared partners", "Distance"):
        differences = checks(G, 3)[name][0, :4] - whole[name][0, :4]
        assert 0 < np.abs(differences).max() < 0.05


def test_the_picture_has_a_panel_for_each_statistic(monks):
    axes = nx_mmsb.draw_goodness_of_fit(nx_mmsb.fit(monks, 3, seed=0), simulations=5, seed=0)
    assert len(axes) == 5
    assert axes[-1].lines[0].get_ydata() == pytest.approx([nx.reciprocity(monks)])

    hubs = nx_mmsb.fit(nx.barabasi_albert_graph(600, 3, seed=0), 1, seed=0)
    axes = nx_mmsb.draw_goodness_of_fit(hubs, simulations=2, seed=0)
    assert [ax.get_xlabel().split()[0] for ax in axes] == ["Degree", "Shared", "Distance"]
    assert len(axes[0].lines[0].get_ydata()) < 20
    assert axes[0].lines[0].get_ydata().sum() == pytest.approx(1)

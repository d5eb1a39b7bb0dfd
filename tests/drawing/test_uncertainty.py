"""Regions, intervals and the check of fit: the numbers that they draw."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import planted

import nx_mmsb
from nx_mmsb._drawing import simplex_panel
from nx_mmsb._results import evaluation

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")


def test_an_outline_holds_nine_draws_in_ten():
    from matplotlib.path import Path

    first, fresh = np.random.default_rng(0).dirichlet([0.5, 3, 1], (2, 4000))[..., :2]
    assert Path(simplex_panel.outline(first)).contains_points(fresh).mean() == pytest.approx(
        0.9, abs=0.02
    )


@pytest.mark.parametrize("k", [2, 3, 5])
def test_the_simplex_outlines_the_least_certain_nodes(k):
    result = nx_mmsb.fit(planted(60, k, 0.7), k, n_init=1, seed=0)
    ax = nx_mmsb.draw_simplex(result, posterior=result.sample(50, seed=0))
    drawn = ax.lines if k == 2 else ax.patches
    assert sum(x.get_zorder() == 2 and (k > 2 or x.get_alpha() == 0.6) for x in drawn) == 40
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
    return nx_mmsb.fit(G, k, n_init=1, seed=0, **options).goodness_of_fit(30, seed=0)


def test_the_observed_statistics_are_networkxs(monks):
    monks.add_edge("Novice", "Peter")
    found, either = checks(monks, 3)["observed"], monks.to_undirected()
    paths = dict(nx.all_pairs_shortest_path_length(monks))
    for name, values in {
        "Out-degree": [degree for _, degree in monks.out_degree],
        "In-degree": [degree for _, degree in monks.in_degree],
        "Shared partners": [len(set(either[u]) & set(either[v])) for u, v in monks.edges],
        "Distance": [paths[u].get(v, "no path") for u in monks for v in monks if u != v],
    }.items():
        shares = {value: count / len(values) for value, count in Counter(values).items()}
        assert {v: x for v, x in found[name].items() if x} == pytest.approx(shares)
    assert found["Returned"]["both ways"] == pytest.approx(nx.reciprocity(monks))
    assert found["Triads"].to_dict() == nx.triadic_census(monks)


@pytest.mark.parametrize("density", [0, 0.05, 0.5, 1])
def test_the_triad_census_is_networkxs(density):
    G = nx.gnp_random_graph(25, density, seed=0, directed=True)
    found = evaluation.census(np.array(G.edges, int).reshape(-1, 2).T, np.arange(30) < 25)
    assert dict(zip(evaluation.NAMES, found, strict=True)) == nx.triadic_census(G)


def test_the_check_passes_the_model_itself_and_catches_returned_ties():
    G = planted(120, within=0.3)
    returned = nx.DiGraph([*G.edges, *((v, u) for u, v in G.edges if (u + v) % 2)])
    for graph, reciprocity, misses in (
        (G, False, False),
        (returned, False, True),
        (returned, True, False),
    ):
        row = checks(graph, 3, reciprocity=reciprocity).loc["Returned"].iloc[0]
        assert (row["p"] == pytest.approx(2 / 31)) == misses  # Beyond all 30 simulations.
        assert row["low"] < row["high"] < (row["observed"] if misses else 1)


def test_unobserved_pairs_are_not_simulated():
    G = planted(80, 2, directed=False)
    degrees = checks(G, 2, missing=[(p, q) for p in range(20) for q in range(80)]).loc["Degree"]
    assert_allclose(degrees.iloc[0], [0.25, 0.25, 0.25, 1])


def test_samples_stand_in_on_a_large_network(monkeypatch):
    G = planted(400, within=0.1, between=0.01, directed=False)
    whole = checks(G, 3)["observed"]
    for name, crossed in (("Shared partners", 10), ("Distance", 60)):
        monkeypatch.setattr(evaluation, "MOST_CROSSED", G.size() * crossed)
        sampled = checks(G, 3)["observed"]
        assert 0 < (sampled[name] - whole[name]).abs().max() < 0.05


def test_the_picture_has_a_panel_for_each_statistic(monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    axes = nx_mmsb.draw_goodness_of_fit(result, simulations=5, seed=0)
    tables = result.goodness_of_fit(5, seed=0).groupby("statistic", sort=False)
    for ax, (name, table) in zip(axes, tables, strict=True):
        assert ax.get_xlabel() == name
        assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines]), table["observed"])
        central = [(bar.get_y(), bar.get_y() + bar.get_height()) for bar in ax.containers[1]]
        assert_allclose(central, table[["low", "high"]], atol=1e-12)

    hubs = nx_mmsb.fit(nx.barabasi_albert_graph(600, 3, seed=0), 1, seed=0)
    axes = nx_mmsb.draw_goodness_of_fit(hubs, simulations=2, seed=0)
    assert [ax.get_xlabel().split()[0] for ax in axes] == ["Degree", "Shared", "Distance"]
    assert len(axes[0].lines[0].get_ydata()) < 20
    assert axes[0].lines[0].get_ydata().sum() == pytest.approx(1)

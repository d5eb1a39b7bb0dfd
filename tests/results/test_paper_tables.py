"""The expected densities, the regression table, each mode's names, and advice on returned ties."""

from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from planted import complete_weighted, drawn, planted, with_attributes

import nx_mmsb

pytestmark = pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")


def with_hubs(directed=True, n=60):
    """Two groups with unequal nodes, so that some pairs reach the ceiling."""
    rng, group = np.random.default_rng(0), np.arange(n) % 2
    theta = np.where(np.arange(n) < 8, 4, 0.7)
    chances = np.outer(theta, theta) * np.where(np.equal.outer(group, group), 0.3, 0.04)
    return with_attributes(drawn(chances, rng, directed), office=rng.integers(0, 3, n))


def mostly_returned(G):
    return nx.compose(G, nx.DiGraph((v, u) for u, v in G.edges if (u + v) % 3))


def said(result):
    return " ".join(str(result).split())


GAPS = [(0, 2), (2, 0), (1, 3), (10, 11), (20, 5)]
TERMS = {"office": nx_mmsb.same("office"), "other": nx.gnp_random_graph(60, 0.1, 0, True)}
NOISE = np.random.default_rng(0).normal
SIGNED = complete_weighted(lambda same: NOISE(same - 0.5), 24, 2)[0]


@pytest.mark.parametrize(
    ("G", "options"),
    [
        (with_hubs(), {"degree_correction": False}),
        (with_hubs(False), {"degree_correction": True, "missing": GAPS}),
        (with_hubs(), {"degree_correction": True, "pair_covariates": TERMS, "missing": GAPS}),
        (
            mostly_returned(with_hubs()),
            {"reciprocity": True, "degree_correction": False, "missing": GAPS},
        ),
        (
            mostly_returned(with_hubs()),
            {"reciprocity": True, "pair_covariates": TERMS, "missing": GAPS},
        ),
        (nx.les_miserables_graph(), {"weight": "weight", "family": "poisson"}),
        (SIGNED, {"weight": "w", "family": "normal", "method": "sparse"}),
        (nx.davis_southern_women_graph(), {"bipartite": True, "degree_correction": True}),
    ],
)
def test_expected_is_the_mean_over_the_observed_pairs(G, options):
    result = nx_mmsb.fit(G, 2, n_init=1, seed=0, attach=False, **options)
    table, blocks = result.to_pandas("blocks"), result.communities()
    gaps = options.get("missing", [])
    unseen = {*gaps, *(pair[::-1] for pair in gaps if not G.is_directed())}
    modes = dict(G.nodes(data="bipartite"))
    for g, h in np.ndindex(2, 2):
        pairs = [
            (u, v)
            for u, v in product(blocks[g], blocks[h])
            if u != v and (u, v) not in unseen and (modes[u], modes[v]) in ((0, 1), (None, None))
        ]
        mean = result.expected_values(pairs).mean()
        assert table.loc[(g, h), "expected"] == pytest.approx(mean, rel=1e-5)
        assert f"{mean:.3f}" in result._repr_html_() or mean >= 1  # Counts have fewer decimals.


@pytest.mark.parametrize("reciprocity", [False, True])
def test_effects_are_against_a_reference_level(reciprocity):
    G = with_hubs()
    nodes = pd.DataFrame({"age": np.arange(60.0) % 7, "job": list("abbbc") * 12})
    nodes["rank"] = pd.Categorical(["low", "high", "high"] * 20, ["low", "high"])
    result = nx_mmsb.fit(
        G,
        2,
        covariates=nodes,
        pair_covariates={"office": TERMS["office"]},
        reciprocity=reciprocity,
        n_init=1,
        seed=0,
    )
    table, beta = result.to_pandas("effects")["estimate"], result.coefficients
    rows = ["age", "job=a", "job=c", "rank=high", "office", *["office (mutual)"] * reciprocity]
    assert table.index.unique("covariate").tolist() == rows
    assert_allclose(table["job=c"], beta["job=c"] - beta["job=b"])
    assert_allclose(table["rank=high"], beta["rank=high"] - beta["rank=low"])
    assert table[rows[-1]]["ties"] == result.pair_coefficients[rows[-1]]
    assert "job=c (vs b)" in str(result)

    posterior = result.sample(100, seed=0)
    draws = posterior.to_arviz().posterior["coefficients"].sel(block=1)
    draws = (draws.sel(covariate="job=c") - draws.sel(covariate="job=b")).to_numpy()
    row = posterior.to_pandas("effects", level=0.8).loc["job=c"].loc["block 1"]
    assert_allclose(row[["estimate", "sd"]], [draws.mean(), draws.std(ddof=1)], rtol=1e-4)
    assert np.mean((row["low"] < draws) & (draws < row["high"])) == pytest.approx(0.8, abs=0.01)
    assert posterior.to_pandas("effects").index.equals(table.index)


def test_a_block_is_not_named_after_a_label_that_it_hardly_holds():
    result = nx_mmsb.fit(nx.ring_of_cliques(3, 10), 3, seed=0)
    labels = dict.fromkeys(range(20), "Left") | dict.fromkeys(range(20, 30), "Right")
    names = result.match_labels(labels | {0: "Independent"})
    assert sorted(names.values()) == ["Left", "Left", "Right"]
    assert len(set(result.with_names(names).to_pandas().columns[:3])) == 3
    assert list(result.match_labels({25: "Right"}).values()) == ["Right"]
    with pytest.raises(ValueError, match="leave mode= out"):
        result.match_labels(labels, mode=0)


def test_each_mode_has_its_own_names(tmp_path):
    group = np.arange(20) // 10, np.arange(30) // 10
    ties = np.array([[1, 0, 1], [0, 1, 1]])[np.ix_(*group)]
    plain = nx_mmsb.fit(ties, (2, 3), bipartite=True, seed=0)
    labels = dict(
        enumerate([*np.array(["R", "D"])[group[0]], *np.array(["r", "d", "all"])[group[1]]])
    )
    names = [plain.match_labels(labels, mode=mode) for mode in (0, 1)]
    plain.with_names(names).save(tmp_path / "fit.npz")
    result = nx_mmsb.load(tmp_path / "fit.npz")
    assert result.to_pandas()["block"].to_dict() == labels
    assert result.to_pandas("blocks")["observed"].to_dict() == {
        (a, b): float(b in (a.lower(), "all")) for a in "RD" for b in ("r", "d", "all")
    }
    assert {*dict(result.block_graph().nodes(data="label")).values()} == {*labels.values()}
    assert result.compare(labels).score == pytest.approx(1)
    means = result.sample(20, seed=0).to_pandas()["mean"]
    assert (list(means[0].index), means[0].idxmax(), len(means[49])) == (
        [*names[0].values()],
        "R",
        3,
    )
    with pytest.raises(ValueError, match="second mode must have 3 names"):
        plain.with_names((["R", "D"], ["r", "d"]))


def test_the_advice_on_returned_ties_works():
    G = mostly_returned(planted(100, within=0.2))
    assert f"{nx.reciprocity(G):.0%} of the ties are returned" in said(
        nx_mmsb.fit(G, 3, n_init=1, seed=0)
    )
    assert "pass reciprocity=True, without rho=." in said(
        nx_mmsb.fit(G, 3, rho=0.1, n_init=1, seed=0)
    )
    result = nx_mmsb.fit(G, 3, reciprocity=True, n_init=1, seed=0)
    assert "reciprocity=True" not in said(result)
    assert f"{result.mutual_probabilities[0, 0]:.3f}" in said(result)
    expects = float(said(result).split("the fit expects ")[1].split("%")[0]) / 100
    assert expects == pytest.approx(nx.reciprocity(G), abs=0.03)
    assert "to_undirected" in said(
        nx_mmsb.fit(G.to_undirected().to_directed(), 3, n_init=1, seed=0)
    )


@pytest.mark.parametrize(
    ("n", "within", "alpha"), [(20, 0.8, 0.05), (100, 0.9, 0.5), (300, 0.05, 0.1)]
)
def test_the_models_own_graphs_get_no_such_advice(n, within, alpha):
    G = planted(n, within=within, between=within / 20, alpha=alpha)
    assert "returned" not in said(nx_mmsb.fit(G, 3, n_init=1, seed=0))

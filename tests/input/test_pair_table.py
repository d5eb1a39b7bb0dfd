"""A table of pairs gives the fit that its graphs and matrices would, and predicts row by row."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import nx_mmsb
from nx_mmsb import PairTable

N = 40
OPTIONS = {"covariates": ["size"], "pair_covariates": ["km"], "seed": 0, "n_init": 1}


def panel(years, seed=0):
    """Four pairs in five are observed. Distance is far from 0, and size decides the side."""
    rng, rows, nodes = np.random.default_rng(seed), [], []
    for year in years:
        nodes += [(f"s{p}", year, p % 2 + rng.normal()) for p in range(N)]
        for p, q in np.argwhere(np.triu(rng.random((N, N)) < 0.8, 1)):
            km = 8 + rng.random()
            chance = (0.6 if p % 2 == q % 2 else 0.1) * np.exp(8 - km)
            rows.append((f"s{p}", f"s{q}", year, int(rng.random() < chance), km))
    pairs = pd.DataFrame(rows, columns=["source", "target", "year", "war", "km"])
    return pairs, pd.DataFrame(nodes, columns=["node", "year", "size"])


def test_one_period_is_the_graph_with_its_missing_pairs():
    pairs, nodes = panel([2000])
    nodes = nodes.drop(columns="year")
    result = nx_mmsb.fit(PairTable(pairs, tie="war", directed=False, nodes=nodes), 2, **OPTIONS)
    G = nx.empty_graph(result.nodes)
    G.add_edges_from(pairs[pairs.war == 1][["source", "target"]].to_numpy().tolist())
    seen = nx.from_pandas_edgelist(pairs, edge_attr="km")
    by_hand = {"covariates": nodes, "missing": nx.complement(seen)}
    by_hand["pair_covariates"] = {"km": nx.to_pandas_adjacency(seen, weight="km", nonedge=np.nan)}
    same = nx_mmsb.fit(G, 2, **OPTIONS | by_hand)
    assert_allclose(result.memberships, same.memberships, atol=1e-4)
    assert result.pair_coefficients == pytest.approx(same.pair_coefficients, abs=1e-4)

    turned = pairs.rename(columns={"source": "target", "target": "source"})
    both = pl.DataFrame(pd.concat([pairs, turned]).to_dict("list"))
    others = pl.DataFrame({"node": [*nodes.node, "x", "x"], "size": [*nodes["size"], 1, 2]})
    again = nx_mmsb.fit(PairTable(both, tie="war", directed=False, nodes=others), 2, **OPTIONS)
    assert again.pair_coefficients == pytest.approx(same.pair_coefficients, abs=1e-3)

    rows = pairs.sample(50, random_state=0)
    plain = result.predict(rows[["source", "target"]])
    assert_allclose(result.predict(PairTable(rows)), plain)
    nearer = result.predict(PairTable(rows.assign(km=rows.km + 1)))
    assert_allclose(nearer, plain * np.exp(result.pair_coefficients["km"]))


def test_a_forecast_has_its_rows_covariates_its_horizon_and_new_nodes(tmp_path):
    pairs, nodes = panel([2000, 2002, 2004, 2010])
    columns = {"time": "year", "directed": False, "nodes": nodes}
    table = PairTable(pairs[pairs.year < 2010], tie="war", **columns)
    nx_mmsb.fit_dynamic(table, 2, persistence=0.8, **OPTIONS).save(tmp_path / "fit.npz")
    dynamic = nx_mmsb.load(tmp_path / "fit.npz")
    rows = pairs.sample(frac=1, random_state=0)
    found = pd.Series(dynamic.predict(PairTable(rows.drop(columns="war"), **columns)), rows.index)
    own = rows[rows.year == 2002]
    assert_allclose(found[own.index], dynamic[2002].predict(own[["source", "target"]]))
    assert found[rows.year == 2010].sum() == pytest.approx(rows.war[rows.year == 2010].sum(), 0.2)

    last, size = dynamic[2004], nodes.set_index(["node", "year"])["size"]
    mean, slopes = size.drop(2010, level="year").mean(), dynamic.coefficients["size"]
    kept = 0.8**3  # 2010 is three usual gaps ahead.
    prior = {
        x: softmax(np.log(last.alpha) + (x - mean) * slopes) for x in (size["s0", 2010], 2, -2)
    }
    m = kept * last.membership("s0") + (1 - kept) * prior[size["s0", 2010]]
    future = pd.DataFrame({"source": "s0", "target": ["big", "small"], "year": 2010, "km": 8.5})
    more = pd.DataFrame({"node": future.target, "year": 2010, "size": [2, -2]})
    big, small = dynamic.predict(PairTable(future, **columns | {"nodes": pd.concat([nodes, more])}))
    rates = m @ last.block_probabilities
    assert big / small == pytest.approx((rates @ prior[2]) / (rates @ prior[-2]))

    last_seen = rows[rows.year == 2004].assign(year=2010)
    frozen = dynamic.predict(PairTable(last_seen, time="year"))
    assert_allclose(frozen, dynamic.predict(last_seen[["source", "target"]], ahead=3))
    with pytest.raises(ValueError, match="2003 was not fitted"):
        dynamic.predict(PairTable(future.assign(year=2003), time="year"))
    with pytest.raises(ValueError, match=r"'km'.*needs that column"):
        dynamic.predict(PairTable(future.drop(columns="km"), time="year"))


def test_two_modes_counts_and_blank_cells():
    rng = np.random.default_rng(0)
    rows = [(f"p{p}", e, rng.poisson(3 * (p % 2 == e % 2))) for p in range(12) for e in range(8)]
    pairs = pd.DataFrame(rows[1:], columns=["who", "what", "times"]).astype({"times": "Int64"})
    pairs.loc[3, "times"] = None
    table = PairTable(pairs, "who", "what", tie="times")
    result = nx_mmsb.fit(table, 2, bipartite=True, family="poisson", seed=0)
    blocks = result.to_pandas("blocks")
    assert (blocks.pairs.sum(), blocks.ties.sum()) == (12 * 8 - 2, pairs.times.sum())
    assert result.compare({f"p{p}": p % 2 for p in range(12)}).score == pytest.approx(1)
    new = pd.DataFrame({"source": ["p0", "anybody"], "target": [99, 0]})
    assert 0.2 < result.predict(PairTable(new)).min() < 0.95


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: pd.concat([x, x[x.war == 1][:1]]), {}, "is repeated, in the rows"),
        (lambda x: x.assign(war="no"), {}, "only numbers.*'war' has 'no'"),
        (lambda x: x.assign(source=x.source.where(x.index != 7)), {}, "'source' is blank in row 7"),
        (lambda x: x, {"tie": "wars"}, "Did you mean 'war'"),
        (lambda x: x, {"tie": None}, "needs tie="),
        (lambda x: x.assign(year=x.index % 2), {"time": "year"}, "Use fit_dynamic"),
        (lambda x: x, {"nodes": pd.DataFrame({"node": ["s1"] * 2, "a": 1})}, "'s1' twice"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nx_mmsb.fit(PairTable(change(panel([0])[0]), **{"tie": "war"} | options), 2)


def test_two_directions_that_disagree_and_a_list_of_ties_are_named():
    pairs = pd.DataFrame({"source": [1, 2, 1], "target": [2, 1, 3], "war": [1, 0, 1]})
    with pytest.raises(ValueError, match=r"\(2, 1\) is repeated, in the rows 0 and 1.*1 and 0"):
        nx_mmsb.fit(PairTable(pairs, tie="war", directed=False), 1)
    ties = nx.to_pandas_edgelist(nx.karate_club_graph()).assign(war=1)
    with pytest.warns(nx_mmsb.InputWarning, match="pass a graph"):
        nx_mmsb.fit(PairTable(ties, tie="war"), 1)

"""Ordinary input that could give a wrong answer in silence, and that each remedy works."""

import datetime as dt
import io
import random
from zoneinfo import ZoneInfo

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import nx_mmsb
from nx_mmsb import InputWarning
from nx_mmsb._input.time.periods import in_order, read_periods

G = nx.planted_partition_graph(2, 12, 0.6, 0.05, seed=0)
AGES = np.arange(24) % 12 + 30.0


def fit(G, k=2, **options):
    return nx_mmsb.fit(G, k, **{"seed": 0, "n_init": 1, "attach": False} | options)


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        (100, "100", "in type"),
        (100.0, "100", "in type"),
        ("Ann", "ann", "in case"),
        (2**60 + 1, float(2**60), "rounding to a float"),
    ],
)
def test_twins_are_named_across_periods_and_tables(one, other, message):
    first, second = (nx.relabel_nodes(G, {0: label}) for label in (one, other))
    with pytest.warns(InputWarning, match=message):
        nx_mmsb.fit_dynamic([first, second], 2, n_init=1, seed=0)
    table = pd.DataFrame({"node": pd.Series([other, *range(1, 24)], dtype=object), "age": AGES})
    with pytest.raises((InputWarning, ValueError), match=message):
        fit(first, covariates=table)


def test_labels_that_really_differ_and_long_ids_are_left_alone():
    ids = [2**60 + i for i in range(22)] + ["007", "7"]
    fit(nx.relabel_nodes(G, dict(enumerate(ids))))
    H = nx.relabel_nodes(G, {p: 2**70 + p for p in G})
    table = pl.DataFrame({"node": pl.Series([*H, None], dtype=pl.Int128), "age": [*AGES, None]})
    found = fit(H, covariates=table.lazy()).coefficients
    assert_allclose(found["age"], fit(G, covariates=AGES).coefficients[0])


def test_rows_that_say_no_tie():
    H = nx.Graph((u, v, {"label": int(G.has_edge(u, v))}) for u, v in nx.complete_graph(24).edges)
    H.remove_edge(0, 23)
    with pytest.warns(InputWarning, match="weight='label'"):
        fit(H)
    assert_allclose(fit(H, weight="label").memberships, fit(G).memberships)


def test_half_a_matrix():
    A, D = nx.to_numpy_array(G), np.triu(np.random.default_rng(0).random((24, 24)), 1)
    with pytest.warns(InputWarning, match=r"A \+ A.T"):
        fit(np.tril(A))
    with pytest.raises(ValueError, match=r"pass D \+ D.T"):
        fit(G, pair_covariates={"d": D})
    with pytest.warns(InputWarning, match=r"pass D \+ D.T"):
        fit(G.to_directed(), pair_covariates={"d": D})
    fit(G, pair_covariates={"d": D + D.T})
    with pytest.warns(InputWarning, match="different sizes, 20 to 24"):
        fit([A, A[4:, 4:]])


def test_two_modes_that_are_both_numbered():
    A = nx.to_numpy_array(G)[:, :20]
    assert_allclose(*(fit(x, bipartite=True).memberships for x in (A, pd.DataFrame(A))))
    with pytest.raises(ValueError, match="rename one"):
        fit(nx.Graph(np.argwhere(A).tolist()), bipartite=range(12))


def test_codes_masks_and_defaults():
    coded, gaps = np.where(np.arange(24) % 8, AGES, 999), np.where(np.arange(24) % 8, AGES, np.nan)
    with pytest.warns(InputWarning, match="has 999, far from its other values, 30 to 41"):
        fit(G, covariates=coded)
    masked, plain = (fit(G, covariates=x) for x in (np.ma.masked_equal(coded, 999), gaps))
    assert_allclose(masked.coefficients["0 missing"], plain.coefficients["0 missing"])

    H = nx.Graph(G.edges, node_default={"age": 35.0}, edge_default={"w": 2})
    nx.set_node_attributes(H, dict(enumerate(AGES[:20].tolist())), "age")
    H.add_edge(0, 23, w=5)
    nx.write_graphml(H, file := io.BytesIO())
    result = fit(
        nx.parse_graphml(file.getvalue()), covariates=["age"], weight="w", family="poisson"
    )
    assert list(result.coefficients) == ["age"]
    assert result.to_pandas("blocks")["ties"][[(0, 0), (0, 1), (1, 1)]].sum() == 2 * G.size() + 5


@pytest.mark.parametrize("tail", [2, 3])
def test_a_long_tail_does_not_shrink_an_effect(tail):
    from sklearn.linear_model import LogisticRegression

    rng = np.random.default_rng(1)
    income = rng.lognormal(0, tail, 300)
    side = rng.random(300) < 1 / (1 + np.exp(1.5 - income))
    result = fit(rng.random((300, 300)) < 0.01 + 0.1 * (side[:, None] == side), covariates=income)
    logit = LogisticRegression(C=1e6).fit(income[:, None], side).coef_[0, 0]
    assert np.ptp(result.coefficients[0]) == pytest.approx(logit, rel=0.2)


@pytest.mark.parametrize("kind", ["pandas", "pyarrow"])
def test_arrow_backed_categoricals_keep_their_order(kind):
    levels = pa.array(pd.Categorical(["high", "low", "high"] * 8, ["low", "high"], ordered=True))
    table = pa.table({"node": list(G), "pay": levels})
    table = table.to_pandas(types_mapper=pd.ArrowDtype) if kind == "pandas" else table
    assert fit(G, covariates=table).to_pandas("effects").index[0][0] == "pay=high"


def test_the_summary_says_which_column_held_the_nodes():
    table = pl.DataFrame({"age": AGES, "rank": np.arange(24)[::-1]})
    assert "'rank' of covariates was taken for the nodes" in str(fit(G, covariates=table))


@pytest.mark.parametrize(
    "values", [["11.2023", "12.2023", "01.2024"], [11.2023, 1.2024], ["1 before", "2 after"]]
)
def test_certain_orders(values):
    assert in_order(values[::-1], "t") == values


@pytest.mark.parametrize(
    "values",
    [
        ["15 janvier 2024", "1 février 2024"],
        ["Sep", "Nov", "Jan", "Mar"],
        ["Sat", "Sun", "Mon"],
        ["1 Dec 67", "1 Dec 68", "1 Dec 69"],
        ["2024-03-01 10:00 JST", "2024-03-01 09:00 PST"],
    ],
)
def test_a_doubtful_order_is_shown(values):
    with pytest.warns(InputWarning, match=f"(order|alphabetically:) .*{values[0]}"):
        in_order(values, "t")


def log_of(times):
    return nx.MultiGraph((i % 7, i % 7 + 1, {"t": time}) for i, time in enumerate(times))


def test_the_hour_that_comes_twice_is_two_bins():
    start = dt.datetime(2024, 11, 3, 4, 30, tzinfo=dt.UTC)
    hours = [(start + dt.timedelta(hours=i)).astimezone(ZoneInfo("US/Eastern")) for i in range(5)]
    assert read_periods(log_of(hours), "t", "hour").positions.tolist() == [0, 1, 2, 3, 4]


def test_strays_timestamps_and_ends_are_questioned():
    with pytest.warns(InputWarning, match="period 1970 is far"):
        read_periods(log_of([1970] + [2020, 2021, 2022] * 20), "t")
    with pytest.warns(InputWarning, match="Bin them with every="):
        read_periods(log_of(range(100)), "t")
    with pytest.warns(InputWarning, match="until='end_date'"):
        read_periods(nx.MultiGraph([(0, 1, {"t": 1, "end_date": 3})]), "t")


def test_requests_beyond_the_limits_are_refused():
    large = fit(nx.cycle_graph(7000), 1)
    for call in (
        lambda: large.denoise(0),
        lambda: large.likely_links(10**12),
        lambda: large.sample(10**12),
        lambda: large.stability(10**9),
        lambda: large.goodness_of_fit(10**9),
        lambda: fit(G, n_init=10**9),
    ):
        with pytest.raises(ValueError, match="the limit is"):
            call()
    assert len(fit(G).likely_links(10**12)) == len(list(nx.non_edges(G)))


def test_every_seed_that_networkx_takes():
    wrapped = [nx.utils.create_py_random_state(np.random.RandomState(1)) for _ in range(2)]
    assert_allclose(*(fit(G, seed=seed).memberships for seed in wrapped))
    for seed in (np.random, random, -1):
        assert fit(G, seed=seed).k == 2

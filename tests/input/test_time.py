"""Periods: their order, their gaps, their bins and their covariates."""

import datetime as dt
from decimal import Decimal

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planted import snapshot

import nx_mmsb
from nx_mmsb._call import Call
from nx_mmsb._fit import DEFAULTS
from nx_mmsb._input.time.periods import in_order, read_periods

pytestmark = pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")


def log_of(times):
    return nx.MultiGraph((i, i + 1, {"t": time}) for i, time in enumerate(times))


def read(G, **options):
    return Call(read_periods(G), 2, DEFAULTS | options).data


@pytest.mark.parametrize(
    "values",
    [
        [-1, 0.5, 2, 10],
        ["-1", "2", "2.5", "10"],
        ["wave 2", "wave 10", "wave 10b"],
        ["2023-12-31", "2024-1-5", "2024-01-15 08:00"],
        ["30/12/2023", "02/01/2024", "01/02/2024"],
        ["12/30/2023", "01/02/2024", "02/01/2024"],
        ["March 2020", "April 2020", "January 2021"],
        ["Mon", "Wed", "Fri"],
        ["01-Dec-2019", "01-Jan-2020", "01-Feb-2020"],
        ["9:00 AM", "11:00 AM", "1:00 PM"],
        ["Q4 2019", "Q1 2020", "Q2 2020"],
        ["2019Q4", "2020Q1"],
        ["11-2019", "02-2020", "05-2020"],
        ["2020-03-01T23:00+09:00", "2020-03-01T15:00+00:00", "2020-03-01T12:00-05:00"],
        ["t1", "t2", "t40"],
    ],
)
def test_periods_are_put_in_order(values):
    assert in_order(values[::-1], "t") == values


@pytest.mark.parametrize("values", [["after", "before"], ["Fall 2023", "Spring 2023"]])
def test_an_alphabetical_order_is_not_silent(values):
    with pytest.warns(nx_mmsb.InputWarning, match=f"alphabetically: '{values[0]}'"):
        assert in_order(values[::-1], "t") == values


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["01/02/2024", "02/01/2024"], {}, "ambiguous"),
        ([1, "2"], {}, "no common order"),
        (["1", "1.0"], {}, "one period"),
        ([1, None], {}, "not a period"),
        (range(1_700_000_000, 1_700_002_000), {}, "2,000 distinct values.*Bin them"),
        ([1, 2], {"time": "tt"}, "Did you mean 't'"),
        ([1, 2], {"time": None}, "no time="),
        ([1, 2], {"persistence": 2}, r"persistence must be in \[0, 1\]"),
        ([1, 2], {"replicates": True}, "cannot use replicates="),
        ([1, 2], {"family": "normal", "weight": "t"}, "fits ties or counts"),
        ([1, 2], {"every": "day"}, "does not suit.*86400"),
        ([1, 2], {"every": 0}, "positive number"),
        (["2024-01-01"], {"every": "weeks"}, "Did you mean 'week'"),
        (["01/02/2024", "02/02/2024"], {"every": "month"}, "ambiguous"),
        ([1, 2], {"method": "nested"}, "needs the sparse engine"),
    ],
)
def test_refusals(values, options, message):
    G = nx.MultiGraph((i % 5, i % 5 + 1, {"t": value}) for i, value in enumerate(values))
    before = snapshot(G)
    with pytest.raises((ValueError, TypeError), match=message):
        nx_mmsb.fit_dynamic(G, 2, **{"time": "t"} | options)
    assert snapshot(G) == before


def test_a_simple_graph_and_a_mapping_out_of_order_are_questioned():
    with pytest.warns(nx_mmsb.InputWarning, match="MultiGraph"):
        read_periods(nx.Graph(log_of([1, 2])), "t")
    with pytest.warns(nx_mmsb.InputWarning, match="2003 comes before 2001"):
        periods = read_periods(dict.fromkeys([2003, 2001, 2002]))
    assert (list(periods.graphs), periods.positions.tolist()) == ([2003, 2001, 2002], [0, 1, 2])


@pytest.mark.parametrize(
    ("labels", "positions"),
    [
        ([2000, 2002, 2004, 2005, 2050], [0, 1, 2, 2.5, 25]),
        (["Jan 2021", "Feb 2021", "Mar 2021", "Jun 2021"], [0, 1, 2, 5]),
        (pd.to_datetime(["2021-01-31", "2021-02-28", "2021-03-31"]), [0, 1, 2]),
        (pd.date_range("2021-03-27", periods=3, tz="Europe/Paris"), [0, 1, 2]),
        (pd.PeriodIndex(["2020Q4", "2021Q1", "2021Q4"], freq="Q"), [0, 1, 4]),
        ([202011, 202012, 202101], [0, 1, 2]),
        (["Nov", "Dec", "Jan"], [0, 1, 2]),
        (["before", "after"], [0, 1]),
    ],
)
def test_gaps(labels, positions):
    assert_allclose(read_periods(dict.fromkeys(labels)).positions, positions)


def test_a_rows_gap_is_the_time_since_its_node_was_seen():
    graphs = {0: nx.path_graph(3), 2: nx.path_graph(2), 4: nx.path_graph(2), 9: nx.path_graph(4)}
    data = read(graphs, nodelist=range(4))
    nodes, gaps = data.timeline.rows[0], data.timeline.stacked.gaps
    assert [gaps[nodes == data.index[p]].tolist() for p in (0, 2, 3)] == [
        [0, 1, 1, 2.5],
        [0, 4.5],
        [0],
    ]


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    ("every", "frequency"),
    [("hour", "h"), ("day", "D"), ("week", "W"), ("month", "M"), ("year", "Y")],
)
def test_bins_are_those_of_pandas(every, frequency, zone):
    minutes = np.random.default_rng(0).integers(800 * 24 * 60, size=300)
    times = pd.Timestamp(2021, 1, 1, tz="UTC") + pd.to_timedelta(minutes, "min")
    times = times.tz_convert(zone)
    expected = times.tz_localize(None).to_period(frequency).value_counts().sort_index()
    graphs = read_periods(log_of(times), "t", every).graphs
    assert [x.replace(tzinfo=None) for x in graphs] == expected.index.start_time.tolist()
    assert [G.size() for G in graphs.values()] == expected.tolist()


def test_an_empty_bin_is_a_gap():
    periods = read_periods(log_of([0, 9, 10, 25, 51]), "t", 10)
    assert (list(periods.graphs), periods.positions.tolist()) == ([0, 10, 20, 50], [0, 1, 2, 5])
    days = [dt.date(2024, 3, day) for day in (1, 2, 3, 7)]
    periods = read_periods(log_of(days), "t", dt.timedelta(2))
    assert (list(periods.graphs), periods.positions.tolist()) == (
        [days[0], *days[2:]],
        [0, 1, 3],
    )


@pytest.mark.parametrize(
    "labels",
    [
        [dt.timedelta(0), dt.timedelta(1, 2, 3), dt.timedelta(9)],
        [dt.time(9), dt.time(10, 30)],
        list(pd.to_timedelta([1, 2], "D")),
        list(np.array([1, 2], "m8[h]")),
        list(np.array(["2020-01", "2020-02"], "M8")),
        [Decimal("1.5"), Decimal(2)],
        list(pd.interval_range(pd.Timestamp(2020, 1, 1), periods=2)),
    ],
)
def test_periods_are_saved(labels, monks, tmp_path):
    dynamic = nx_mmsb.fit_dynamic(dict.fromkeys(labels, monks), 1, seed=0)
    dynamic.save(tmp_path / "all.npz")
    loaded = nx_mmsb.load(tmp_path / "all.npz")
    assert (list(loaded), str(loaded)) == (labels, str(dynamic))


def test_a_round_trip_is_a_move_along_the_path():
    graphs = [nx.disjoint_union(nx.complete_graph(12), nx.complete_graph(12)) for _ in range(3)]
    graphs[1] = nx.relabel_nodes(graphs[1], {0: 12, 12: 0})
    dynamic = nx_mmsb.fit_dynamic(graphs, 2, seed=0)
    assert dict(dynamic.movers(by="path")[:2]) == pytest.approx({0: 2, 12: 2}, abs=0.3)
    assert dynamic.movers()[0][1] < 0.1


@pytest.fixture
def panel():
    """Nodes come and go, in no order, and their attributes change."""
    rng, graphs = np.random.default_rng(0), {}
    for year in (2000, 2001, 2003):
        names = rng.permutation(30)[:24].tolist()
        G = nx.planted_partition_graph(2, 12, 0.6, 0.1, seed=year)
        G = graphs[year] = nx.relabel_nodes(G, dict(enumerate(names)))
        G.add_nodes_from((p, {"age": rng.normal(), "desk": str(rng.choice(["a", "b"]))}) for p in G)
    return graphs


def test_each_row_has_its_periods_covariates(panel):
    far = {year: np.abs(np.subtract.outer(list(G), list(G))) * year for year, G in panel.items()}
    terms = {"desk": nx_mmsb.same("desk"), "far": far}
    data = read(panel, covariates=["age"], pair_covariates=terms)
    rows = [(data.nodes[p], list(panel)[t]) for p, t in np.transpose(data.timeline.rows)]
    stacked, (age,) = data.timeline.stacked, data.coding.variables
    ages = stacked.covariates.X.toarray()[:, 0] * age.unit + age.origin
    assert_allclose(ages, [panel[year].nodes[p]["age"] for p, year in rows])

    (relation,) = stacked.relations
    assert len(relation.values) == sum(G.size() for G in panel.values())
    desk, distance = (term.at(*relation.ties[:2]) for term in relation.terms)
    for e, (i, j) in enumerate(relation.ties[:2].T):
        (p, year), (q, same_year) = rows[i], rows[j]
        G = panel[year]
        assert (year, G.has_edge(p, q)) == (same_year, True)
        assert desk[e] == (G.nodes[p]["desk"] == G.nodes[q]["desk"])
        assert distance[e] == abs(p - q) * year

    tables = {year: pd.Series(dict(G.nodes("age")), name="age") for year, G in panel.items()}
    again = read(panel, covariates=tables).timeline.stacked
    assert_array_equal(again.covariates.X.toarray(), stacked.covariates.X.toarray())
    with pytest.raises(ValueError, match="none for 2003"):
        read(panel, covariates={year: tables[year] for year in (2000, 2001)})


def test_two_modes_are_carried_into_every_period():
    rng = np.random.default_rng(0)
    tables = [
        pd.DataFrame(rng.random((5, 3)) < 0.6, list("abcde"), [f"{t + i}" for i in range(3)])
        for t in range(3)
    ]
    data = read(tables, bipartite=True)
    is_event = np.array([node.isdigit() for node in data.nodes])
    assert_array_equal(data.timeline.stacked.second, is_event[data.timeline.rows[0]])
    for t, table in enumerate(tables):
        nodes, network = data.timeline.period(t)
        assert_array_equal(network.second, is_event[nodes])
        assert (network.n_ties, network.relations[0].observed_pairs) == (table.sum().sum(), 15)


def test_covariates_are_shared_and_saved(panel, tmp_path):
    dynamic = nx_mmsb.fit_dynamic(panel, 2, covariates=["age", "desk"], seed=0)
    dynamic.save(tmp_path / "all.npz")
    loaded = nx_mmsb.load(tmp_path / "all.npz")
    assert_array_equal(loaded.coefficients["age"], dynamic[2003].coefficients["age"])
    assert str(loaded) == str(dynamic)
    pairs = list(panel[2003].edges)
    assert_allclose(loaded.predict(pairs), dynamic.predict(pairs))

"""The level of a forecast, in every form of input, and the rest of a fit over time."""

from itertools import permutations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from planted import drawn

import nx_mmsb

N, SIDE = 80, np.arange(80) % 2
PAIRS = list(permutations(range(N), 2))
QUICK = {"seed": 0, "n_init": 1, "attach": False}
pytestmark = pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")


def panel(ties, periods, uneven=False, seed=0):
    rng = np.random.default_rng(seed)
    activity = rng.gamma(1, size=N) if uneven else np.ones(N)
    chances = (
        np.where(SIDE[:, None] == SIDE, 1, 0.1) * np.outer(activity, activity) * (1 - np.eye(N))
    )
    chances = np.minimum(chances * ties / chances.sum(), 0.9)
    return chances, [drawn(chances, rng) for _ in range(periods)]


def log_of(graphs):
    return nx.MultiDiGraph((u, v, {"t": t}) for t, G in enumerate(graphs) for u, v in G.edges)


def table_of(graphs):
    rows = [(u, v, t, G.has_edge(u, v)) for t, G in enumerate(graphs) for u, v in PAIRS]
    return nx_mmsb.PairTable(pd.DataFrame(rows), 0, 1, time=2, tie=3)


FORMS = {
    "graphs": lambda x: (x, {}),
    "edges alone": lambda x: ([nx.DiGraph(G.edges) for G in x], {}),
    "log": lambda x: (log_of(x), {"time": "t"}),
    "returned ties": lambda x: (log_of(x), {"time": "t", "reciprocity": True}),
    "table": lambda x: (table_of(x), {}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("ties", "periods", "uneven"), [(20, 25, False), (40, 15, True), (500, 4, True)]
)
def test_the_total_is_right(form, ties, periods, uneven):
    chances, graphs = panel(ties, periods, uneven)
    G, options = FORMS[form](graphs)
    dynamic = nx_mmsb.fit_dynamic(G, 2, **options, **QUICK)
    pairs = list(permutations(dynamic.nodes, 2))
    found, true = dynamic.predict(pairs), chances[tuple(np.transpose(pairs))]
    assert found.sum() == pytest.approx(true.sum(), rel=0.2)
    assert np.corrcoef(found, true)[0, 1] > 0.7


def test_the_absent_do_not_dilute_a_dense_panel_and_a_stray_tie_sets_no_level():
    chances, graphs = panel(800, 5)
    for t, G in enumerate(graphs):
        G.remove_nodes_from(range(t * 16, t * 16 + 16))
    for periods in (
        graphs,
        [*graphs, nx.DiGraph([(0, 2)])],
        [*graphs, nx.path_graph(N, nx.DiGraph)],
    ):
        total = nx_mmsb.fit_dynamic(periods, 2, **QUICK).predict(PAIRS).sum()
        assert total == pytest.approx(chances.sum(), rel=0.15)


@pytest.mark.parametrize("factor", [0.25, 1, 2.5])
def test_a_newcomer_is_as_active_as_earlier_newcomers_were(factor):
    """Ten nodes join in each period, and in their first they have `factor` times the ties."""
    rng, rows, joins = np.random.default_rng(0), [], (np.arange(140) // 10 - 7).clip(0)
    for t in range(8):
        activity = np.where((joins == t) & (t > 0), factor, 1)
        for u, v in permutations(np.flatnonzero(joins <= t).tolist(), 2):
            chance = activity[u] * activity[v] * (0.1 if u % 2 == v % 2 else 0.01)
            rows.append((u, v, t, rng.random() < chance, chance))
    rows = pd.DataFrame(rows)
    past, future = rows[rows[2] < 6], rows[(rows[2] == 6) & ((rows[0] < 130) != (rows[1] < 130))]
    table = nx_mmsb.PairTable(past, 0, 1, time=2, tie=3)
    dynamic = nx_mmsb.fit_dynamic(table, 2, degree_correction=True, **QUICK)
    found = dynamic.predict(nx_mmsb.PairTable(future, 0, 1, time=2))
    assert found.sum() == pytest.approx(future[4].sum(), rel=0.25)


def test_a_covariate_that_drifts_keeps_its_effect():
    rng, rows = np.random.default_rng(0), []
    for t in range(8):
        x = rng.normal(t / 4, 0.5, len(PAIRS))
        rows += zip(
            *np.transpose(PAIRS),
            [t] * len(x),
            x,
            rng.random(len(x)) < 0.1 * np.exp(-x),
            strict=True,
        )
    table = nx_mmsb.PairTable(pd.DataFrame(rows), 0, 1, time=2, tie=4)
    effects = nx_mmsb.fit_dynamic(table, 1, pair_covariates=[3], **QUICK).to_pandas("effects")
    assert effects["estimate"].item() == pytest.approx(-1, abs=0.1)


def test_ties_that_last():
    spells = [("a", "b", "2020-01-15", "2020-03-01"), ("b", "c", "2020-02-01", None)]
    spells += [("a", "c", "2020-06-30", "2020-06-30")]
    G = nx.Graph((u, v, {"from": start, "to": end}) for u, v, start, end in spells)
    dynamic = nx_mmsb.fit_dynamic(G, 1, time="from", until="to", every="month")
    ties = dynamic.to_pandas("blocks").set_index("period")["ties"]
    assert [(x.month, y) for x, y in ties.items()] == list(enumerate([1, 2, 2, 1, 1, 2], 1))
    G.edges["a", "b"]["to"] = "2019-01-01"
    with pytest.raises(ValueError, match=r"\('a', 'b'\) ends at '2019-01-01', before it starts"):
        nx_mmsb.fit_dynamic(G, 1, time="from", until="to")
    with pytest.raises(ValueError, match="Did you mean 'to'"):
        nx_mmsb.fit_dynamic(G, 1, time="from", until="too")


def test_the_whole_fit_has_its_checks_and_pictures():
    _, graphs = panel(500, 3)
    graphs[1].remove_node(5)
    dynamic = nx_mmsb.fit_dynamic(graphs, 2, **QUICK)
    stability = dynamic.stability(3, seed=0)
    assert stability.to_pandas().loc[[(4, 1)], "firm"].item()
    assert len(stability.nodes) == 3 * N - 1
    assert stability.blocks.min() > 0.95
    with pytest.raises(ValueError, match=r"dynamic.stability\(\)"):
        dynamic[0].stability()
    triads = dynamic.goodness_of_fit(20, seed=0).loc["Triads"]
    assert triads.loc["030C", "observed"] == sum(nx.triadic_census(G)["030C"] for G in graphs)
    assert triads.loc["030C", "p"] > 0.05
    assert len(nx_mmsb.draw_goodness_of_fit(dynamic, simulations=3, seed=0)) == 6
    heights = [bar.get_height() for bar in nx_mmsb.draw_shares(dynamic, [5]).patches]
    np.testing.assert_allclose(np.reshape(heights, (2, 3)).T, 0.84 * dynamic.trajectory(5))
    assert "no persistence to learn" in str(nx_mmsb.fit_dynamic({2020: graphs[0]}, 2, **QUICK))

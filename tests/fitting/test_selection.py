import os
import signal
import time

import joblib
import networkx as nx
import numpy as np
import pytest
from planted import complete_weighted, planted, snapshot

import nx_mmsb
from nx_mmsb._compute import workers
from nx_mmsb._fit import DEFAULTS
from nx_mmsb._fitting import selection
from nx_mmsb._input.observations import Reading, observe
from nx_mmsb._results.fitted import Comparison


def test_bic_picks_three_for_the_monks(monks):
    before = snapshot(monks)
    selection = nx_mmsb.select_k(monks, range(1, 7), criterion="bic", seed=0)
    assert (selection.k, selection.criterion) == (3, "bic")
    best = selection.best
    assert selection.scores[3] == pytest.approx(2 * best.log_likelihood - (3 + 9) * np.log(88))
    assert selection.scores[3] == pytest.approx(best.bic)
    assert snapshot(monks) == before


def test_cross_validation_picks_ten_on_the_papers_simulation():
    G = planted(300, 10, within=0.8, between=0.01)
    selection = nx_mmsb.select_k(G, [6, 9, 10, 11, 14], criterion="cv", n_init=1, seed=0)
    assert (selection.k, selection.criterion) == (10, "cv")
    assert all(error > 0 for error in selection.standard_errors.values())
    assert (selection.best.gamma == nx_mmsb.fit(G, 10, n_init=1, seed=0).gamma).all()


@pytest.mark.parametrize(
    ("model", "directed"),
    [
        ((40, 2, 0.6, 0.05, 0.1), True),
        ((200, 4, 0.3, 0.01, 0.05), True),
        ((200, 3, 0.02, 0.3, 0.05), False),
        ((270, 9, 0.6, 0.01, 0.02), False),
        ((600, 6, 0.12, 0.002, 0.03), False),
    ],
)
def test_auto_finds_the_planted_k(model, directed):
    assert nx_mmsb.fit(planted(*model, directed=directed), n_init=1, seed=0).k == model[1]


@pytest.mark.parametrize(("n", "p", "directed"), [(80, 0.15, True), (300, 0.04, False)])
def test_auto_finds_one_block_in_a_random_graph(n, p, directed):
    result = nx_mmsb.fit(nx.gnp_random_graph(n, p, seed=0, directed=directed), seed=0)
    assert result.k == result.selection.k == 1
    assert "No blocks were found" in str(result)


def test_the_evidence_picks_three_for_the_monks_and_says_what_else_is_plausible(monks):
    result = nx_mmsb.fit(monks, seed=0)
    selection = result.selection
    assert (selection.k, selection.criterion) == (3, "evidence")
    assert max(selection.scores, key=selection.scores.get) == 3
    assert 3 in selection.plausible
    assert 1 not in selection.plausible
    assert f"plausible={selection.plausible}" in repr(selection)
    assert "No other is plausible" in str(result)
    assert "cannot tell apart k = 1 and 2" in " ".join(
        str(nx_mmsb.fit(nx.karate_club_graph(), seed=0)).split()
    )


def test_seeds_agree_on_k():
    assert {nx_mmsb.fit(nx.karate_club_graph(), seed=seed).k for seed in range(3)} == {2}


def test_groups_of_unequal_size_with_hubs_are_counted_and_none_is_empty():
    sizes = {"min_community": 40, "max_community": 120, "average_degree": 12, "max_degree": 35}
    G = nx.LFR_benchmark_graph(400, 2.5, 1.5, 0.15, seed=1, **sizes)
    result = nx_mmsb.fit(G, n_init=1, seed=0)
    assert result.k == len({frozenset(group) for _, group in G.nodes(data="community")})
    assert min(map(len, result.communities())) > 30


@pytest.mark.parametrize(
    ("criterion", "scores", "plausible"),
    [
        ("evidence", [[-30], [-4], [0], [-6], [-9]], [3, 4]),
        ("bic", [[-30], [-4], [0], [-6], [-11]], [3, 4, 5]),
        # The dip at k = 5 shows that a fit can miss its optimum by 20.
        ("evidence", [[-30], [-24], [0], [-40], [-20]], [3, 4, 6]),
        # Differences of -1 and -9 have the standard error 4; those of -4 and -6 have 1.
        ("cv", [[-50, 50], [-1, 91], [0, 100], [-4, 94], [-9, 90]], [3, 4]),
    ],
)
def test_plausible_values_by_hand(criterion, scores, plausible):
    assert Comparison(criterion, np.arange(2, 7), np.array(scores)).plausible() == plausible


def test_the_papers_methods_have_no_evidence(monks):
    assert nx_mmsb.select_k(monks, [2, 3, 4], method="nested", seed=0).criterion == "bic"
    with pytest.raises(ValueError, match="Use criterion='cv' or 'bic'"):
        nx_mmsb.select_k(monks, criterion="evidence", method="nested")


@pytest.mark.parametrize("criterion", ["bic", "cv"])
@pytest.mark.parametrize("family", ["poisson", "normal"])
def test_both_criteria_take_relations_and_weights(criterion, family):
    rng = np.random.default_rng(0)
    draw = getattr(rng, family)
    graphs = [complete_weighted(lambda same: draw(2 + 4 * same), 24)[0] for _ in range(2)]
    options = {"weight": "w", "family": family, "criterion": criterion, "n_init": 1, "seed": 0}
    assert nx_mmsb.select_k(graphs, [2, 3, 5], folds=3, **options).k == 3


@pytest.mark.parametrize("may_thin", [True, False])
def test_folds_partition_the_ties_and_hide_both_directions(may_thin):
    G = nx.gnp_random_graph(80, 0.05, seed=0).to_directed()
    (relation,) = observe(G, Reading(), DEFAULTS).network.relations
    tested = []
    for fold in range(5):
        part = selection.split(relation, fold, 5, 7, may_thin)
        held = list(map(tuple, part.pairs[:2, part.values > 0].T.tolist()))
        train = nx.Graph(part.train.ties[:2].T.tolist())
        assert not any(train.has_edge(*pair) for pair in held)
        assert part.train.observed_pairs == pytest.approx(0.8 * 80 * 79, rel=0.05)
        tested += held
    assert sorted(tested) == sorted(G.edges)


@pytest.mark.parametrize(("ks", "side"), [([1, 2], "larger"), ([4, 5], "smaller")])
def test_a_best_k_at_the_edge_is_flagged(ks, side):
    with pytest.warns(nx_mmsb.SelectionWarning, match=f"Try {side}"):
        nx_mmsb.select_k(planted(), ks, n_init=1, seed=0)


def test_sparse_blocks_without_a_pattern_are_not_lost_to_modules_of_noise():
    B = np.random.default_rng(2).random((4, 4)) ** 4 * 0.04 + 0.001
    assert nx_mmsb.fit(nx_mmsb.mmsb_graph(900, B, 0.01, seed=2), seed=0).k == 4


def test_a_prior_sets_the_least_k(monks):
    assert min(nx_mmsb.fit(monks, prior={"Peter": 1}, n_init=1, seed=0).selection.scores) == 2
    with pytest.raises(ValueError, match="Start ks at 2"):
        nx_mmsb.select_k(monks, [1, 3], prior={"Peter": 1})


def test_processes_and_threads_give_the_scores_of_one_core(monkeypatch):
    monkeypatch.setattr(workers, "WORTH_A_THREAD", 0)
    G = planted(120, 3, 0.2, 0.005)
    alone = nx_mmsb.select_k(G, seed=0, n_init=2, n_jobs=1).scores
    assert nx_mmsb.select_k(G, seed=0, n_init=2, n_jobs=3).scores == alone
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert nx_mmsb.select_k(G, seed=0, n_init=2).scores == alone


def test_one_bar_serves_a_whole_selection(monks, capsys):
    nx_mmsb.fit(monks, n_init=1, seed=0)
    assert capsys.readouterr() == ("", "")
    nx_mmsb.fit(monks, n_init=1, seed=0, progress=True)
    shown = capsys.readouterr().err
    assert "Choosing k" in shown
    assert "Fitting" not in shown
    nx_mmsb.fit(monks, 3, n_init=1, seed=0, progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_a_cluster_with_one_thread():
    distributed, G = pytest.importorskip("distributed"), nx.karate_club_graph()
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(processes=False, **options), joblib.parallel_config(backend="dask"):
        found = nx_mmsb.fit(G, 2, seed=0)
    assert (found.gamma == nx_mmsb.fit(G, 2, seed=0).gamma).all()


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    local = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with local, distributed.Client(local) as client:
        yield client


def test_a_dask_cluster_does_the_work_and_survives_a_lost_worker(cluster, monkeypatch):
    G, ks = planted(300, 4, 0.2, 0.005), [3, 4, 5]
    options = {"criterion": "cv", "n_init": 1, "effort": 0, "tol": 0.1, "seed": 0}
    alone = nx_mmsb.select_k(G, ks, n_jobs=1, **options).scores

    def count_jobs(dask_worker):
        return dask_worker.state.executed_count

    def count_networks(dask_worker):
        return sum(entry[1] == "receive-from-scatter" for entry in dask_worker.state.log)

    with joblib.parallel_config(backend="dask"):
        assert nx_mmsb.select_k(G, ks, **options).scores == alone
    counts = cluster.run(count_jobs).values()
    assert sum(counts) >= 5 * len(ks)
    assert min(counts) > 0
    assert sum(cluster.run(count_networks).values()) == 1
    with joblib.parallel_config(backend="dask"):  # A search has many batches of jobs.
        assert len(nx_mmsb.select_k(G, n_init=2, effort=0, seed=0).scores) > 4
    assert sum(cluster.run(count_networks).values()) == 2

    victim, finished = next(iter(cluster.run(os.getpid).values())), []
    spread = workers.Workers._spread

    def kill_after_three():
        finished.append(1)
        if len(finished) == 3:
            os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
            time.sleep(0.2)

    def spread_and_kill(self, *arguments):
        self.on_job = kill_after_three
        spread(self, *arguments)

    monkeypatch.setattr(workers.Workers, "_spread", spread_and_kill)
    with joblib.parallel_config(backend="dask"):
        assert nx_mmsb.select_k(G, ks, **options).scores == alone
    assert victim not in cluster.run(os.getpid).values()


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_chains_run_on_a_dask_cluster_too(cluster, monks):
    result = nx_mmsb.fit(monks, 3, seed=0)
    alone = result.sample(100, chains=2, seed=0, n_jobs=1)
    with joblib.parallel_config(backend="dask"):
        assert (result.sample(100, chains=2, seed=0).memberships == alone.memberships).all()
    assert sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 2

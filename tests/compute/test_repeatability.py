"""One seed, one result, wherever and however the fit runs; and no trace left behind."""

import _thread
import multiprocessing
import os
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest
from planted import planted, snapshot
from threadpoolctl import threadpool_info, threadpool_limits

import nx_mmsb
from nx_mmsb._compute.workers import Threads

VIEW = """
import networkx as nx, nx_mmsb
G = nx.relabel_nodes(nx_mmsb.mmsb_graph(200, [[.5, .02], [.02, .5]], .1, seed=0), "n{}".format)
result = nx_mmsb.fit(G.subgraph(list(G)[:40]), 2, seed=0)
print({node: result.membership(node).tobytes().hex() for node in sorted(result.nodes)})
"""


def python(code, cwd=None, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def gamma(seed=0, **options):
    return nx_mmsb.fit(planted(45), 3, seed=seed, **options).gamma


def test_importing_loads_neither_matplotlib_nor_pandas():
    code = "import sys, nx_mmsb; print({'matplotlib', 'pandas'} & set(sys.modules))"
    assert python(code).strip() == "set()"


def test_new_processes_agree_whatever_their_hash_seed_and_threads():
    first = python(VIEW, PYTHONHASHSEED="1", OPENBLAS_NUM_THREADS="1")
    assert first == python(VIEW, PYTHONHASHSEED="2", OPENBLAS_NUM_THREADS="2")


@pytest.mark.parametrize(("method", "n", "k"), [("sparse", 300, 9), ("nested", 230, 6)])
@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_the_thread_count_changes_nothing(method, n, k, monkeypatch):
    G, chunks, real_map = planted(n, k), [], Threads.map
    options = {
        "seed": 0,
        "method": method,
        "n_init": 1,
        "max_iter": 12 if method == "sparse" else 2,
    }
    monkeypatch.setattr("nx_mmsb._compute.sides.LEAST_WORK", 2e4)
    alone = nx_mmsb.fit(G, k, n_jobs=1, **options)
    monkeypatch.setattr(Threads, "map", lambda *a: chunks.append(len(a[2])) or real_map(*a))
    assert (nx_mmsb.fit(G, k, n_jobs=3, **options).gamma == alone.gamma).all()
    assert max(chunks) > 2  # Or else there was nothing for the threads to share.


def test_rounds_of_several_chunks_give_the_same_fit_on_any_threads(monkeypatch):
    G, options = planted(600, 10, within=0.3, between=0.005), {"seed": 0, "n_init": 1}
    in_turn = nx_mmsb.fit(G, 10, **options)
    monkeypatch.setattr("nx_mmsb._engines.sparse.finish.messages.CHUNK", 500)
    alone, together = (nx_mmsb.fit(G, 10, n_jobs=jobs, **options) for jobs in (1, 3))
    assert (alone.gamma == together.gamma).all()
    assert 0 < np.abs(alone.aligned_to(in_turn).memberships - in_turn.memberships).mean() < 0.003


@pytest.mark.parametrize("k", [4, 9, 33])
def test_where_arrays_lie_in_memory_changes_nothing(k):
    G, clutter, found = planted(70, 4), [], set()
    for size in range(1, 400, 67):
        clutter += [np.empty(size + i, np.uint8) for i in range(50)][::3]
        found.add(nx_mmsb.fit(G, k, seed=0, n_init=1, effort=0, tol=0.1).gamma.tobytes())
    assert len(found) == 1


@pytest.mark.parametrize(
    "make", [np.int64, np.random.default_rng, np.random.RandomState, random.Random]
)
def test_every_kind_of_seed_repeats(make):
    assert (gamma(make(5)) == gamma(make(5))).all()


def test_global_state_is_left_alone():
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return random.getstate(), legacy[1].tolist(), legacy[2], np.geterr(), threadpool_info()

    gamma()
    with threadpool_limits(2):
        before, settings = state(), dict(matplotlib.rcParams)
        result = nx_mmsb.fit(planted(45))
        nx_mmsb.draw_simplex(result)
        nx_mmsb.draw_network(result)
        assert state() == before
        assert dict(matplotlib.rcParams) == settings


def test_blas_has_one_thread_inside_jobs_and_its_own_afterwards(monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    inside = set()
    monkeypatch.setattr(Threads, "swept", lambda self: inside or inside.update(blas_threads()))
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        pool.submit(gamma).result()
        assert inside <= {1}
        assert blas_threads() <= {2}


def test_fits_in_several_threads_at_once():
    expected = [gamma(seed) for seed in range(6)]
    with threadpool_limits(2), ThreadPoolExecutor(6) as pool:
        before = threadpool_info()
        assert np.array_equal(list(pool.map(gamma, range(6))), expected)
        assert threadpool_info() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_fits_after_its_parent():
    expected = gamma(n_jobs=2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert (pool.apply_async(gamma, kwds={"n_jobs": 2}).get(120) == expected).all()


@pytest.mark.parametrize("k", [8, "auto"])
@pytest.mark.usefixtures("ctrl_c")
def test_an_interrupt_stops_every_thread_and_leaves_the_graph(k, monkeypatch):
    G, sweeps = planted(600, 8), []
    before, threads = snapshot(G), set(threading.enumerate())

    def swept(self):
        sweeps.append(1)
        if len(sweeps) == 30:
            _thread.interrupt_main()

    monkeypatch.setattr(Threads, "swept", swept)
    with pytest.raises(KeyboardInterrupt):
        nx_mmsb.fit(G, k, seed=0, tol=0, max_iter=10**9, n_jobs=2)
    for thread in set(threading.enumerate()) - threads:
        thread.join(60)
        assert not thread.is_alive()
    assert snapshot(G) == before

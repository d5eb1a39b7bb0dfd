"""What is assumed of joblib, threadpoolctl and the operating system."""

import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import psutil
import pytest

import nx_mmsb
from nx_mmsb._compute import costs, workers
from nx_mmsb._compute.costs import Cost
from nx_mmsb._compute.workers import started_threads
from nx_mmsb._model.data.network import Relation
from nx_mmsb._model.parameters.families import Bernoulli


def usage(monkeypatch, n_jobs=None, tasks=8, memory=1):
    """On eight cores and 100 bytes: how many jobs go at once, and how many threads each has."""
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.setattr(workers, "machine_memory", lambda: 100)
    at_once, parallel = [1], joblib.Parallel
    monkeypatch.setattr(
        joblib, "Parallel", lambda n, **rest: at_once.append(n) or parallel(n, **rest)
    )
    found = workers.Workers(n_jobs).run(
        lambda network, task, threads: threads._threads, None, range(tasks), Cost(1, memory)
    )
    return at_once[-1], max(found)


@pytest.mark.parametrize(
    ("configuration", "expected"),
    [
        ({}, (8, 1)),
        ({"n_jobs": 1}, (1, 1)),
        ({"n_jobs": 2}, (2, 1)),
        ({"n_jobs": -3}, (6, 1)),
        ({"backend": "threading", "n_jobs": 3}, (3, 1)),
        ({"backend": "sequential"}, (1, 1)),
    ],
)
def test_joblibs_configuration_is_obeyed(monkeypatch, configuration, expected):
    with joblib.parallel_config(**configuration):
        assert usage(monkeypatch) == expected


def test_the_callers_n_jobs_comes_first_and_spare_cores_become_threads(monkeypatch):
    with joblib.parallel_config(n_jobs=1):
        assert usage(monkeypatch, n_jobs=6, tasks=2) == (2, 3)


def test_no_more_jobs_go_at_once_than_memory_holds(monkeypatch):
    assert usage(monkeypatch, memory=40) == (2, 4)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_multiprocessing_backend_gives_the_same_fit(monks):
    alone = nx_mmsb.fit(monks, 3, seed=0, n_jobs=1)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        assert (nx_mmsb.fit(monks, 3, seed=0).gamma == alone.gamma).all()


class SharedLimit:
    num_threads = 4

    def set_num_threads(self, count):
        self.num_threads = count


class LimitByThread(SharedLimit, threading.local):
    """As in MKL, and in OpenBLAS with OpenMP."""


@pytest.mark.parametrize("kind", [SharedLimit, LimitByThread])
def test_blas_is_limited_in_every_working_thread_and_then_restored(kind, monkeypatch):
    library = kind()
    library.set_num_threads(3)
    monkeypatch.setattr("nx_mmsb._compute.workers._libraries", lambda: [library])
    began, may_end = threading.Event(), threading.Event()

    def outlast_the_caller():
        with started_threads():
            began.set()
            may_end.wait(30)
            return library.num_threads

    with ThreadPoolExecutor(1) as pool:
        with started_threads(2) as threads:
            other = pool.submit(outlast_the_caller)
            began.wait(30)
            inside = {library.num_threads, *threads.map(lambda _: library.num_threads, range(6))}
        may_end.set()
    assert (inside, other.result(), library.num_threads) == ({1}, 1, 3)


@pytest.mark.parametrize(("second", "first"), [("max\n", "4096\n"), ("4096\n", None)])
def test_a_containers_memory_limit_is_seen(tmp_path, monkeypatch, second, first):
    files = tmp_path / "v2", tmp_path / "v1"
    monkeypatch.setattr(costs, "CGROUP_LIMITS", files)
    assert costs.machine_memory() == psutil.virtual_memory().total
    for file, text in zip(files, filter(None, (second, first)), strict=False):
        file.write_text(text)
    assert costs.machine_memory() == 4096


def test_rows_far_down_a_large_graph_are_found_with_32_bit_indices():
    """Under NumPy 1 on Windows a plain integer array has 32 bits, too few for n²."""
    n, row = 70_000, np.int32(69_000)
    ties, none = np.array([[row], [5], [0]], np.int32), np.empty((3, 0), np.int32)
    relation = Relation(True, Bernoulli(), ties, np.ones(1), none, np.ones((1, n), bool))
    codes, values = relation.coded_rows(0, slice(row, row + np.int32(1)))
    assert np.flatnonzero(values[codes[0]] * (codes[0] >= 0)).tolist() == [5]

"""Run jobs through joblib, each on threads of its own, under one bar and one interrupt.

Kernels release the GIL and run on ordinary Python threads. Unlike OpenMP's, these survive a fork,
serve several fits at once and never spin. Work is cut into chunks by the data alone and results
are combined in order, so the number of threads never changes a result.

BLAS is kept to one thread meanwhile. Its limit is for the whole process in some builds (OpenBLAS
with pthreads), and for the calling thread alone in others (MKL, and OpenBLAS with OpenMP). No
supported version of threadpoolctl can be relied on to say which. So a thread that ends at once
sets the limit, which reaches only the first kind, and then each working thread limits whatever it
still finds unlimited.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from typing import Any, TypeVar

import joblib
import numpy as np
import scipy.linalg  # noqa: F401  (Loads SciPy's own BLAS, so that it is limited too.)
from threadpoolctl import ThreadpoolController

from nx_mmsb._compute.costs import Cost, machine_memory
from nx_mmsb._model import Network
from nx_mmsb._types import Array

Chunk = TypeVar("Chunk")
Value = TypeVar("Value")

#: Chunks in waiting for each thread: enough that none idles, and few enough to hold their results.
QUEUED = 4
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

#: Quicker jobs than this spend their time in Python, where threads only get in each other's way.
WORTH_A_THREAD = 0.03
#: How often a batch of jobs is sent again, after a cluster has lost a worker.
RETRIES = 3
#: Seconds before a bar that was not asked for appears.
DELAY = 2.0


class Abandoned(Exception):
    """Ends a job whose caller has stopped waiting for it."""


class Monitor:
    """Counts sweeps, and tells running jobs when to give up."""

    def __init__(self, on_sweep: Callable[[], object] | None = None) -> None:
        self.on_sweep = on_sweep
        self.abandoned = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Monitor, ()  # A job in another process reports to nobody.


class Threads:
    """The threads of one job."""

    def __init__(
        self, pool: Executor | None = None, threads: int = 1, monitor: Monitor | None = None
    ) -> None:
        self._pool, self._threads, self._monitor = pool, threads, monitor or Monitor()

    def map(self, work: Callable[[Chunk], Value], chunks: Sequence[Chunk]) -> Iterator[Value]:
        """Yield work(chunk) in order, holding only a few results at a time."""
        running: deque[Future[Value]] = deque()
        for chunk in chunks:
            self.check()
            if self._pool is None or len(chunks) == 1:
                yield work(chunk)
                continue
            running.append(self._pool.submit(work, chunk))
            if len(running) > QUEUED * self._threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def each(self, work: Callable[[Chunk], None], chunks: Sequence[Chunk]) -> None:
        deque(self.map(work, chunks), maxlen=0)

    def check(self) -> None:
        """Give up if nobody waits for this job any more."""
        if self._monitor.abandoned:
            raise Abandoned

    def swept(self) -> None:
        if self._monitor.on_sweep is not None:
            self._monitor.on_sweep()


@contextmanager
def started_threads(count: int = 1, monitor: Monitor | None = None) -> Iterator[Threads]:
    """Start a job's threads, and keep BLAS to one thread meanwhile."""
    pool = ThreadPoolExecutor(count, "nx_mmsb", limit_this_thread) if count > 1 else None
    with one_blas_thread():
        try:
            yield Threads(pool, count, monitor)
        finally:
            if pool is not None:
                pool.shutdown(cancel_futures=True)


def row_chunks(work: Array, size: float) -> list[slice]:
    """Cut rows into runs of about `size` work; `work` is cumulative, like a CSR indptr."""
    count = 2 ** int(np.log2(max(work[-1] / size, 1)))  # A power of two divides among threads.
    if count == 1:
        return [slice(0, len(work) - 1)]
    cuts = np.searchsorted(work, np.linspace(0, work[-1], count + 1)[1:-1])
    bounds = np.unique([0, *cuts, len(work) - 1]).tolist()
    return [slice(start, stop) for start, stop in pairwise(bounds)]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with ExitStack() as afterwards:
        _Process.add_jobs(1)
        afterwards.callback(_Process.add_jobs, -1)
        afterwards.callback(_set_limits, limit_this_thread())
        yield


def limit_this_thread() -> list[int]:
    """Set every limit that this thread sees to 1. Returns what they were."""
    return _set_limits([1] * len(_libraries()))


class _Process:
    """Holds the process-wide limits at 1, from the first job's start to the last job's end."""

    lock, jobs = threading.Lock(), 0
    original: Sequence[int] = ()

    @classmethod
    def add_jobs(cls, count: int) -> None:
        with cls.lock:
            if cls.jobs == 0:
                cls.original = _set_limits_elsewhere([1] * len(_libraries()))
            cls.jobs += count
            if cls.jobs == 0:
                _set_limits_elsewhere(cls.original)


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_limits_elsewhere(counts: Sequence[int]) -> list[int]:
    with ThreadPoolExecutor(1) as elsewhere:
        return elsewhere.submit(_set_limits, counts).result()


def _set_limits(counts: Sequence[int]) -> list[int]:
    before = [library.num_threads for library in _libraries()]
    for library, old, new in zip(_libraries(), before, counts, strict=True):
        if old != new:
            # From 3.8, threadpoolctl obeys only the thread that last set a limit, until it lets go.
            let_go = getattr(library, "clear_controlling_thread", lambda force: None)
            let_go(force=True)
            library.set_num_threads(new)
            let_go(force=True)
    return before


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Process, "lock", threading.Lock()))


@dataclass
class Workers:
    """Where jobs run, and who hears about their progress."""

    n_jobs: int | None = None
    monitor: Monitor = field(default_factory=Monitor)
    on_job: Callable[[], object] = lambda: None
    _sent: tuple[Network, Any] | None = None  # A network, and its future on a Dask cluster.

    def run(
        self,
        job: Callable[[Network, Task, Threads], Outcome],
        network: Network,
        tasks: Sequence[Task],
        cost: Cost,
    ) -> list[Outcome]:
        """job(network, task, threads) for every task. `cost` is that of the dearest."""
        backend, wanted = self._configuration()
        cores = wanted if wanted > 0 else max(1, joblib.cpu_count() + 1 + wanted)
        on_cluster = hasattr(backend, "client")
        in_process = getattr(backend, "uses_threads", False) and not on_cluster
        # On this machine, no more jobs go at once than its memory holds.
        at_once = min(cores, len(tasks), max(1, int(machine_memory() // cost.memory)))
        done: dict[int, Outcome] = {}
        try:
            if len(tasks) == 1 or (in_process and (at_once == 1 or cost.seconds < WORTH_A_THREAD)):
                for i, task in enumerate(tasks):
                    done[i] = _run(job, network, i, task, cores, self.monitor)[1]
                    self.on_job()
            else:
                threads = cores // at_once if in_process else 1
                n_jobs = wanted if on_cluster else at_once
                self._spread(job, network, tasks, n_jobs, threads, backend, done)
        except BaseException:
            self.monitor.abandoned = True
            raise
        return [done[i] for i in range(len(tasks))]

    def _configuration(self) -> tuple[Any, int]:
        """joblib's backend, and `n_jobs`: the caller's, or else joblib's, or else every core."""
        backend = joblib.parallel.get_active_backend(prefer="threads")[0]
        # Asked with a preference for threads, joblib answers n_jobs=1 whatever was configured.
        configured = joblib.parallel.get_active_backend()[1]
        if isinstance(backend, joblib.parallel.SequentialBackend):
            configured = 1
        return backend, self.n_jobs or configured or -1

    def _spread(
        self,
        job: Callable[..., Any],
        network: Network,
        tasks: Sequence[Any],
        n_jobs: int,
        threads: int,
        backend: Any,
        done: dict[int, Any],
    ) -> None:
        """Fill in `done`. Unless the backend streams its results, they all come at the end."""
        for retries in range(RETRIES, -1, -1):
            shared = network
            if hasattr(backend, "client"):  # Send it once, however many batches of jobs there are.
                sent = self._sent
                if sent is None or sent[0] is not network or sent[1].status != "finished":
                    sent = self._sent = network, backend.client.scatter([network], hash=False)[0]
                shared = sent[1]
            calls = [
                joblib.delayed(_run)(job, shared, i, task, threads, self.monitor)
                for i, task in enumerate(tasks)
                if i not in done
            ]
            return_as = "generator_unordered" if backend.supports_return_generator else "list"
            parallel = joblib.Parallel(n_jobs, prefer="threads", batch_size=1, return_as=return_as)
            try:
                for i, outcome in parallel(calls):
                    done[i] = outcome
                    self.on_job()
                return
            except CancelledError:
                # Dask lost the only copy of the network along with a worker. Send it again.
                self._sent = None
                if not retries:
                    raise


def _run(
    job: Callable[..., Outcome], network: Any, i: int, task: Any, cores: int, monitor: Monitor
) -> tuple[int, Outcome]:
    if hasattr(network, "result"):  # With a cluster of one thread, joblib runs the jobs here.
        network = network.result()
    with started_threads(cores, monitor) as threads:
        return i, job(network, task, threads)


@contextmanager
def watched_workers(
    n_jobs: int | None, progress: bool | None, label: str, by_job: bool, total: int | None = None
) -> Iterator[Workers]:
    """Workers that report to a bar: of jobs done, or else of sweeps, out of any `total`."""
    workers = Workers(n_jobs)
    is_interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with one_blas_thread():  # Between the jobs too, where more threads would only spin.
        if not (is_interactive if progress is None else progress):
            yield workers
            return
        # A notebook's own bar needs ipywidgets, and tqdm warns if it is asked for one without.
        tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm
        unit, delay = " fits" if by_job else " sweeps", 0 if progress else DELAY
        with tqdm(desc=label, total=total, unit=unit, delay=delay, leave=False) as bar:
            if by_job:  # How many there will be is not known, so they are only counted.
                workers.on_job = bar.update
            else:
                workers.monitor.on_sweep = bar.update
            yield workers

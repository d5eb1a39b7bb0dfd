"""Run independent fits through joblib, on threads or on the user's backend, under one bar."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

import joblib

from nx_mmsb._compute.costs import Cost, machine_memory
from nx_mmsb._compute.threads import Monitor, Threads, one_blas_thread, started_threads
from nx_mmsb._model import Network

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

#: Quicker jobs than this spend their time in Python, where threads only get in each other's way.
WORTH_A_THREAD = 0.03
#: How often a batch of jobs is sent again, after a cluster has lost a worker.
RETRIES = 3
#: Seconds before a bar that was not asked for appears.
DELAY = 2.0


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

"""Run independent fits through joblib: on this machine's threads, or on the user's backend."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any, TypeVar

import joblib

from nx_mmsb._compute.threads import Monitor, Runtime, runtime
from nx_mmsb._model.network import Network

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

#: Quicker jobs than this spend their time in Python, where threads only get in each other's way.
WORTH_A_THREAD = 0.03
RETRIES = 3


@dataclass
class Workers:
    """Where jobs run, and who hears about their progress."""

    n_jobs: int | None = None
    monitor: Monitor = field(default_factory=Monitor)
    on_plan: Callable[[int], object] = lambda jobs: None
    on_job: Callable[[], object] = lambda: None

    def run(
        self,
        job: Callable[[Network, Task, Runtime], Outcome],
        network: Network,
        tasks: Sequence[Task],
        seconds: float,
    ) -> list[Outcome]:
        """job(network, task, threads) for every task; the longest takes about `seconds`."""
        backend, configured = joblib.parallel.get_active_backend(prefer="threads")
        local = getattr(backend, "uses_threads", False) and not hasattr(backend, "client")
        wanted = self.n_jobs or (configured if configured not in (None, 1) else -1)
        cores = wanted if wanted > 0 else max(1, joblib.cpu_count() + 1 + wanted)
        self.on_plan(len(tasks))
        done: dict[int, Outcome] = {}
        try:
            if len(tasks) == 1 or (local and (cores == 1 or seconds < WORTH_A_THREAD)):
                for i, task in enumerate(tasks):
                    done[i] = _run(job, network, i, task, cores, self.monitor)[1]
                    self.on_job()
            else:
                threads = max(1, cores // len(tasks)) if local else 1
                self._spread(job, network, tasks, wanted, threads, done)
        except BaseException:
            self.monitor.abandoned = True
            raise
        return [done[i] for i in range(len(tasks))]

    def _spread(
        self,
        job: Callable[..., Any],
        network: Network,
        tasks: Sequence[Any],
        n_jobs: int,
        threads: int,
        done: dict[int, Any],
    ) -> None:
        for retries in range(RETRIES, -1, -1):
            calls = [
                joblib.delayed(_run)(job, network, i, task, threads, self.monitor)
                for i, task in enumerate(tasks)
                if i not in done
            ]
            parallel = joblib.Parallel(
                n_jobs, prefer="threads", batch_size=1, return_as="generator_unordered"
            )
            try:
                for i, outcome in parallel(calls):
                    done[i] = outcome
                    self.on_job()
                return
            except CancelledError:
                # Dask lost the only copy of the network along with a worker. Send it again.
                if not retries:
                    raise


def _run(
    job: Callable[..., Outcome], network: Network, i: int, task: Any, cores: int, monitor: Monitor
) -> tuple[int, Outcome]:
    with runtime(cores, monitor) as threads:
        return i, job(network, task, threads)

"""Threads and interruption.

Kernels release the GIL and run on ordinary Python threads. Unlike Numba's own threading
layers, these survive a fork, serve several fits at once and never spin. Work is cut into
chunks by the data alone and results are combined in order, so the number of threads never
changes a result.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (Loads the BLAS that kernels call, so that it is limited too.)
from threadpoolctl import ThreadpoolController

from nx_mmsb._types import Array

Chunk = TypeVar("Chunk")
Value = TypeVar("Value")


class Abandoned(Exception):
    """Ends a job whose caller has stopped waiting for it."""


class Monitor:
    """Counts sweeps, and tells running jobs when to give up."""

    def __init__(self, on_sweep: Callable[[], object] | None = None) -> None:
        self.on_sweep = on_sweep
        self.abandoned = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Monitor, ()  # A job in another process reports to nobody.


class Runtime:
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
            if len(running) > 4 * self._threads:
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
def runtime(threads: int = 1, monitor: Monitor | None = None) -> Iterator[Runtime]:
    """Start a job's threads, and keep BLAS to one thread meanwhile."""
    pool = ThreadPoolExecutor(threads, "nx_mmsb") if threads > 1 else None
    with _one_blas_thread:
        try:
            yield Runtime(pool, threads, monitor)
        finally:
            if pool is not None:
                pool.shutdown(cancel_futures=True)


def row_chunks(work: Array, size: float) -> list[slice]:
    """Cut rows into runs of about `size` work; `work` is cumulative, like a CSR indptr."""
    count = 2 ** int(np.log2(max(work[-1] / size, 1)))  # A power of two divides among threads.
    cuts = np.searchsorted(work, np.linspace(0, work[-1], count + 1)[1:-1])
    bounds = np.unique([0, *cuts, len(work) - 1]).tolist()
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def even_chunks(rows: int, size: float) -> list[slice]:
    """Cut `rows` rows into runs of at least `size` and under twice that."""
    count = 2 ** int(np.log2(max(rows / max(size, 1), 1)))
    return [slice(rows * i // count, rows * (i + 1) // count) for i in range(count)]


class _OneBlasThread:
    """Limits BLAS, which is process-wide, from the first job's start to the last job's end."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs = 0
        self._original: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._jobs == 0:
                self._original = [library.num_threads for library in _blas_libraries()]
                _set_blas_threads([1] * len(self._original))
            self._jobs += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._jobs -= 1
            if self._jobs == 0:
                _set_blas_threads(self._original)

    def renew_lock(self) -> None:
        self._lock = threading.Lock()


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas_threads(counts: Sequence[int]) -> None:
    # From 3.8, threadpoolctl obeys only the thread that last set a limit, until that thread
    # lets go. The first job to start and the last to end may be on any two threads.
    for library, count in zip(_blas_libraries(), counts, strict=True):
        let_go = getattr(library, "clear_controlling_thread", lambda force: None)
        let_go(force=True)
        library.set_num_threads(count)
        let_go(force=True)


_one_blas_thread = _OneBlasThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_one_blas_thread.renew_lock)

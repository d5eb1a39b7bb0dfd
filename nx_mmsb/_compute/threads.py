"""Threads and interruption.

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
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (Loads SciPy's own BLAS, so that it is limited too.)
from threadpoolctl import ThreadpoolController

from nx_mmsb._types import Array

Chunk = TypeVar("Chunk")
Value = TypeVar("Value")

#: Chunks in waiting for each thread: enough that none idles, and few enough to hold their results.
QUEUED = 4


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
    with _process_limit:
        own = limit_this_thread()
        try:
            yield
        finally:
            _set_limits(own)


def limit_this_thread() -> list[int]:
    """Set every limit that this thread sees to 1. Returns what they were."""
    return _set_limits([1] * len(_libraries()))


class _ProcessLimit:
    """Holds the process-wide limits at 1, from the first job's start to the last job's end."""

    def __init__(self) -> None:
        self.renew_lock()
        self._jobs = 0
        self._original: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._jobs == 0:
                self._original = _set_limits_elsewhere([1] * len(_libraries()))
            self._jobs += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._jobs -= 1
            if self._jobs == 0:
                _set_limits_elsewhere(self._original)

    def renew_lock(self) -> None:
        self._lock = threading.Lock()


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


_process_limit = _ProcessLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process_limit.renew_lock)

"""Threads and interruption.

Kernels release the GIL and run on ordinary Python threads. Unlike OpenMP's, these survive a fork,
serve several fits at once and never spin. Work is cut into chunks by the data alone and results
are combined in order, so the number of threads never changes a result.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import TypeVar

import numpy as np

from nx_mmsb._compute.blas import limit_this_thread, one_blas_thread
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

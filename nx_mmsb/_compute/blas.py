"""Keep BLAS to one thread while jobs run, because they have threads of their own.

A limit is for the whole process in some builds (OpenBLAS with pthreads), and for the calling
thread alone in others (MKL, and OpenBLAS with OpenMP). No supported version of threadpoolctl can
be relied on to say which. So a thread that ends at once sets the limit, which reaches only the
first kind, and then each working thread limits whatever it still finds unlimited.
"""

import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (Loads SciPy's own BLAS, so that it is limited too.)
from threadpoolctl import ThreadpoolController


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

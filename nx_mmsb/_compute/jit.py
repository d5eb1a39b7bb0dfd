"""How kernels are compiled and cached."""

import gc
import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from nx_mmsb import _types

Function = TypeVar("Function", bound=Callable[..., Any])

#: Compiled code allocates nothing, so it need not count references, which halves its size. It
#: rounds strictly, so a result cannot depend on how the compiler happened to optimise it.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
#: The highest layer that has kernels, and those that it can import.
COMPILED_LAYERS = "_engines", "_starts", "_compute", "_model"
NOTICE = (
    "nx_mmsb is compiling its inner loops. That takes about ten seconds, once after installing."
)


def kernel(function: Function, **options: Any) -> Function:
    """A loop that Python calls. It is compiled on first use, and cached if the disk allows."""
    # Numba checks only a kernel's own file, but names its cache after the function.
    function.__qualname__ += f"_{_digest()}"
    uncached = cache(lambda: numba.njit(**OPTIONS | options)(function))
    try:
        compiled = numba.njit(cache=True, **OPTIONS | options)(function)
    except RuntimeError:  # No folder is writable.
        compiled = uncached()

    @wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return compiled(*arguments)
        except OSError:  # Either what was compiled could not be saved, or the cache cannot be read.
            return (compiled if compiled.signatures else uncached())(*arguments)

    return cast(Function, call)


def step(function: Function, **options: Any) -> Function:
    """A part of a kernel, which only compiled code can call."""
    options |= {"forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**OPTIONS | options)(function))


def random_kernel(function: Function) -> Function:
    """A kernel that takes a NumPy Generator, whose references have to be counted."""
    return kernel(function, _nrt=True)


class Generator(np.random.Generator):
    """One that tells Numba its type. To work that out takes longer than a small graph's kernel."""

    _numba_type_ = numba.typeof(np.random.default_rng(0))


@cache
def _digest() -> str:
    """Of every file from which a kernel may take a step or a constant."""
    folders = (Path(__file__).parents[1] / layer for layer in COMPILED_LAYERS)
    paths = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    sources = (path.read_bytes() for path in [*paths, Path(_types.__file__)])
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


class _Watcher(event.Listener):
    """Says why the first call is slow. Loading a kernel from the cache raises no such event.

    It also pauses the garbage collector, which would take a seventh of that time.
    """

    has_spoken = False
    paused_for: Any = None

    def on_start(self, compiling: Any) -> None:
        dispatcher = compiling.data["dispatcher"]
        if not (getattr(dispatcher.py_func, "__module__", None) or "").startswith("nx_mmsb."):
            return
        if not self.has_spoken:
            self.has_spoken = True
            with suppress(AttributeError, OSError, ValueError):  # There may be no stderr.
                sys.stderr.write(NOTICE + "\n")
        if gc.isenabled():
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Watcher())

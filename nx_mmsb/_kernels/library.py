"""Where the compiled library lies, and loading it. The build script reads this file too."""

import ctypes
import hashlib
import sys
from functools import cache
from pathlib import Path

SOURCES = Path(__file__).parent
BUILT = SOURCES / "built"


def file_name(variant: str, platform: str = sys.platform) -> str:
    """It holds a digest of the sources, so that a stale build is never loaded."""
    sources = (path.read_text("utf-8") for path in sorted(SOURCES.glob("*.[ch]")))
    digest = hashlib.sha256("".join(sources).encode()).hexdigest()[:12]
    suffix = {"win32": "dll", "darwin": "dylib"}.get(platform, "so")
    return f"kernels-{digest}-{variant}.{suffix}"


@cache
def load() -> ctypes.CDLL:
    """The fastest variant that this processor can run. All give the same results."""
    plain, fast = BUILT / file_name("plain"), BUILT / file_name("avx2")
    if not plain.exists():
        stale = "were built from other sources, or for another system"
        state = stale if any(BUILT.glob("kernels-*")) else "are not built"
        raise ImportError(
            f"nx_mmsb's compiled kernels {state}. Build them with "
            f"`pip install -e {SOURCES.parents[1]}` if that is a clone, or else install it again."
        )
    library = ctypes.CDLL(str(plain))
    library.has_avx2.restype = ctypes.c_bool
    return ctypes.CDLL(str(fast)) if fast.exists() and library.has_avx2() else library

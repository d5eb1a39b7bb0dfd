"""Compiles the kernels whenever pip builds the package. As a script, it builds all the wheels.

``CC`` and ``CFLAGS`` choose the compiler and add to its flags. Where there is no GCC or Clang, the
build asks for PyPI's ``ziglang``, which is also the compiler for other systems.
"""

import os
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).parent
LIBRARY = runpy.run_path(str(ROOT / "nx_mmsb" / "_kernels" / "library.py"))
#: Without fused multiply-adds, every processor rounds alike.
FLAGS = "-std=gnu11 -O3 -ffp-contract=off -fno-math-errno -fvisibility=hidden -Wno-psabi -shared"
ZIG = [sys.executable, "-m", "ziglang", "cc"]
#: By wheel's tag, Zig's name for the target.
TARGETS = {
    "manylinux_2_17_x86_64": "x86_64-linux-gnu.2.17",
    "manylinux_2_17_aarch64": "aarch64-linux-gnu.2.17",
    "macosx_11_0_x86_64": "x86_64-macos.11.0",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
    "win_amd64": "x86_64-windows-gnu",
    "win_arm64": "aarch64-windows-gnu",
}
#: Names one of those, to build for it and not for this machine.
TARGET_VARIABLE = "NX_MMSB_WHEEL"


class KernelsHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [] if system_compiler() and TARGET_VARIABLE not in os.environ else ["ziglang>=0.13"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if tag := os.environ.get(TARGET_VARIABLE):
            built = build([*ZIG, "-target", TARGETS[tag]], tag, ROOT / "build" / tag)
        else:  # In place, so that a clone from which the package was installed runs too.
            tag = native_tag()
            built = build(system_compiler() or zig_for(tag), tag, LIBRARY["BUILT"])
        build_data.update(pure_python=False, tag=f"py3-none-{tag}")
        if version != "editable":
            build_data["force_include"] |= {
                str(x): f"nx_mmsb/_kernels/built/{x.name}" for x in built
            }


def build(compiler: list[str], tag: str, folder: Path) -> list[Path]:
    """A plain library and, for x86-64, one that needs AVX2."""
    system = {"win": "win32", "mac": "darwin"}.get(tag[:3], "linux")
    is_x86 = tag.endswith(("x86_64", "amd64"))
    variants: dict[str, list[str]] = {"plain": [], "avx2": ["-mavx2"]} if is_x86 else {"plain": []}
    sources = sorted(map(str, LIBRARY["SOURCES"].glob("*.c")))
    command = [*compiler, *FLAGS.split(), *(["-fPIC"] if system != "win32" else [])]
    command += ["-s"] * (compiler[: len(ZIG)] == ZIG) + shlex.split(os.environ.get("CFLAGS", ""))
    folder.mkdir(parents=True, exist_ok=True)

    def compile_variant(variant: str) -> Path:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:  # A running Python keeps the old.
            made = Path(scratch, LIBRARY["file_name"](variant, system))
            subprocess.run([*command, *variants[variant], *sources, "-o", made, "-lm"], check=True)
            return made.replace(folder / made.name)

    with ThreadPoolExecutor() as pool:
        built = list(pool.map(compile_variant, variants))
    for stale in set(folder.glob("kernels-*")) - set(built):
        stale.unlink()
    return built


@cache
def system_compiler() -> list[str] | None:
    """The first that can build what the kernels need. `cc` may be a stub, or lack its headers."""
    probe = """
        #include <math.h>
        typedef float floats __attribute__((vector_size(16)));
        typedef int integers __attribute__((vector_size(16)));
        double f(integers x) { return lgamma(__builtin_convertvector(x, floats)[0]); }
    """
    usual = [] if sys.platform == "win32" else ["cc", "gcc", "clang"]
    for compiler in map(shlex.split, [os.environ.get("CC", ""), *usual]):
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "probe.c").write_text(probe)
            command = [*compiler, "-shared", "-fPIC", "probe.c", "-lm"]
            is_there = compiler and shutil.which(compiler[0])
            if (
                is_there
                and not subprocess.run(command, cwd=scratch, capture_output=True).returncode
            ):
                return compiler
    return None


def zig_for(tag: str) -> list[str]:
    """Left alone, Zig would use all that this very processor has."""
    target = ["-target", TARGETS[tag]] if tag in TARGETS else []
    return [*ZIG, *target, "-mcpu=baseline"]


def native_tag() -> str:
    """A universal Python on macOS runs on one of two processors, and we build for that one."""
    if sys.platform == "darwin":
        return f"macosx_11_0_{os.uname().machine}"
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")


if __name__ == "__main__":
    for wheel in sys.argv[1:] or TARGETS:
        command = [sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", "dist", "."]
        subprocess.run(command, cwd=ROOT, env=os.environ | {TARGET_VARIABLE: wheel}, check=True)

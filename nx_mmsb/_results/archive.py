"""Arrays in an .npz file, written whole or not at all, and read without trusting them."""

import os
import secrets
import stat
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from nx_mmsb._types import Array


def write(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Write beside the target and rename, so that a failure leaves any earlier file whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: create its folder first.")
    earlier = target.stat() if target.is_file() else None
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    # What replaces a file is private until it gets that file's permissions.
    partial.touch(0o666 if earlier is None else 0o600, exist_ok=False)
    try:
        with open(partial, "wb") as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if earlier is not None:
            with suppress(AttributeError, OSError):  # Not on Windows, nor for every group.
                os.chown(partial, -1, earlier.st_gid)
            partial.chmod(stat.S_IMODE(earlier.st_mode))
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(members: ZipFile, name: str, allowed: Sequence[int | range]) -> Array:
    """One array of numbers. It is unpacked only if each axis has an `allowed` length."""
    with members.open(f"{name}.npy") as member:
        is_first = npy.read_magic(member) == (1, 0)
        shape, _, kind = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            member
        )
        spans = (span if isinstance(span, range) else [span] for span in allowed)
        fits = all(length in span for length, span in zip(shape, spans, strict=True))
        size = member.tell() + kind.itemsize * np.prod(shape, dtype=object)
        if not fits or kind.kind not in "biuf" or size != members.getinfo(member.name).file_size:
            raise ValueError(f"{name} has the wrong shape, type or size.")
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)
        member.read()  # zipfile compares the checksum only on reaching the end.
    if np.isnan(array).any():
        raise ValueError(f"{name} holds a NaN.")
    return array

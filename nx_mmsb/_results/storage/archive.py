"""Arrays and labels in an .npz file, written whole or not at all, and read without trust."""

import copy
import datetime
import os
import secrets
import stat
from collections.abc import Hashable, Mapping
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from nx_mmsb._results.export.frames import pandas
from nx_mmsb._types import Array
from nx_mmsb._warnings import warn

#: By the name of its type, how a period that is stored as text is read.
FROM_TEXT: dict[str, Any] = {
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime64": np.datetime64,
    "Decimal": Decimal,
    "Fraction": Fraction,
    "Timestamp": lambda text: pandas().Timestamp(text),
    "Timedelta": lambda text: pandas().Timedelta(text),
}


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


class Reader:
    """Reads the arrays of an archive, or those whose names begin with a prefix."""

    def __init__(self, members: ZipFile) -> None:
        self.members, self.prefix = members, ""
        self._names = {name.removesuffix(".npy") for name in members.namelist()}

    def under(self, prefix: str) -> "Reader":
        reader = copy.copy(self)
        reader.prefix += prefix
        return reader

    def has(self, name: str) -> bool:
        return self.prefix + name in self._names

    def maybe(self, name: str, *allowed: int | range) -> Array | None:
        return self.take(name, *allowed) if self.has(name) else None

    def take(self, name: str, *allowed: int | range) -> Array:
        """One array of numbers. It is unpacked only if each axis has an `allowed` length."""
        with self.members.open(f"{self.prefix}{name}.npy") as member:
            is_first = npy.read_magic(member) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, kind = read_header(member)
            spans = (span if isinstance(span, range) else [span] for span in allowed)
            fits = all(length in span for length, span in zip(shape, spans, strict=True))
            size = member.tell() + kind.itemsize * np.prod(shape, dtype=object)
            stated = self.members.getinfo(member.name).file_size
            if not fits or kind.kind not in "biuf" or size != stated:
                raise ValueError(f"{name} has the wrong shape, type or size.")
            member.seek(0)
            array = npy.read_array(member, allow_pickle=False)
            member.read()  # zipfile compares the checksum only on reaching the end.
        if np.isnan(array).any():
            raise ValueError(f"{name} holds a NaN.")
        return array


def encode(label: Any) -> Any:
    """A label as JSON, where a list stands for a tuple."""
    if isinstance(label, np.integer | np.floating | np.bool_ | np.str_):
        label = label.item()
    if type(label) is tuple:
        return [encode(part) for part in label]
    if label is None or (type(label) in (str, int, float, bool) and label == label):
        return label
    raise ValueError(
        f"The label {label!r}, a {type(label).__name__}, would not come back from a file as it "
        "is. Use integers, strings, floats or tuples of them, as nx.relabel_nodes(G, str) does, "
        "and fit again. Nothing was written."
    )


def decode(label: Any) -> Any:
    return tuple(map(decode, label)) if isinstance(label, list) else label


def encode_periods(periods: list[Any]) -> list[Any]:
    """The periods as JSON. A file holds no code, so objects of other classes become text."""
    try:
        return list(map(_encode_period, periods))
    except ValueError:
        texts = list(map(str, periods))
    if len(set(texts)) < len(texts):
        texts = [f"{t}: {text}" for t, text in enumerate(texts)]
    warn(
        f"The periods are saved as text, such as {texts[0]!r}, because a file cannot hold their "
        "class. Numbers, text, dates, times and tuples of these come back as they are."
    )
    return texts


def _encode_period(period: Any) -> Any:
    kind = type(period).__name__
    if isinstance(period, tuple):
        return list(map(_encode_period, period))
    if kind == "Period" and hasattr(period, "freqstr"):  # pandas' own, as is the next.
        return {"type": kind, "text": str(period), "frequency": period.freqstr}
    if kind == "Interval" and hasattr(period, "closed"):
        ends = _encode_period((period.left, period.right))
        return {"type": kind, "ends": ends, "closed": period.closed}
    if kind == "timedelta":
        return {"type": kind, "parts": [period.days, period.seconds, period.microseconds]}
    if kind == "timedelta64":
        return {"type": kind, "parts": [int(period.astype(int)), np.datetime_data(period.dtype)]}
    return {"type": kind, "text": str(period)} if kind in FROM_TEXT else encode(period)


def decode_period(entry: Any) -> Hashable:
    if not isinstance(entry, dict):
        return tuple(map(decode_period, entry)) if isinstance(entry, list) else entry
    if entry["type"] == "Interval":
        return pandas().Interval(*map(decode_period, entry["ends"]), entry["closed"])
    if entry["type"] == "Period":
        return pandas().Period(entry["text"], entry["frequency"])
    if entry["type"] in ("timedelta", "timedelta64"):
        kind = datetime.timedelta if entry["type"] == "timedelta" else np.timedelta64
        return kind(*decode(entry["parts"]))
    return FROM_TEXT[entry["type"]](entry["text"])

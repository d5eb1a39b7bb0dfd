"""A fit over time in a file: each period as a saved fit, under a prefix of its own."""

import datetime
import os
from collections.abc import Hashable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from nx_mmsb._results.export.frames import pandas
from nx_mmsb._results.history import History
from nx_mmsb._results.storage import one_fit as storage
from nx_mmsb._results.storage.archive import Reader, decode, encode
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


def write(history: History, path: str | os.PathLike[str]) -> None:
    entries = []
    arrays: dict[str, Any] = {"positions": history.positions, "levels": history.levels}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    labels = _labels(list(history.periods))
    for t, fitted in enumerate(history.periods.values()):
        header, own = storage.contents(fitted)
        entries.append({"period": labels[t], "fit": header})
        arrays |= {f"period_{t}_{name}": array for name, array in own.items()}
    header = {"nodes": encode(history.nodes), "periods": entries, "is_log": history.is_log}
    storage.write(header | {"persistence_learned": history.persistence_learned}, arrays, path)


def rebuild(header: dict[str, Any], file: Reader, family: Any) -> History:
    periods = {
        _decode_period(entry["period"]): storage.rebuild(
            entry["fit"], file.under(f"period_{t}_"), family
        )
        for t, entry in enumerate(header["periods"])
    }
    positions = np.arange(len(periods), dtype=float)  # As earlier versions were fitted.
    if file.has("positions"):
        positions = file.take("positions", len(periods))
    if not (np.diff(positions) > 0).all():
        raise ValueError("The periods are out of order.")
    levels = file.maybe("levels", len(header["periods"][0]["fit"]["relations"]), len(periods))
    flags = header["persistence_learned"], header.get("is_log", False)
    return History(decode(header["nodes"]), periods, positions, *flags, levels)


def _labels(periods: list[Any]) -> list[Any]:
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


def _decode_period(entry: Any) -> Hashable:
    if not isinstance(entry, dict):
        return tuple(map(_decode_period, entry)) if isinstance(entry, list) else entry
    if entry["type"] == "Interval":
        return pandas().Interval(*map(_decode_period, entry["ends"]), entry["closed"])
    if entry["type"] == "Period":
        return pandas().Period(entry["text"], entry["frequency"])
    if entry["type"] in ("timedelta", "timedelta64"):
        kind = datetime.timedelta if entry["type"] == "timedelta" else np.timedelta64
        return kind(*decode(entry["parts"]))
    return FROM_TEXT[entry["type"]](entry["text"])

"""A fit over time in a file: each period as a saved fit, under a prefix of its own."""

import datetime
import os
from collections.abc import Hashable
from typing import Any

import numpy as np

from nx_mmsb._results.export.frames import pandas
from nx_mmsb._results.history import History
from nx_mmsb._results.storage import one_fit as storage
from nx_mmsb._results.storage.archive import Reader, decode, encode


def write(history: History, path: str | os.PathLike[str]) -> None:
    entries = []
    arrays: dict[str, Any] = {}
    for t, (period, fitted) in enumerate(history.periods.items()):
        header, own = storage.contents(fitted)
        entries.append({"period": _encode_period(period), "fit": header})
        arrays |= {f"period_{t}_{name}": array for name, array in own.items()}
    header = {"nodes": encode(history.nodes), "periods": entries}
    storage.write(header | {"persistence_learned": history.persistence_learned}, arrays, path)


def rebuild(header: dict[str, Any], file: Reader, family: Any) -> History:
    periods = {
        _decode_period(entry["period"]): storage.rebuild(
            entry["fit"], file.under(f"period_{t}_"), family
        )
        for t, entry in enumerate(header["periods"])
    }
    return History(decode(header["nodes"]), periods, header["persistence_learned"])


def _encode_period(period: Any) -> Any:
    kind = type(period).__name__
    if kind == "Period":  # pandas' own, as are the next two.
        return {"type": kind, "text": str(period), "frequency": period.freqstr}
    if kind == "Interval":
        return {
            "type": kind,
            "ends": [_encode_period(period.left), _encode_period(period.right)],
            "closed": period.closed,
        }
    if kind == "Timestamp" or type(period) in (datetime.date, datetime.datetime):
        return {"type": kind, "text": period.isoformat()}
    return (
        {"type": kind, "text": str(period)} if isinstance(period, np.datetime64) else encode(period)
    )


def _decode_period(entry: Any) -> Hashable:
    if not isinstance(entry, dict):
        return decode(entry)
    if entry["type"] in ("date", "datetime"):
        return getattr(datetime, entry["type"]).fromisoformat(entry["text"])
    if entry["type"] == "datetime64":
        return np.datetime64(entry["text"])
    if entry["type"] == "Interval":
        return pandas().Interval(*map(_decode_period, entry["ends"]), entry["closed"])
    if entry["type"] == "Period":
        return pandas().Period(entry["text"], entry["frequency"])
    return pandas().Timestamp(entry["text"])

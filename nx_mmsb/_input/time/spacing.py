"""How far apart moments are, and the bins of `every=`."""

import calendar
import datetime as dt
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from nx_mmsb._input import checks
from nx_mmsb._input.time.moments import UNDATED, is_undated, readings, unpacked
from nx_mmsb._types import Array

DAY = dt.timedelta(days=1)
LENGTHS = {"hour": DAY / 24, "day": DAY, "week": 7 * DAY}


def positions(moments: list[Any]) -> Array:
    """Rising moments in units of the median gap, from 0. Months are all equally long."""
    moments = unpacked(moments)
    if isinstance(moments[0], dt.datetime):
        moments = _by_the_calendar(moments)
    gaps = np.diff([x / DAY if isinstance(x, dt.timedelta) else x for x in moments]).astype(float)
    if not len(gaps) or gaps.min() <= 0:
        return np.arange(len(moments), dtype=float)
    gaps /= np.quantile(gaps, 0.5, method="lower")
    return np.cumsum([0, *np.where(np.isclose(gaps, 1), 1, gaps)])


def _by_the_calendar(moments: Sequence[dt.datetime]) -> list[Any]:
    """In months or days if they are whole ones apart, whatever the clocks did in summer."""
    if len({x.time() for x in moments}) > 1 or len({x.date() for x in moments}) < len(moments):
        return [x - moments[0] for x in moments]
    day = max(x.day for x in moments)
    if all(x.day == min(day, calendar.monthrange(x.year, x.month)[1]) for x in moments):
        return [12 * x.year + x.month for x in moments]
    return [x.toordinal() for x in moments]


def binned(labels: Sequence[Any], every: Any, time: Hashable) -> list[Any]:
    """The start of each label's bin."""
    found = readings(labels)
    examples = f"{time!r}, such as {labels[0]!r} and {labels[-1]!r},"
    if len(found) != 1:
        raise ValueError(
            f"every= cannot bin the values of {examples} because they are "
            f"{'ambiguous' if found else 'not all numbers or all times of one kind'}. Write them "
            "as 2024-03-01 14:30, or convert them with pandas.to_datetime(..., format=...)."
        )
    if isinstance(every, str):
        checks.choice("every", every, [*LENGTHS, "month", "year"], ", a number or a timedelta")
        length, moments = LENGTHS.get(every), unpacked(found[0])
    else:
        length, moments = (readings([every]) or [[None]])[0][0], found[0]
        if not isinstance(length, int | float | dt.timedelta) or length <= 0 * length:
            raise ValueError(f"every must be a positive number or timedelta; received {every!r}.")
        moments = unpacked(moments) if isinstance(length, dt.timedelta) else moments

    are_numbers = isinstance(moments[0], int | float)
    if are_numbers != isinstance(length, int | float) or not (
        length or isinstance(moments[0], dt.datetime)
    ):
        remedy = "a number in their unit: 86400 for days, if they are seconds"
        raise ValueError(
            f"every={every!r} does not suit the values of {examples[:-1]}. Pass "
            f"{remedy if are_numbers else 'a timedelta, or a word such as day'}."
        )
    if are_numbers:  # 0.3 / 0.1 falls just short of 3.
        return [round(math.floor(round(x / length, 9)) * length, 12) for x in moments]
    if isinstance(moments[0], dt.timedelta):
        return [x // length * length for x in moments]
    starts = _starts(moments, every, length)
    if all(x.date() == UNDATED.date() for x in starts) and length and length < DAY:
        return [x.timetz() for x in starts]
    if is_undated(starts[0]):
        raise ValueError(f"every= cannot bin the values of {examples} without a year. Add it.")
    are_days = type(labels[0]) is dt.date and not (length and length % DAY)
    return [x.date() for x in starts] if are_days else starts


def _starts(moments: Sequence[dt.datetime], every: Any, length: Any) -> list[dt.datetime]:
    """By the clock of the moments' time zone, or by UTC if they have several."""
    if len({str(x.tzinfo) for x in moments}) > 1:
        moments = [x.astimezone(dt.UTC) for x in moments]
    zone: Any = moments[0].tzinfo
    clock = [dt.datetime.combine(x.date(), x.time()) for x in moments]
    if length is None:
        starts = [dt.datetime(x.year, x.month if every == "month" else 1, 1) for x in clock]
    else:
        first = dt.datetime.combine(min(clock), dt.time())
        first -= first.weekday() * DAY * (isinstance(every, str) and every == "week")
        starts = [first + (x - first) // length * length for x in clock]
    return [
        zone.localize(x) if hasattr(zone, "localize") else x.replace(tzinfo=zone) for x in starts
    ]

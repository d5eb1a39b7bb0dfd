"""The labels of periods as moments: numbers, durations or datetimes, and their gaps and bins."""

import calendar
import datetime as dt
import math
import numbers
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np
from dateutil import parser

from nx_mmsb._input import checks
from nx_mmsb._input.graphs.measurements import as_number
from nx_mmsb._types import Array
from nx_mmsb._warnings import warn

#: Fills in what a label leaves out. It is a Monday in a leap year, and no data are from that year.
UNDATED = dt.datetime(24, 1, 1)
THREE_NUMBERS = re.compile(r"(?<![\d:])(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})(?![\d:])")
#: Where the month and the day are among those three, and the options that tell dateutil so.
FIELDS = {(0, 1): {}, (1, 0): {"dayfirst": True}, (1, 2): {"yearfirst": True}}
#: The end of "Dec-19" or "12/19" is a year or a day.
SHORT_YEAR = re.compile(r"^([a-z]+|\d\d?)[-/ ']+(\d\d)$", re.IGNORECASE)
QUARTER = re.compile(r"(\d*)\W*q([1-4])\W*(\d*)|()([1-4])q\W*(\d*)", re.IGNORECASE)
#: dateutil would take "t1" and "2nd" for days of a month.
COUNTER = re.compile(r"[a-z]?\W*\d+(st|nd|rd|th)?", re.IGNORECASE)
#: Numbers that spell a month or a day.
PACKED = {"%Y%m": r"(1[89]|20)\d{4}", "%Y%m%d": r"(1[89]|20)\d{6}", "%m.%Y": r"\d\d?\.(19|20)\d\d"}
MOST_FILLED = 10_000
DAY = dt.timedelta(days=1)
LENGTHS = {"hour": DAY / 24, "day": DAY, "week": 7 * DAY}
REWRITE = (
    "Write them as 2024-03-01 14:30, or convert them with pandas.to_datetime(..., format=...)."
)


class _FixedCentury(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """As POSIX has it. dateutil's own rule depends on today's date."""
        return year if year >= 100 or century_specified else year + (1900 if year >= 69 else 2000)


CALENDAR = _FixedCentury()


def readings(labels: Sequence[Any]) -> list[list[Any]]:
    """Each way to read all the labels as moments of one kind. Names have none."""
    if all(isinstance(label, str) for label in labels):
        texts = [label.strip() for label in dict.fromkeys(labels)]
        by_text = (dict(zip(texts, x, strict=True)) for x in _of_texts(texts))
        found = [[own[label.strip()] for label in labels] for own in by_text]
    else:
        found = [list(map(_moment, labels))]
    return [x for x in found if None not in x and len(set(map(_kind, x))) == 1]


def unpacked(moments: list[Any]) -> list[Any]:
    """Numbers that all spell dates, such as 202403 or 11.2023, as those dates."""
    for form, pattern in PACKED.items() if isinstance(moments[0], int | float) else ():
        texts = [f"{x:.4f}".removesuffix(".0000") for x in moments]
        with suppress(ValueError):
            if all(re.fullmatch(pattern, text) for text in texts):
                return [dt.datetime.strptime(text, form) for text in texts]
    return moments


def start_is_clear(rising: Sequence[Any], label: Any) -> bool:
    """Hours, weekdays, months and two-digit years go round, so the longest gap must be the last."""
    if not (isinstance(label, str) and isinstance(rising[0], dt.datetime)):
        return True
    cycles = (x * DAY for x in (1, 7, 366) if rising[-1].replace(tzinfo=None) < UNDATED + x * DAY)
    gap = next(cycles, 36525 * DAY) - (rising[-1] - rising[0])
    return bool(re.search(r"\d{4}", label)) or all(b - a < gap for a, b in pairwise(rising))


def _moment(label: Any) -> Any:
    label = getattr(label, "start_time", getattr(label, "left", label))  # A Period, an Interval.
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label.astype(f"{label.dtype.kind}8[us]").item()
    if isinstance(label, dt.datetime | dt.timedelta):
        return label
    if isinstance(label, dt.date):
        return dt.datetime.combine(label, dt.time())
    if isinstance(label, dt.time):
        return dt.datetime.combine(UNDATED, label)
    if isinstance(label, numbers.Real | Decimal) and np.isfinite(number := as_number(label)):
        return int(label) if isinstance(label, numbers.Integral) else number
    return None


def _kind(moment: Any) -> tuple[bool, ...]:
    """Only moments of one kind can be compared."""
    is_local = getattr(moment, "tzinfo", None) is None
    return isinstance(moment, dt.datetime), isinstance(moment, dt.timedelta), is_local


def _of_texts(texts: Sequence[str]) -> list[list[Any]]:
    if all(as_number(text) == as_number(text) for text in texts):
        return [[_moment(as_number(text)) for text in texts]]
    with suppress(ValueError):  # Many times faster, which a long log needs.
        return [[dt.datetime.fromisoformat(text) for text in texts]]
    spellings = [list(map(_with_month_for_quarter, texts))]
    if all(map(SHORT_YEAR.match, spellings[0])):
        spellings.insert(0, [SHORT_YEAR.sub(_with_century, text) for text in spellings[0]])
    found: dict[tuple[dt.datetime, ...], None] = {}
    zones: set[str] = set()
    for spelling in spellings:
        for fields in FIELDS:
            with suppress(ValueError, OverflowError):
                found[tuple(_parsed(text, fields, zones) for text in spelling)] = None
    if found and len(zones) > 1:
        order = [text for _, text in sorted(zip(next(iter(found)), texts, strict=True))]
        warn(
            f"The time zones {checks.listing(sorted(zones))} are taken as one, because such names "
            f"mean different things around the world. That gives the order {checks.listing(order)}"
            ". Write offsets from UTC, such as -05:00."
        )
    return [list(moments) for moments in found]


def _parsed(text: str, fields: tuple[int, int], zones: set[str]) -> dt.datetime:
    """The names of time zones whose offset is unknown are added to `zones`."""

    def zone(name: str | None, offset: int | None) -> int | None:
        zones.update([name] if name and offset is None else [])
        return offset

    three = THREE_NUMBERS.search(text)
    if COUNTER.fullmatch(text):
        raise ValueError(text)
    options: Any = FIELDS[fields] if three or not re.search("[A-Za-z]{3}", text) else {}
    moment = parser.parse(text, CALENDAR, default=UNDATED, tzinfos=zone, **options)
    # dateutil takes its options as hints, and would read each text of one list in its own way.
    if three and [int(three[i + 1]) for i in fields] != [moment.month, moment.day]:
        raise ValueError(text)
    if three and len(three[1]) > 2 and fields != (1, 2):
        raise ValueError(text)
    return moment


def _with_month_for_quarter(text: str) -> str:
    if not (found := QUARTER.fullmatch(text)):
        return text
    before, quarter, after = (x for x in found.groups() if x is not None)
    month = ("Jan", "Apr", "Jul", "Oct")[int(quarter) - 1]
    return f"1 {month} {before}{after}"


def _with_century(found: re.Match[str]) -> str:
    return f"{found[1]}/{CALENDAR.convertyear(int(found[2]))}"


def positions(moments: list[Any]) -> Array:
    """Rising moments in units of the median gap, from 0. Months are all equally long."""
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


def binned(labels: Sequence[Any], every: Any, time: Hashable, fill: bool = False) -> list[Any]:
    """The start of each label's bin. With `fill`, those of all the bins in between follow."""
    found = readings(labels)
    examples = f"{time!r}, such as {labels[0]!r} and {labels[-1]!r},"
    if len(found) != 1:
        raise ValueError(
            f"every= cannot bin the values of {examples} because they are "
            f"{'ambiguous' if found else 'not all numbers or all times of one kind'}. {REWRITE}"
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
    is_dated = isinstance(moments[0], dt.datetime)
    if are_numbers != isinstance(length, int | float) or not (length or is_dated):
        remedy = "a number in their unit: 86400 for days, if they are seconds"
        raise ValueError(
            f"every={every!r} does not suit the values of {examples[:-1]}. Pass "
            f"{remedy if are_numbers else 'a timedelta, or a word such as day'}."
        )
    if fill:  # Half a step at a time, so that no bin is passed over.
        first, step = min(moments), (length or 28 * DAY) / 2
        count = int((max(moments) - first) / step)
        checks.limited("until", count // 2, MOST_FILLED, "periods", "Leave an open end blank.")
        moments = moments + [first + i * step for i in range(count)]
    if are_numbers:  # 0.3 / 0.1 falls just short of 3.
        return [round(math.floor(round(x / length, 9)) * length, 12) for x in moments]
    if isinstance(moments[0], dt.timedelta):
        return [x // length * length for x in moments]
    starts = _starts(moments, every, length)
    if all(x.date() == UNDATED.date() for x in starts) and length and length < DAY:
        return [x.timetz() for x in starts]
    if starts[0].year == UNDATED.year:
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
    if zone and length and length <= DAY / 24:  # When the clocks go back, an hour comes twice.
        zones = (dt.timezone(x.utcoffset() or 0 * DAY) for x in moments)
        return [x.replace(tzinfo=next(zones)) for x in starts]
    localize = getattr(zone, "localize", lambda x: x.replace(tzinfo=zone))  # pytz has its own way.
    return list(map(localize, starts))

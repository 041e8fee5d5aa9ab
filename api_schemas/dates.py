"""Dates as ISO 8601 text, and the time axis that relates them to `t`. They are kept to the microsecond."""

import math
import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from api_schemas.base import DateText, Input, Number, choose, invalid, plain, shorten, tag
from api_schemas.findings import as_numbers

UNITS = {
    "millisecond": timedelta(milliseconds=1),
    "second": timedelta(seconds=1),
    "minute": timedelta(minutes=1),
    "hour": timedelta(hours=1),
    "day": timedelta(days=1),
    "week": timedelta(weeks=1),
    "year": timedelta(days=365.25),
}
ADVICE = "Write dates as 2024-01-31, 2024-01-31T13:45 or 2024-01-31T13:45+01:00"
_SHORT_UNITS = {"ms": "millisecond", "s": "second", "min": "minute", "h": "hour", "d": "day"}
_MICROSECOND = timedelta(microseconds=1)
_ISO = re.compile(
    r"(?P<day>\d{4}-\d\d-\d\d|\d{8}|\d{4}-?W\d\d(?:-?\d)?)"
    r"(?:(?:T| +)(?P<hour>\d\d)(?P<rest>:?\d\d(?::?\d\d(?:[.,]\d+)?)?)? ?(?P<zone>Z|[-+]\d\d(?::?[0-5]\d){0,2})?)?",
    re.ASCII,
)


def read_date(text: str) -> datetime | None:
    """None unless it is ISO 8601. Alone, `fromisoformat` would read 13.30 as 13:00:00.3, and a day's zone as a time."""
    text = text.strip().upper()
    if not (match := _ISO.fullmatch(text + "-01" if len(text) == 7 and text[4] == "-" else text)):
        return None
    day, hour, rest, zone = match.groups("")
    try:
        if hour == "24" and not rest.strip(":.,0"):
            return datetime.fromisoformat(f"{day}T00{zone}") + UNITS["day"]
        return datetime.fromisoformat(f"{day}T{hour}{rest}{zone}" if hour else day)
    except (ValueError, OverflowError):
        return None


def as_text(value: Any) -> Any:
    """With ISO text for each date of Python, NumPy, pandas or xarray, alone or in a list. A period is its start.

    Text has the zone's offset at that instant, so differences are elapsed time even across a change of the clocks.
    """
    if getattr(getattr(value, "dtype", None), "kind", None) in ("M", "O", "U"):
        array = np.asarray(value.data if hasattr(value, "dims") else value)  # xarray's own would drop the zone.
        if array.dtype.kind == "M":
            return np.datetime_as_string(array.astype("datetime64[us]"), "us").tolist()
        value = array.tolist()
    if isinstance(value, list | tuple | set | frozenset):
        return value if set(map(type, value)) <= {float, int, str} else [_entry_as_text(entry) for entry in value]
    return _entry_as_text(value)


def _entry_as_text(entry: Any) -> Any:
    if hasattr(entry, "to_timestamp") and hasattr(entry, "ordinal"):
        entry = entry.start_time
    if isinstance(entry, date):
        return entry.isoformat()
    return as_text(entry) if getattr(getattr(entry, "dtype", None), "kind", None) == "M" else entry


class TimeAxis(NamedTuple):
    """`t` counts units of elapsed time from the origin. Dates are given in the origin's offset from UTC."""

    origin: datetime
    unit: str

    @classmethod
    def of(cls, origin: str | None, unit: str | None) -> "TimeAxis | None":
        """From fields that have been checked."""
        return cls(datetime.fromisoformat(origin), unit) if origin and unit else None

    def __str__(self) -> str:
        return f"t counts {self.unit}s from {self.labels([0])[0]}"

    def time_of(self, moment: datetime) -> float:
        return (moment - self.origin) / UNITS[self.unit]

    def date_of(self, time: float) -> datetime:
        """Raises OverflowError outside the years 1 to 9999."""
        exact = float(time) * (UNITS[self.unit] // _MICROSECOND)
        # Over a century a float cannot hold every microsecond, so a whole second within its rounding is preferred.
        whole = round(exact / 1e6) * 10**6
        return self.origin + _MICROSECOND * (whole if abs(whole - exact) <= 4 * math.ulp(exact) else round(exact))

    def texts(self, times: Iterable[float]) -> list[str]:
        """For programs: timestamps, all of one length."""
        moments = [self.date_of(time) for time in times]
        digits = "microseconds" if any(one.microsecond for one in moments) else "seconds"
        return [one.isoformat(timespec=digits) for one in moments]

    def labels(self, times: Iterable[float]) -> list[str]:
        """For people: without the parts that are zero in all."""
        moments = [self.date_of(time) for time in times]
        fine = any(one.second or one.microsecond for one in moments)
        if not (fine or self.origin.tzinfo or any(one.hour or one.minute for one in moments)):
            return [one.date().isoformat() for one in moments]
        return [one.isoformat(" ", "auto" if fine else "minutes") for one in moments]


def read_unit(word: Any) -> Any:
    if not isinstance(word := plain(word), str):
        return word
    if (unit := _SHORT_UNITS.get(word, word.removesuffix("s"))) not in UNITS:
        raise invalid(f"'{shorten(word)}' is no unit: use one of {', '.join(UNITS)}. A year is 365.25 days.")
    return unit


def _checked_date(text: str) -> str:
    if (moment := read_date(text)) is None:
        raise invalid(f"'{shorten(text)}' is not a date. {ADVICE}.")
    return moment.isoformat()


TimeUnit = Annotated[
    Literal["millisecond", "second", "minute", "hour", "day", "week", "year"], BeforeValidator(read_unit)
]
Date = Annotated[DateText, AfterValidator(_checked_date)]
OutputTime = Annotated[
    Annotated[Number, tag("number")] | Annotated[Date, tag("date")],
    choose(lambda time: "date" if isinstance(as_numbers(time), str) else "number", "a number or a date"),
]
"""One of a result's times. A date stays text, since only that result knows its origin."""


class AsOf(Input):
    """When the law of a dated result holds. The request takes from here what it does not say itself."""

    start_time: Number
    time_unit: TimeUnit
    time_origin: Date


Dated = Annotated[AsOf | None, Field(description="From `as_initial()` of a result with dates.")]

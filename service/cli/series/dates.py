"""A column of dates, as numbers of a stated unit since a stated origin."""

import re
from datetime import datetime, timedelta
from functools import lru_cache

from api_schemas.base import plain, shorten
from proxflow.errors import RequestError

_SECONDS = {
    "millisecond": 1e-3,
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86400,
    "week": 604800,
    "year": 31557600,
}
_SHORT = {"ms": "millisecond", "s": "second", "min": "minute", "h": "hour", "d": "day"}
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(
    r"(?:T|,? +)(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AP]M)? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$", re.I
)
_ORDERS = {"ymd": (0, 1, 2), "dmy": (2, 1, 0), "mdy": (2, 0, 1)}
"""Where the year, the month and the day stand."""
_ADVICE = "Write dates as 2024-01-31 or 2024-01-31 13:45"


def read_dates(cells: list[tuple[int, str]], unit: str, origin: str) -> list[float]:
    """`cells` come with their lines."""
    word = plain(unit)
    if (seconds := _SECONDS.get(_SHORT.get(word, word.removesuffix("s")))) is None:
        raise RequestError(f"--time-unit {shorten(unit)}: use one of {', '.join(_SECONDS)}. A year is 365.25 days.")
    if (zero := _moment(origin, "ymd")) is None:
        raise RequestError(f"--time-origin {shorten(origin)}: not a date. {_ADVICE}.")
    moments = _in_one_order(cells)
    for (line, cell), moment in zip(cells, moments, strict=True):
        if (moment.tzinfo is None) != (zero.tzinfo is None):
            raise RequestError(
                f"Line {line}: only one of {cell!r} and the origin {origin!r} has a time zone. Give both one, such "
                "as Z or +01:00, or neither."
            )
    return [(moment - zero) / timedelta(seconds=seconds) for moment in moments]


def is_date(cell: str) -> bool:
    return any(_moment(cell, order) for order in _ORDERS)


def _in_one_order(cells: list[tuple[int, str]]) -> list[datetime]:
    """Day and month may stand either way round only if the column itself shows which."""
    readings: dict[str, list[datetime]] = {order: [] for order in _ORDERS}
    for line, cell in cells:
        found = {order: moment for order in readings if (moment := _moment(cell, order))}
        if not found:
            raise RequestError(f"Line {line}: {shorten(cell)!r} is not a date like those above it. {_ADVICE}.")
        readings = {order: readings[order] for order in found}
        for order, moment in found.items():
            readings[order].append(moment)
    first, *others = readings.values()
    for other in others:
        for (line, cell), one, two in zip(cells, first, other, strict=True):
            if one != two:
                raise RequestError(f"Line {line}: {cell!r} may have its day first or its month. {_ADVICE}.")
    return first


def _moment(cell: str, order: str) -> datetime | None:
    try:
        if re.match(r"\d{4}-?\d\d-?\d\d(?!\d)", cell) and not cell.upper().endswith(("M", "UTC", "GMT")):
            return datetime.fromisoformat(re.sub(r" (\d:)", r" 0\1", cell)) if order == "ymd" else None
        clock = _CLOCK.search(cell)
        day = _day(cell[: clock.start()] if clock else cell, order)
        if clock is None:
            return datetime.fromisoformat(day)
        hour, rest, half, zone = clock.groups("")
        hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half and int(hour) <= 12 else int(hour)
        return datetime.fromisoformat(f"{day}T{hours:02}{rest}{'Z' if zone.isalpha() else zone}")
    except ValueError:
        return None


@lru_cache(maxsize=64)
def _day(text: str, order: str) -> str:
    """As ISO writes it. Raises ValueError for any other order, or a year of two digits."""
    parts = re.split(r"[-/., ]+", text.strip().lower())
    year, month, day = (parts[index] for index in _ORDERS[order]) if len(parts) == 3 else ("",) * 3
    # Dates with points have their day first wherever they are written.
    if len(year) != 4 or (order == "mdy" and "." in text and month.isdigit()):
        raise ValueError
    names = [name for name in _MONTHS if len(month) > 2 and name.startswith(month)]
    return f"{int(year):04}-{_MONTHS.index(names[0]) + 1 if names else int(month):02}-{int(day):02}"

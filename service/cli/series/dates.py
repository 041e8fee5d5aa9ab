"""A column of dates, as people and spreadsheets write them."""

import re
from datetime import datetime
from functools import lru_cache

from api_schemas.base import shorten
from api_schemas.dates import read_date
from proxflow.errors import RequestError

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
CLOCK = re.compile(r"(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AP]M)? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$", re.I)
_LATER_CLOCK = re.compile(r"(?:[T_]|,? +)" + CLOCK.pattern, re.I)
_DIGITS = re.compile(r"((?:19|20)\d{6})(\d\d|\d{4}|\d{6})")
"""As weather services write them: 2024013123."""
_SHORT_YEAR = re.compile(r"\d\d?[-/. ]+\w+[-/., ]+\d\d(?![\d:])")
_ORDERS = {"ymd": (0, 1, 2), "dmy": (2, 1, 0), "mdy": (2, 0, 1)}
"""Where the year, the month and the day stand."""
_ADVICE = "Write dates as 2024-01-31 or 2024-01-31 13:45"


def read_dates(cells: list[tuple[int, str]]) -> list[datetime]:
    """`cells` come with their lines."""
    moments = _in_one_order(cells)
    for (line, cell), moment in zip(cells, moments, strict=True):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise RequestError(
                f"Line {line}: only one of {cell!r} and {cells[0][1]!r}, on line {cells[0][0]}, has a time zone. Give "
                "a zone, such as Z or +01:00, to every date or to none."
            )
    return moments


def read_origin(text: str) -> str:
    if (moment := _moment(text.strip(), "ymd")) is None:
        raise RequestError(f"--time-origin {shorten(text)}: not a date. {_ADVICE}, with any zone after the time.")
    return moment.isoformat()


def is_date(cell: str) -> bool:
    return any(_moment(cell, order) for order in _ORDERS)


def _in_one_order(cells: list[tuple[int, str]]) -> list[datetime]:
    """Day and month may stand either way round only if the column itself shows which."""
    readings: dict[str, list[datetime]] = {order: [] for order in _ORDERS}
    for line, cell in cells:
        found = {order: moment for order in readings if (moment := _moment(cell, order))}
        if not found:
            raise RequestError(f"Line {line}: {shorten(cell)!r} {_fault(cell, line == cells[0][0])}. {_ADVICE}.")
        readings = {order: readings[order] for order in found}
        for order, moment in found.items():
            readings[order].append(moment)
    first, *others = readings.values()
    for other in others:
        for (line, cell), one, two in zip(cells, first, other, strict=True):
            if one != two:
                raise RequestError(f"Line {line}: {cell!r} may have its day first or its month. {_ADVICE}.")
    return first


def _fault(cell: str, is_first: bool) -> str:
    if _SHORT_YEAR.match(cell):
        return "is not a date: the year needs four digits"
    if is_date(cell):
        return "has its day, month and year in another order than the dates above it"
    return "is not a date or a number" if is_first else "is not a date"


def _moment(cell: str, order: str) -> datetime | None:
    if order == "ymd" and (moment := read_date("T".join(run.groups()) if (run := _DIGITS.fullmatch(cell)) else cell)):
        return moment
    clock = _LATER_CLOCK.search(cell)
    try:
        day = _day(cell[: clock.start()] if clock else cell, order)
    except ValueError:
        return None
    if clock is None:
        return read_date(day)
    hour, rest, half, zone = clock.groups("")
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half and int(hour) <= 12 else int(hour)
    return read_date(f"{day}T{hours:02}{rest}{'Z' if zone.isalpha() else zone}")


@lru_cache(maxsize=64)
def _day(text: str, order: str) -> str:
    """As ISO writes it. Raises ValueError for any other order, or a year of two digits."""
    if order == "ymd" and re.fullmatch(r"\d{8}", text):
        return text
    parts = re.split(r"[-/., ]+", text.strip().lower())
    year, month, day = (parts[index] for index in _ORDERS[order]) if len(parts) == 3 else ("",) * 3
    # Dates with points have their day first wherever they are written.
    if len(year) != 4 or (order == "mdy" and "." in text and month.isdigit()):
        raise ValueError
    names = [name for name in _MONTHS if len(month) > 2 and name.startswith(month)]
    return f"{int(year):04}-{_MONTHS.index(names[0]) + 1 if names else int(month):02}-{int(day):02}"

"""Which column of a sheet is the time, and which gives the time of day of its dates."""

import re

from api_schemas.base import shorten
from proxflow.errors import RequestError
from service.cli.series.dates import CLOCK, is_date
from service.cli.series.numbers import is_number
from service.cli.series.sheet import Sheet, heading

TIME_NAMES = ("t", "time", "timestamp", "datetime", "date_time", "date")
_HOUR = re.compile(r"(hour|hr|hh|stunde|heure|hora|ora|uur|uhrzeit|zeit|tijd|tid|clock|time_of_day)(_.*)?")
_MINUTE = re.compile(r"minute|minuto|minuut")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00)?$")
"""Which a spreadsheet may write after each day."""


def is_clock_name(cell: str) -> bool:
    return bool(_HOUR.fullmatch(heading(cell)) or _MINUTE.fullmatch(heading(cell)))


def time_cells(sheet: Sheet, taken: set[int], given: str | None) -> tuple[str, list[tuple[int, str]]]:
    """The title, and each cell with its line. `taken` are the columns of data."""
    free = [place for place in range(len(sheet.header)) if place not in taken]
    places = _found(sheet, free) if given is None else _chosen(sheet, given)
    if len(places) == 1 and _is_day(sheet.columns[places[0]]):
        places += _clock(sheet, [place for place in free if place != places[0]], given is not None)
    cells = sheet.columns[places[0]]
    if len(places) > 1:
        rows = zip(*(sheet.columns[place] for place in places), strict=True)
        cells = [f"{_MIDNIGHT.sub('', day)} {_as_clock(*parts)}" for day, *parts in rows]
    return " and ".join(sheet.header[place] for place in places), list(zip(sheet.lines, cells, strict=True))


def _chosen(sheet: Sheet, given: str) -> list[int]:
    """One name, or those of a date and a clock with a plus between them."""
    places = [sheet.find(name.strip()) for name in (given.split("+", 1) if sheet.find(given) is None else [given])]
    if None in places:
        raise RequestError(f"--time-column {shorten(given)}: there is no such column. {_listed(sheet)}")
    return [place for place in places if place is not None]


def _found(sheet: Sheet, free: list[int]) -> list[int]:
    dated = [place for place in free if is_date(first := sheet.columns[place][0]) and not is_number(first)]
    days = [place for place in free if _is_day(sheet.columns[place])]
    free = [place for place in free if sheet.header[place] and not (days and CLOCK.match(sheet.columns[place][0]))]
    places = [place for place in free if heading(sheet.header[place]) in TIME_NAMES]
    if not places and len(dated) == 1:
        places = dated
    elif not places:
        places = free if len(free) == 1 else [place for place in free if _could_be_times(sheet.columns[place])]
    if len(places) != 1:
        raise RequestError(f"Which column is the time? Name only it `time`, or give --time-column. {_listed(sheet)}")
    return places


def _could_be_times(column: list[str]) -> bool:
    return (is_number(column[0]) or is_date(column[0])) and len(set(column)) == len(column)


def _is_day(column: list[str]) -> bool:
    """Whether it holds dates with no time of day."""
    days = (_MIDNIGHT.sub("", cell) for cell in column)
    return is_date(column[0]) and not any(":" in day or (day.isdigit() and len(day) > 8) for day in days)


def _clock(sheet: Sheet, free: list[int], is_chosen: bool) -> list[int]:
    """The columns to join to the dates. One of unknown name may be a sunrise or a duration, so the user must say."""
    names = {place: heading(sheet.header[place]) for place in free}
    clocks = [place for place in free if any(CLOCK.match(cell) for cell in sheet.columns[place][:100])]
    named = [place for place in free if _HOUR.fullmatch(names[place]) or (place in clocks and names[place] == "time")]
    if len(named) == 1:
        return named + [place for place in free if _MINUTE.fullmatch(names[place]) and named[0] not in clocks][:1]
    if (doubtful := named or clocks) and not is_chosen:
        name = shorten(sheet.header[doubtful[0]])
        raise RequestError(
            f"'{name}' may be the time of day of the dates. To join them give --time-column 'DATES+{name}', and to "
            f"leave it out --time-column DATES, with the name of that column for DATES. {_listed(sheet)}"
        )
    return []


def _as_clock(hour: str, minute: str = "0") -> str:
    """A whole hour gets its minutes. Anything else is left for the reader of dates to judge."""
    if not hour:
        return "with no time of day"
    return f"{hour}:{minute:0>2}" if hour.isdigit() and len(hour) <= 2 else hour


def _listed(sheet: Sheet) -> str:
    return f"The columns are {shorten(', '.join(cell or '(no name)' for cell in sheet.header), 200)}."

"""A CSV file as series: a time column, and a column for each name."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from api_schemas.base import plain, shorten
from proxflow.errors import RequestError
from service.cli.series.dates import is_date, read_dates
from service.cli.series.numbers import GAPS, MARKS, find_mark, is_number, read_number
from service.cli.series.sheet import Sheet, heading, read_sheet

_TIME_NAMES = ("t", "time", "timestamp", "datetime", "date_time", "date")


@dataclass(frozen=True)
class Reading:
    """What the user has said about the file."""

    time_column: str | None = None
    time_unit: str | None = None
    time_origin: str | None = None
    decimal: str | None = None


class Columns(NamedTuple):
    times: list[float]
    """Increasing."""
    values: dict[str, list[float | None]]
    """For the names that the file has. None is an empty cell."""


def read_columns(data: bytes, names: Collection[str], reading: Reading) -> Columns:
    sheet = read_sheet(data, names)
    places = {name: place for name in sorted(names) if (place := sheet.find(name)) is not None}
    if len(set(places.values())) < len(places):
        # Names that differ only in their letter case cannot share a column.
        places = {
            name: place
            for name, place in places.items()
            if sheet.header[place] == name or list(places.values()).count(place) == 1
        }
    title, stamps = _time_cells(sheet, set(places.values()), reading.time_column)
    cells = {name: list(zip(sheet.lines, sheet.columns[place], strict=True)) for name, place in places.items()}
    dated = _has_dates(title, stamps, reading)
    mark = _mark([cell for column in (*cells.values(), [] if dated else stamps) for cell in column], sheet, reading)
    if dated:
        times = read_dates(stamps, str(reading.time_unit), str(reading.time_origin))
    else:
        times = [read_number(cell, mark, line, title) for line, cell in stamps]
    step = _direction(times, stamps)
    values = {
        name: [None if cell.lower() in GAPS else read_number(cell, mark, line, name) for line, cell in column][::step]
        for name, column in cells.items()
    }
    return Columns(times[::step], values)


def other_columns(data: bytes, reading: Reading) -> list[str]:
    """The names of all but the time column. There are none unless that is known by its name."""
    clocks = _TIME_NAMES if reading.time_column is None else [reading.time_column]
    try:
        header = read_sheet(data, clocks).header
    except RequestError:
        return []
    return [cell for cell in header if cell and heading(cell) not in map(heading, clocks)]


def _time_cells(sheet: Sheet, taken: set[int], given: str | None) -> tuple[str, list[tuple[int, str]]]:
    free = [place for place, cell in enumerate(sheet.header) if place not in taken and cell]
    named = {heading(sheet.header[place]): place for place in free if heading(sheet.header[place]) in _TIME_NAMES}
    places = list(named.values()) or free
    if given is not None:
        places = [place for place in [sheet.find(given)] if place is not None]
    elif named.keys() == {"date", "time"} and ":" in sheet.columns[named["time"]][0]:
        pairs = zip(sheet.lines, sheet.columns[named["date"]], sheet.columns[named["time"]], strict=True)
        return "date and time", [(line, f"{day} {clock}") for line, day, clock in pairs]
    elif len(places) > 1 and not named:
        places = [place for place in places if _could_be_times(sheet.columns[place])]
    if len(places) != 1:
        listed = shorten(", ".join(sheet.header), 200)
        raise RequestError(
            f"Which column is the time? Name it `time`, or give --time-column. The columns are {listed}."
        )
    return sheet.header[places[0]], list(zip(sheet.lines, sheet.columns[places[0]], strict=True))


def _could_be_times(column: list[str]) -> bool:
    return (is_number(column[0]) or is_date(column[0])) and len(set(column)) == len(column)


def _has_dates(title: str, stamps: list[tuple[int, str]], reading: Reading) -> bool:
    (line, first), stated = stamps[0], [reading.time_unit is not None, reading.time_origin is not None]
    # 20240131 is a number too, which would jump at the end of each month.
    dated = is_date(first) and (not is_number(first) or any(stated) or all(is_date(cell) for _, cell in stamps))
    if dated and not all(stated):
        raise RequestError(
            f"Line {line}: {first!r} is a date. Say what t means with --time-unit and --time-origin, such as "
            "--time-unit hour --time-origin 2024-01-01."
        )
    if any(stated) and is_number(first) and not dated:
        raise RequestError(
            f"'{shorten(title)}' holds numbers, which are t as they stand. --time-unit and --time-origin are for dates."
        )
    return all(stated)


def _mark(cells: list[tuple[int, str]], sheet: Sheet, reading: Reading) -> str:
    if reading.decimal is None:
        return find_mark(cells, sheet.separator)
    if (mark := MARKS.get(plain(reading.decimal), reading.decimal)) not in MARKS.values():
        raise RequestError(f"--decimal {shorten(reading.decimal)}: use point or comma.")
    return mark


def _direction(times: list[float], stamps: list[tuple[int, str]]) -> int:
    """−1 if the newest row comes first."""
    step = 1 if times[-1] >= times[0] else -1
    for index, (before, after) in enumerate(pairwise(times)):
        if step * (after - before) <= 0:
            (_, one), (line, other) = stamps[index : index + 2]
            raise RequestError(
                f"Line {line}: the time {other!r} follows {one!r}. Sort the rows, and give each its own time. "
                "If the clocks were put back, use UTC."
            )
    return step

"""A CSV file as series: a time column, and a column for each name."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from api_schemas.base import plain, shorten
from proxflow.errors import RequestError
from service.cli.series.dates import is_date, read_dates
from service.cli.series.numbers import GAPS, MARKS, find_mark, is_number, read_number
from service.cli.series.sheet import Sheet, heading, read_sheet
from service.cli.series.time_column import TIME_NAMES, is_clock_name, time_cells

_CODED_DATES = ((2e4, 8e4), (1e9, 4e9), (1e12, 4e12))
"""Where this century lies in days from 1900, and in seconds and milliseconds from 1970."""
_MOSTLY = 0.5
"""A plain count of eight digits is a date by chance in under 4% of its values."""


@dataclass(frozen=True)
class Reading:
    """What the user has said about the file."""

    time_column: str | None = None
    decimal: str | None = None
    dated: bool = False
    """Whether the request has a `time_unit`."""


class Columns(NamedTuple):
    times: list[float] | list[str]
    """Increasing. Dates are ISO text, for the request to read."""
    values: dict[str, list[float | None]]
    """For the names that the file has. None is an empty cell."""
    lines: list[int]


def read_columns(data: bytes, names: Collection[str], reading: Reading, ending: Collection[str] = ()) -> Columns:
    """Rows after the last with a cell under any of `ending` are left out, as a sheet's times often run on."""
    sheet = read_sheet(data, names)
    places = {name: place for name in sorted(names) if (place := sheet.find(name)) is not None}
    if len(set(places.values())) < len(places):
        # Names that differ only in their letter case cannot share a column.
        places = {
            name: place
            for name, place in places.items()
            if sheet.header[place] == name or list(places.values()).count(place) == 1
        }
    title, stamps = time_cells(sheet, set(places.values()), reading.time_column)
    cells = {name: list(zip(sheet.lines, sheet.columns[place], strict=True)) for name, place in places.items()}
    dated = _has_dates([cell for _, cell in stamps])
    mark = _mark([cell for column in (*cells.values(), [] if dated else stamps) for cell in column], sheet, reading)
    times: list[Any] = read_dates(stamps) if dated else [read_number(cell, mark, line, title) for line, cell in stamps]
    if reading.dated and not dated:
        _check_numbers(title, times, reading)
    rows = list(range(len(times)))[:: _direction(times, stamps)]
    filled = [index for index, row in enumerate(rows) if any(cells[name][row][1] for name in ending if name in cells)]
    rows = rows[: filled[-1] + 1] if filled else rows
    values = {name: [_value(*column[row], mark, name) for row in rows] for name, column in cells.items()}
    times = [times[row].isoformat() if dated else times[row] for row in rows]
    return Columns(times, values, [sheet.lines[row] for row in rows])


def other_columns(data: bytes, reading: Reading) -> list[str]:
    """The names of all but the time's columns. There are none unless that is known by its name."""
    times = TIME_NAMES if reading.time_column is None else [reading.time_column, *reading.time_column.split("+")]
    try:
        header = read_sheet(data, times).header
    except RequestError:
        return []
    return [cell for cell in header if cell and heading(cell) not in map(heading, times) and not is_clock_name(cell)]


def _value(line: int, cell: str, mark: str, name: str) -> float | None:
    return None if cell.lower() in GAPS else read_number(cell, mark, line, name)


def _has_dates(cells: list[str]) -> bool:
    """20240131 is a number too, which would leap at the end of each month. A slip in a few of those is reported."""
    if not is_number(cells[0]):
        return True
    return is_date(cells[0]) and sum(map(is_date, cells)) > _MOSTLY * len(cells)


def _check_numbers(title: str, times: list[float], reading: Reading) -> None:
    """Beside dates, numbers may be a spreadsheet's or Unix's own dates, or days of the month."""
    coded = any(low < min(times) and max(times) < high for low, high in _CODED_DATES)
    if heading(title) != "t" and (coded or (heading(title) != "time" and reading.time_column is None)):
        raise RequestError(
            f"'{shorten(title)}' holds numbers, and the request has dates. If they stand for dates, write those, as in "
            "2024-01-31 13:45. If they are t, call the column `t`."
        )


def _mark(cells: list[tuple[int, str]], sheet: Sheet, reading: Reading) -> str:
    if reading.decimal is None:
        return find_mark(cells, sheet.separator)
    if (mark := MARKS.get(plain(reading.decimal), reading.decimal)) not in MARKS.values():
        raise RequestError(f"--decimal {shorten(reading.decimal)}: use point or comma.")
    return mark


def _direction(times: list[Any], stamps: list[tuple[int, str]]) -> int:
    """−1 if the newest row comes first."""
    step = 1 if times[-1] >= times[0] else -1
    for index, (before, after) in enumerate(pairwise(times)):
        if after == before or (after > before) != (step > 0):
            (_, one), (line, other) = stamps[index : index + 2]
            raise RequestError(
                f"Line {line}: the time {other!r} follows {one!r}. Sort the rows, and give each its own time. "
                "If the clocks were put back, use UTC."
            )
    return step

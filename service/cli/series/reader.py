"""A CSV file as series: a time column, and a column for each name."""

import re
import unicodedata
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

START = "start_time"
"""The column that gives a series a start of its own."""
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
    series: str | None = None
    """The column that says which series a row belongs to."""


class Columns(NamedTuple):
    """The times and the named columns of a file, with the line of each row."""

    times: list[float] | list[str]
    """Increasing. Dates are ISO text, for the request to read."""
    values: dict[str, list[Any]]
    """For the names that the file has: numbers, or times under `START`. None is an empty cell."""
    lines: list[int]


def read_columns(data: bytes, names: Collection[str], reading: Reading, ending: Collection[str] = ()) -> Columns:
    """Rows after the last with a cell under any of `ending` are left out, as a sheet's times often run on."""
    sheet = read_sheet(data, names)
    return _Table(sheet, names, reading).columns(list(range(len(sheet.lines))), ending)


def read_series(
    data: bytes, names: Collection[str], reading: Reading, ending: Collection[str] = ()
) -> dict[str, Columns] | None:
    """As `read_columns`, for each value under `reading.series`. None if the file has no such column."""
    if reading.series is None:
        return None
    sheet = read_sheet(data, names)
    if (place := sheet.find(reading.series)) is None:
        return None
    rows = _rows_by_label(sheet, place, reading)
    try:
        table = _Table(sheet, names, reading, place)
        return {label: table.columns(some, ending) for label, some in rows.items()}
    except RequestError as error:
        line = re.match(r"Line (\d+)", error.detail)
        owner = dict(zip(sheet.lines, sheet.columns[place], strict=True)).get(int(line[1])) if line else None
        raise RequestError(error.detail + (f" This is {series_name(reading, owner)}." if owner else "")) from None


def _rows_by_label(sheet: Sheet, place: int, reading: Reading) -> dict[str, list[int]]:
    rows = dict[str, list[int]]()
    spellings = dict[str, str]()
    for row, (line, cell) in enumerate(zip(sheet.lines, sheet.columns[place], strict=True)):
        if not (label := unicodedata.normalize("NFC", cell)):
            raise RequestError(f"Line {line} has no '{shorten(sheet.header[place])}'. Give it in every row.")
        if label not in rows:
            check_spelling(label, line, spellings, reading)
        rows.setdefault(label, []).append(row)
    return rows


def check_spelling(label: str, line: int, spellings: dict[str, str], reading: Reading) -> None:
    """A slip would cut one series in two, in silence. `spellings` keeps the labels that were seen."""
    key = " ".join(plain(label).split()).rstrip(".")
    if (other := spellings.setdefault(key, label)) != label:
        raise RequestError(
            f"Line {line}: {series_name(reading, label)} is written much as '{shorten(other)}' is. Spell them alike if "
            "they are one series, and else rename one."
        )


def series_name(reading: Reading, label: str) -> str:
    return f"{shorten(reading.series or '')} '{shorten(label)}'"


class _Table:
    """The time column, the form of its dates and the decimal mark are settled on all the rows, of whichever series."""

    def __init__(self, sheet: Sheet, names: Collection[str], reading: Reading, labels: int | None = None) -> None:
        places = _places(sheet, names)
        taken = {*places.values(), *([] if labels is None else [labels])}
        title, self._stamps = time_cells(sheet, taken, reading.time_column)
        self._cells = {name: list(zip(sheet.lines, sheet.columns[at], strict=True)) for name, at in places.items()}
        self._has_starts = labels is not None and START in places
        starts = [cell for cell in self._cells.pop(START) if cell[1]] if self._has_starts else []
        dated = _has_dates([cell for _, cell in self._stamps])
        stamps = self._stamps + starts
        numbers = [cell for column in (*self._cells.values(), [] if dated else stamps) for cell in column]
        self._mark = decimal_mark(numbers, sheet, reading)
        times: list[Any] = (
            read_dates(stamps) if dated else [read_number(cell, self._mark, line, title) for line, cell in stamps]
        )
        if reading.dated and not dated:
            _check_numbers(title, times, reading)
        self._times: list[Any] = times
        self._written: list[Any] = [time.isoformat() for time in times] if dated else times
        self._starts = {line: time for (line, _), time in zip(starts, self._written[len(sheet.lines) :], strict=True)}

    def columns(self, rows: list[int], ending: Collection[str]) -> Columns:
        cells = self._cells
        rows = rows[:: _direction([self._times[row] for row in rows], [self._stamps[row] for row in rows])]
        filled = [k for k, row in enumerate(rows) if any(cells[name][row][1] for name in ending if name in cells)]
        rows = rows[: filled[-1] + 1] if filled else rows
        values = {name: [_value(*column[row], self._mark, name) for row in rows] for name, column in cells.items()}
        lines = [self._stamps[row][0] for row in rows]
        if self._has_starts:
            values[START] = [self._starts.get(line) for line in lines]
        return Columns([self._written[row] for row in rows], values, lines)


def _places(sheet: Sheet, names: Collection[str]) -> dict[str, int]:
    places = {name: place for name in sorted(names) if (place := sheet.find(name)) is not None}
    # Names that differ only in their letter case cannot share a column.
    return {
        name: place
        for name, place in places.items()
        if sheet.header[place] == name or list(places.values()).count(place) == 1
    }


def other_columns(data: bytes, reading: Reading) -> list[str]:
    """The names of all but the time's columns. There are none unless that is known by its name."""
    times = TIME_NAMES if reading.time_column is None else [reading.time_column, *reading.time_column.split("+")]
    try:
        header = read_sheet(data, times).header
    except RequestError:
        return []
    taken = {*map(heading, times), heading(reading.series or "")}
    return [cell for cell in header if cell and heading(cell) not in taken and not is_clock_name(cell)]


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


def decimal_mark(cells: list[tuple[int, str]], sheet: Sheet, reading: Reading) -> str:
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

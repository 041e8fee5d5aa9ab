"""CSV files that have no time: points to compare with, and a model's tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from api_schemas.base import shorten
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.requests.frames.lookup_tables import of_columns, of_matrix
from service.cli.series.numbers import is_number, read_number
from service.cli.series.reader import Reading, decimal_mark
from service.cli.series.sheet import Sheet, read_numbers


def read_points(data: bytes, states: Sequence[str], decimal: str | None) -> Array:
    """A column has its state's name, with or without the prefix that our own files give it."""
    sheet = read_numbers(data, states)
    for name in {"weight", "time", "date"} - set(states):
        if (place := sheet.find(name)) is not None and len(set(sheet.columns[place])) > 1:
            raise RequestError(f"Its rows differ in '{name}'. Points are of equal weight, and of one time.")
    prefix = "state." * any(cell.startswith("state.") for cell in sheet.header)
    return _numbers(sheet, [_place(sheet, prefix + name) for name in states], decimal).T


def read_table(data: bytes, name: str, arguments: Sequence[str], decimal: str | None) -> dict[str, Any]:
    """A matrix with its points along the top and the left, or else columns for the arguments and the values."""
    sheet = read_numbers(data, [name, *arguments])
    header = sheet.header
    width = len(sheet.header)
    if not arguments and width > 2 and not is_number(header[0]) and all(map(is_number, header[1:])):
        columns = [[cell, *column] for cell, column in zip(["0", *header[1:]], sheet.columns, strict=True)]
        cells = _numbers(
            sheet._replace(columns=columns, lines=[sheet.header_line, *sheet.lines]), range(width), decimal
        )
        return of_matrix(cells[0, 1:], cells[1:, 0], cells[1:, 1:].T)
    if not any(header) and width > 2:
        raise RequestError("Has no header. Name its columns, or leave the corner of a matrix empty.")
    places = [_place(sheet, one) for one in arguments]
    # pandas writes its row numbers under no name.
    counts = not header[0] and width > 2 and sheet.columns[0][0].isdecimal()
    rest = [k for k in range(counts, width) if k not in places and any(map(is_number, sheet.columns[k]))]
    if (values := sheet.find(name)) is None:
        values = rest[-1] if 0 < len(rest) <= (1 if arguments else 3) else _place(sheet, name)
    places = places or [place for place in rest if place != values]
    # The order of two columns need not be that of the arguments, and a swap would go unseen.
    if not 0 < len(places) <= (2 if arguments else 1):
        raise RequestError(f"Say which columns are its arguments, in order, as in --table '{name}(A,B)=FILE'.")
    *points, found = _numbers(sheet, [*places, values], decimal)
    return of_columns(points, found, [f"Line {line}" for line in sheet.lines])


def _place(sheet: Sheet, name: str) -> int:
    if (place := sheet.find(name)) is None:
        has = f"Its columns are {shorten(', '.join(sheet.header), 200)}." if any(sheet.header) else "It has no header."
        raise RequestError(f"Has no column '{shorten(name)}'. {has}")
    return place


def _numbers(sheet: Sheet, places: Sequence[int], decimal: str | None) -> Array:
    """A row for each of these columns."""
    columns = [list(zip(sheet.lines, sheet.columns[place], strict=True)) for place in places]
    mark = decimal_mark([cell for column in columns for cell in column], sheet, Reading(decimal=decimal))
    titles = [sheet.header[place] or f"column {place + 1}" for place in places]
    each = zip(titles, columns, strict=True)
    return np.array([[read_number(cell, mark, line, title) for line, cell in column] for title, column in each])

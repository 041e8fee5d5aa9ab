"""From a file's bytes to its header and rows: the encoding, the separator, and what lies around the table."""

import csv
import io
import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from api_schemas.base import plain, shorten
from proxflow.errors import RequestError
from proxflow.expressions.tokens import normal_form
from service.cli.series.numbers import is_number

_SEPARATORS = ",;\t| "
_HEAD = 200
"""Lines within which the header must come."""
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")
_COMMENT = re.compile(r"#(?!([A-Z/0]+[!?]|N/A|##+)$)")
"""Not a spreadsheet's error, such as #DIV/0!."""
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Sheet(NamedTuple):
    """A CSV file's header and cells, still as text."""

    header: list[str]
    lines: list[int]
    """The file's line for each row."""
    columns: list[list[str]]
    separator: str
    header_line: int = 0

    def find(self, name: str) -> int | None:
        """The column with this name, or else with it in another letter case or before a unit."""
        for key in (normal_form, heading):
            found = [index for index, cell in enumerate(self.header) if key(cell) == key(name)]
            if len(found) > 1:
                raise RequestError(f"Columns {found[0] + 1} and {found[1] + 1} could both be '{name}'. Rename one.")
            if found:
                return found[0]
        return None


def heading(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", plain(_UNIT.sub("", cell)))


def read_sheet(data: bytes, names: Collection[str]) -> Sheet:
    """The header is the first row that has as many of the `names` as any."""
    text = _decode(data)
    separator, line, header = _find_header(text, {heading(name) for name in names})
    if not header:
        first = shorten(next((one for one in text.splitlines() if one.strip()), ""), 80)
        encoding = " Save it as UTF-8: some of its letters cannot be read." * ("\ufffd" in text)
        raise RequestError(
            f"No header has a time column and any of {', '.join(sorted(names))}. The file begins {first!r}.{encoding}"
        )
    return _below(text, separator, line, header)


def read_numbers(data: bytes, names: Collection[str]) -> Sheet:
    """A sheet that may have none of the `names`, or no header, which is then a row of empty cells."""
    text = _decode(data)
    wanted = {heading(name) for name in names}
    heads = {separator: _head(text, separator) for separator in _SEPARATORS}
    rows = heads[separator := max(";\t|, ", key=lambda one: _fit(heads[one]))]
    numeric = [any(map(is_number, cells)) and not _COMMENT.match(cells[0]) for _, cells in rows]
    # A title may hold a number too, but the row after it does not.
    if (start := next((k for k in range(len(rows)) if all(numeric[k : k + 2])), None)) is None:
        raise RequestError("It has no row of numbers.")
    line, first = rows[start]
    width = max(_width(cells) for _, cells in rows[start : start + 2])
    above = [(number, [cell.lstrip("# ") for cell in cells if cell != "#"]) for number, cells in rows[:start]]
    above = [(number, cells[: _width(cells)]) for number, cells in above if _could_head(cells, width)]
    is_matrix = width > 2 and not is_number(first[0]) and all(map(is_number, first[1:width]))
    if is_matrix and not above and is_number(rows[-1][1][0]):
        return _below(text, separator, line, first[:width])
    best = max(above, key=lambda row: (len(wanted & {*map(heading, row[1])}), row[0]), default=(line - 1, [""] * width))
    return _below(text, separator, *best)


def _width(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _could_head(cells: list[str], width: int) -> bool:
    """pandas leaves the header of an index empty."""
    is_full = len(cells) >= width and all(cells[1:width])
    return is_full and not all(cell in ("", "-") or _UNIT.fullmatch(cell) for cell in cells)


def _fit(rows: list[tuple[int, list[str]]]) -> tuple[bool, bool]:
    """Of a separator: whether the last rows split alike, with a number in each, and into several cells."""
    last = [cells for _, cells in rows if not _COMMENT.match(cells[0])]
    last = last[-min(len(last) // 2 + 1, 20) :]
    is_even = len({len(cells) for cells in last}) == 1 and any(map(is_number, last[-1]))
    # A lone column with decimal commas splits too, but its header does not.
    is_headed = is_even and (len(rows[0][1]) > 1 or not all(is_number(",".join(cells)) for cells in last))
    return is_even, is_headed and len(last[0]) > 1


def _head(text: str, separator: str) -> list[tuple[int, list[str]]]:
    rows: list[tuple[int, list[str]]] = []
    with suppress(RequestError):
        rows += (row for row in islice(_rows(text[: 2**18], separator), _HEAD) if any(row[1]))
    return rows[:-1] if len(text) > 2**18 and len(rows) < _HEAD else rows


def _below(text: str, separator: str, line: int, header: list[str]) -> Sheet:
    lines = []
    rows = list[list[str]]()
    for number, cells in _rows(text, separator):
        if number <= line or not any(cells) or cells == header or _COMMENT.match(cells[0]):
            continue
        if any(cells[len(header) :]) or (separator == " " and len(cells) != len(header)):
            raise RequestError(
                f"Line {number} has {len(cells)} cells, and the header has {len(header)}. If decimals have a comma, "
                "separate the cells with semicolons."
            )
        # Units may have a row of their own under the names.
        if rows or any(re.match(r"\W*\d", cell) for cell in cells):
            lines.append(number)
            rows.append(cells[: len(header)] + [""] * (len(header) - len(cells)))
    if not rows:
        raise RequestError(f"No row of numbers follows the header on line {line}.")
    return Sheet(header, lines, [list(column) for column in zip(*rows, strict=True)], separator, line)


def _decode(data: bytes) -> str:
    """Numbers are the same in every old code page, so a letter that is not UTF-8 matters only within a name."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise RequestError("It is a workbook or an archive. Save the sheet as CSV.")
    return data.decode(json.detect_encoding(data), "replace").translate(_INVISIBLE)


def _find_header(text: str, wanted: set[str]) -> tuple[str, int, list[str]]:
    """The separator, the line and the cells. A row as long as the next is better than a title that is not."""
    best = (",", 0, list[str]())
    most = (0, False, False)
    for separator in _SEPARATORS:
        rows = _head(text, separator)
        for (line, cells), (_, below) in zip(rows, [*rows[1:], (0, [""])], strict=False):
            score = (
                len(wanted & {heading(cell.lstrip("# ")) for cell in cells}),
                len(below) == len(cells) and separator != " ",
                sum(map(bool, cells)) > 1,
            )
            # pandas leaves the header of an index empty.
            if score[0] and (score[2] or not cells[0]) and score > most:
                best = separator, line, [cell.lstrip("# ") for cell in cells]
                most = score
    return best


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            # A note may have several lines, but not rows' worth of cells.
            if reader.line_num > last + 1 and any(
                re.search(rf"\n\W*\d.*{re.escape(separator)}", cell) for cell in cells
            ):
                raise RequestError(f"Line {last + 1} opens a quote that takes in the rows after it.")
            last = reader.line_num
            yield reader.line_num, [cell.strip() for cell in cells if cell or separator != " "]
    except csv.Error as error:
        raise RequestError(f"Line {reader.line_num} is not CSV: {error}.") from None

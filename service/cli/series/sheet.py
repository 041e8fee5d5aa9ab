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

_SEPARATORS = ",;\t| "
_HEAD = 200
"""Lines within which the header must come."""
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")
_COMMENT = re.compile(r"#(?!([A-Z/0]+[!?]|N/A|##+)$)")
"""Not a spreadsheet's error, such as #DIV/0!."""
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Sheet(NamedTuple):
    header: list[str]
    lines: list[int]
    """The file's line for each row."""
    columns: list[list[str]]
    separator: str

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
    lines, rows = [], list[list[str]]()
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
    return Sheet(header, lines, [list(column) for column in zip(*rows, strict=True)], separator)


def _decode(data: bytes) -> str:
    """Numbers are the same in every old code page, so a letter that is not UTF-8 matters only within a name."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise RequestError("It is a workbook or an archive. Save the sheet as CSV.")
    return data.decode(json.detect_encoding(data), "replace").translate(_INVISIBLE)


def _find_header(text: str, wanted: set[str]) -> tuple[str, int, list[str]]:
    """The separator, the line and the cells. A row as long as the next is better than a title that is not."""
    best, most = (",", 0, list[str]()), (0, False, False)
    head = text[: 2**18]
    for separator in _SEPARATORS:
        rows: list[tuple[int, list[str]]] = []
        with suppress(RequestError):
            rows += (row for row in islice(_rows(head, separator), _HEAD) if any(row[1]))
        for (line, cells), (_, below) in zip(rows, [*rows[1:], (0, [""])], strict=False):
            score = (
                len(wanted & {heading(cell.lstrip("# ")) for cell in cells}),
                len(below) == len(cells) and separator != " ",
                sum(map(bool, cells)) > 1,
            )
            # pandas leaves the header of an index empty.
            if score[0] and (score[2] or not cells[0]) and score > most:
                best, most = (separator, line, [cell.lstrip("# ") for cell in cells]), score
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

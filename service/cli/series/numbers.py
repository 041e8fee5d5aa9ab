"""Numbers with a decimal point or a decimal comma, and with any mark between their thousands."""

import math
import re
from collections.abc import Iterable

from api_schemas.base import shorten
from proxflow.errors import RequestError

MARKS = {"point": ".", "comma": ","}
GAPS = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_SPELLINGS = str.maketrans("−–\xa0\u202f\u2009'’", "--     ")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}((\{other}\d{{3}})+|( \d{{3}})+)|\d+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}


def find_mark(cells: Iterable[tuple[int, str]], separator: str) -> str:
    """The decimal mark that all of some cells, with their lines, allow."""
    only = dict[str, tuple[int, str]]()
    either = dict[str, tuple[int, str]]()
    for line, cell in cells:
        fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(cell.translate(_SPELLINGS))]
        if len(fitting) == 1:
            only.setdefault(fitting[0], (line, cell))
        elif fitting and ("." in cell or "," in cell):
            either.setdefault("." if "." in cell else ",", (line, cell))
    if len(only) == 2:
        (one, first), (other, second) = only.values()
        raise RequestError(
            f"Line {one} has {first!r} and line {other} has {second!r}. Use one decimal mark throughout."
        )
    if separator == ",":
        either.pop(".", None)  # Where commas separate cells, a point is a decimal point.
    if either and not only:
        line, cell = next(iter(either.values()))
        raise RequestError(
            f"Line {line}: {cell!r} may be a decimal or thousands. Give --decimal point or --decimal comma."
        )
    return next(iter(only), ".")


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell.translate(_SPELLINGS)) for form in _FORMS.values())


def read_number(cell: str, mark: str, line: int, column: str) -> float:
    text = cell.translate(_SPELLINGS)
    if _FORMS[mark].fullmatch(text):
        value = float(text.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))
        if math.isfinite(value):
            return value
    form = "a decimal point" if mark == "." else "a decimal comma"
    raise RequestError(
        f"Line {line}: {shorten(cell)!r} under '{shorten(column)}' is not a number with {form} and no unit."
    )

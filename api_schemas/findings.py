"""Gathers the mistakes in what was sent, and reads what is plainly a number though it came as text."""

import datetime
import re
from itertools import islice
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

TAG_MARK = "\0"
"""Starts the name of a union's branch, so that it can be left out of an error's JSON pointer."""
FORMULA_BRANCH = "formula"
"""The branch that takes an expression in place of a number. Where it fails, the number's error says it all."""
MOST_ERRORS = 20
ONE_LINE = r"^[^\x00-\x1f]*$"
_NUMBER = re.compile(r"\s*[-+−]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_DEEPEST = 4
"""Of lists and maps within one field."""


class Finding(NamedTuple):
    """One mistake, and the keys that lead to its field."""

    place: tuple[str | int, ...]
    detail: str


def findings_of(error: ValidationError) -> list[Finding]:
    """Pydantic's, without the input that it would echo."""
    found = []
    items = (item for item in error.errors(include_url=False) if item["loc"][-1:] != (TAG_MARK + FORMULA_BRANCH,))
    for item in islice(items, MOST_ERRORS):
        place = [part for part in item["loc"] if part != "[key]" and not str(part).startswith(TAG_MARK)]
        found.append(Finding((*place, *item.get("ctx", {}).get("place", ())), _in_plain_words(item)))
    return found


def _in_plain_words(item: ErrorDetails) -> str:
    if item["type"] == "float_type" and isinstance(item["input"], str):
        return "Must be a plain number, such as 1.5."
    if item["type"] == "string_type" and isinstance(item["input"], int | float):
        return "Must be text. Put it in quotes."
    if item.get("ctx", {}).get("pattern") == ONE_LINE:
        return "A name cannot hold a line break, a tab or another control character."
    return item["msg"]


def raise_all(found: list[Finding]) -> None:
    """From a validator, if there are any."""
    if found:
        errors = [PydanticCustomError("invalid", "{detail}", one._asdict()) for one in found[:MOST_ERRORS]]
        raise ValidationError.from_exception_data("Input", [InitErrorDetails(type=one, input=None) for one in errors])


def numbers_sent_as_text(error: ValidationError) -> set[Any]:
    """The fields that hold some."""
    items = (item for item in error.errors(include_url=False) if item["type"] in ("float_type", "int_parsing"))
    return {item["loc"][0] for item in items if isinstance(item["input"], str) and _NUMBER.fullmatch(item["input"])}


def as_numbers(value: Any, depth: int = _DEEPEST) -> Any:
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        return float(value.replace("−", "-"))
    if isinstance(value, list | tuple) and depth:
        return [as_numbers(entry, depth - 1) for entry in value]
    if isinstance(value, dict) and depth:
        return {name: as_numbers(entry, depth - 1) for name, entry in value.items()}
    return value


def holds_dates(value: Any, depth: int = _DEEPEST) -> bool:
    """Or durations, which NumPy would hand over as counts of its own unit."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, datetime.date | datetime.timedelta) or kind in ("m", "M"):
        return True
    if isinstance(value, dict):  # Lists within a map belong to an object that checks itself.
        return any(getattr(entry, "ndim", 0) == 0 and holds_dates(entry, 0) for entry in value.values() if depth)
    if isinstance(value, list | tuple) and depth:
        if (kinds := set(map(type, value))) <= {list, tuple}:
            # A million rows of particles are not read twice. Their first and last stand for them.
            return any(holds_dates(row, depth - 1) for row in (*value[:1], *value[-1:]))
        return not kinds <= {float, int, str} and any(holds_dates(entry, depth - 1) for entry in value)
    return False

"""The JSON form of a result, as `api_schemas.result.ResultBody` describes it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from proxflow.outputs.solution import Solution

PIECE_NUMBERS = 2**16
_STORED_ONLY = ("mixtures", "functions", "chained", "marginal_knots", "regions", "first_law")


def public_fields(result: Solution) -> dict[str, Any]:
    """The fields of the contract, nested as in JSON, with arrays left as arrays."""
    hidden = (*_STORED_ONLY, "expectations", "events")
    fields = {name: value for name, value in vars(result).items() if value is not None and name not in hidden}
    if result.events:
        fields["events"] = {
            name: {part: value for part, value in vars(event).items() if part not in ("due", "stops")}
            | {"curve": vars(event.curve)}
            for name, event in result.events.items()
        }
    if result.observations:
        parts = vars(result.observations).items()
        fields["observations"] = {
            name: part for name, part in parts if part is not None and name not in ("values", "labels")
        }
    if result.expectations:
        fields["expectations"] = {name: vars(estimate) for name, estimate in result.expectations.items()}
    return fields | {
        "history": vars(result.history),
        "settings": result.settings.model_dump(),
        "timings": result.timings.model_dump(),
        "warnings": [warning.model_dump() for warning in result.warnings],
    }


def dump(value: Any) -> bytes:
    """JSON of nested values and arrays, with null for NaN."""
    return orjson.dumps(value, default=lambda array: array.tolist(), option=orjson.OPT_SERIALIZE_NUMPY)


def write_json(result: Solution) -> bytes:
    return b"".join(json_pieces(result))


def json_pieces(result: Solution) -> Iterator[bytes]:
    """The same bytes, with no piece much above a megabyte."""
    rows = [None if np.isnan(row).all() else row for row in result.log_density]
    return _pieces(public_fields(result) | {"log_density": rows})


def _pieces(value: Any) -> Iterator[bytes]:
    if (count := _count_numbers(value)) <= PIECE_NUMBERS:
        yield dump(value)
    elif isinstance(value, dict):
        for index, (name, part) in enumerate(value.items()):
            yield (b"," if index else b"{") + dump(name) + b":"
            yield from _pieces(part)
        yield b"}"
    else:
        rows = PIECE_NUMBERS * len(value) // count
        for start in range(0, len(value), rows or 1):
            yield b"," if start else b"["
            yield from [dump(value[start : start + rows])[1:-1]] if rows else _pieces(value[start])
        yield b"]"


def _count_numbers(value: Any) -> int:
    """In the arrays that it holds."""
    if isinstance(value, dict | list):
        return sum(map(_count_numbers, value.values() if isinstance(value, dict) else value))
    return value.size if isinstance(value, np.ndarray) else 0

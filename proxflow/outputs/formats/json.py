"""The JSON form of a result, as `api_schemas.result.ResultBody` describes it."""

from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import orjson
from pydantic import BaseModel

from api_schemas.records import Record, present
from proxflow.outputs.solution import Solution

PIECE_NUMBERS = 2**16
"""Text is written in pieces of about so many numbers, so that a large result is never held whole."""


def nested(record: Record, stored: bool = False) -> dict[str, Any]:
    """A record's fields as JSON nests them, with arrays left as arrays. `stored` adds those that only NPZ has."""
    fields: dict[str, Any] = {}
    for name, declared, value in present(record):
        if not declared.in_json and not stored:
            continue
        if declared.by_name:
            fields[name] = {key: nested(one, stored) for key, one in value.items()}
        elif declared.listed:
            fields[name] = [nested(one, stored) for one in value]
        elif declared.is_record:
            fields[name] = nested(value, stored)
        else:
            fields[name] = _plain(value)
    return fields


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return value.model_dump() if isinstance(value, BaseModel) else value


def dump(value: Any) -> bytes:
    """JSON of nested values and arrays, with null for NaN."""
    return orjson.dumps(value, default=lambda array: array.tolist(), option=orjson.OPT_SERIALIZE_NUMPY)


def write_json(result: Solution) -> bytes:
    return b"".join(json_pieces(result))


def json_pieces(result: Solution, fields: Container[str] | None = None) -> Iterator[bytes]:
    """The same bytes, with no piece much above a megabyte. With `fields`, only those."""
    rows = [None if np.isnan(row).all() else row for row in result.log_density]
    whole = nested(result) | {"log_density": rows}
    return _pieces({name: value for name, value in whole.items() if fields is None or name in fields})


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

"""JSON as editors and shells save it: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""

import json
from collections import Counter
from typing import Any

import orjson

from api_schemas.base import shorten
from proxflow.errors import RequestError
from service.api.json_faults import explain, repeated_field


def read_document(data: bytes) -> dict[str, Any]:
    """The JSON object in `data`. Raises RequestError with the line and the cause."""
    text = decode(data)
    if not text.strip():
        raise RequestError.at("The document is empty. It needs a JSON object.")
    try:
        document = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise RequestError.at(explain(error, text)) from None
    if not isinstance(document, dict):
        raise RequestError.at("The document must be a JSON object, in braces.")
    # Each field has one colon. Only if some are left over can a field have been given twice.
    if text.count(":") > _count_fields(document):
        _refuse_repeated_fields(text)
    return document


def decode(data: bytes) -> str:
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        name = encoding.upper().removesuffix("-SIG")
        raise RequestError.at(
            f"Line {line}: byte 0x{error.object[error.start]:02x} is not {name}. Save the file as UTF-8."
        ) from None


def _count_fields(document: dict[str, Any]) -> int:
    count = 0
    pending = [document]
    while pending:
        fields = pending.pop()
        count += len(fields)
        pending += [value for value in fields.values() if isinstance(value, dict)]
    return count


def _refuse_repeated_fields(text: str) -> None:
    """The parser would keep the last value in silence, and the user may have meant the first."""

    def check(pairs: list[tuple[str, Any]]) -> None:
        if len(dict(pairs)) < len(pairs):
            name = Counter(name for name, _ in pairs).most_common(1)[0][0]
            places = repeated_field(text, name) or "in one object"
            raise RequestError.at(f"The field '{shorten(name)}' is given twice: {places}.")

    try:
        json.loads(text, object_pairs_hook=check, parse_float=bool, parse_int=bool)
    except RecursionError:
        raise RequestError.at("The document is nested too deeply.") from None

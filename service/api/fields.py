"""`?fields=`: a JSON result with only some of its fields."""

from collections.abc import Iterator

from api_schemas.base import shorten, suggest
from api_schemas.batch import Item
from api_schemas.result import ResultBody
from proxflow.batches.formats import WRITERS, JsonWriter, Writer
from proxflow.errors import RequestError
from proxflow.outputs.formats.json import json_pieces
from proxflow.outputs.formats.npz import NpzSource
from proxflow.result import Result

Selection = frozenset[str] | None
"""None stands for all fields."""


def read_fields(text: str | None, format: str = "json") -> Selection:
    """`warnings` is always among them, since numbers must not be taken without."""
    if text is None:
        return None
    if format != "json":
        raise RequestError.at("Only `format=json` has fields to choose from.", "fields")
    names = [name.strip() for name in text.split(",")]
    known = ResultBody.model_fields
    for name in (name for name in names if name not in known):
        hint = suggest(name, known) or f" Choose from {', '.join(known)}."
        raise RequestError.at(f"'{shorten(name)}' is not a field of a result.{hint}", "fields")
    return frozenset([*names, "warnings"])


def with_chosen(fields: Selection, outer: bytes, result: Result) -> Iterator[bytes]:
    """The JSON object `outer`, with `result` spliced in."""
    yield outer[:-1] + b',"result":'
    yield from json_pieces(result, fields)
    yield b"}"


def batch_writer(format: str, fields: Selection) -> Writer:
    return WRITERS[format]() if fields is None else _ChosenWriter(fields)


class _ChosenWriter(JsonWriter):
    """Writes a batch with only the chosen fields of each result."""

    def __init__(self, fields: Selection) -> None:
        super().__init__()
        self._fields = fields

    def add(self, item: Item, npz: NpzSource | None) -> Iterator[bytes]:
        outer = b"".join(super().add(item, None))
        yield from [outer] if npz is None else with_chosen(self._fields, outer, Result.from_npz(npz))

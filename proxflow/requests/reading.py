"""Reads a request from Python values.

Its checks run in one order, and the first step that fails ends them: the sizes of its maps (`counts`), its DataFrames
(`frames`), the schema, and then, in `read_scenario`, its other sizes, its formulas and its mathematics. Where the
schema or the scenario fails, `mistakes` adds what the later steps would have found.
"""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from api_schemas.limits import Limits
from api_schemas.problem import field_errors
from api_schemas.request import Request
from proxflow.errors import RequestError
from proxflow.requests.counts import check_map_sizes
from proxflow.requests.document import part_of
from proxflow.requests.frames import without_frames
from proxflow.requests.mistakes import with_other_mistakes

RequestLike = Request | Mapping[str, Any]
Schema = TypeVar("Schema", bound=BaseModel)


def read_as(schema: type[Schema], data: Any) -> Schema:
    """`data` checked against a schema, with pydantic's error translated to ours."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        raise RequestError.of(field_errors(error)) from None


@contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """A long table is many small lists. Python would search its whole heap for cycles while they are made."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def read_request(request: RequestLike, limits: Limits | None = None) -> Request:
    """Takes the steps up to the schema. Raises RequestError."""
    limits = limits or Limits()
    check_map_sizes(request, limits)
    given = part_of(request, "model")
    request = without_frames(request)
    if part_of(request, "model") is not given:  # A frame's columns may have become inputs.
        check_map_sizes(request, limits)
    try:
        with _garbage_collector_paused():
            return read_as(Request, request)
    except RequestError as error:
        raise with_other_mistakes(error, request, limits) from None

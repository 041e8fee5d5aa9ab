"""Reading a request from Python values."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from api_schemas.limits import Limits
from api_schemas.problem import field_errors
from api_schemas.request import Request
from proxflow.errors import RequestError
from proxflow.requests.counts import check_tables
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


def read_request(request: RequestLike, limits: Limits | None = None) -> Request:
    limits = limits or Limits()
    check_tables(request, limits)
    request = without_frames(request)
    check_tables(request, limits)  # A frame's columns have become inputs.
    try:
        return read_as(Request, request)
    except RequestError as error:
        raise with_other_mistakes(error, request, limits) from None

"""Reads a request from Python values.

Its checks run in one order, and the first step that fails ends them: the sizes of its maps (`counts`), its DataFrames
(`frames`), the schema, and then, in `read_scenario`, its other sizes, its formulas and its mathematics. Where the
schema or the scenario fails, `mistakes` adds what the later steps would have found.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from api_schemas.checked_array import CheckedArray
from api_schemas.limits import Limits
from api_schemas.observations import MOST_SENSORS
from api_schemas.problem import field_errors
from api_schemas.request import Request
from proxflow.common.arrays import Array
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


def read_request(request: RequestLike, limits: Limits | None = None, keeps_arrays: bool = False) -> Request:
    """Takes the steps up to the schema. Raises RequestError.

    A request that `keeps_arrays` is quicker to read and to solve, but cannot be dumped or compared.
    """
    limits = limits or Limits()
    check_map_sizes(request, limits)
    given = part_of(request, "model")
    request = without_frames(request)
    if part_of(request, "model") is not given:  # A frame's columns may have become inputs.
        check_map_sizes(request, limits)
    try:
        return read_as(Request, _with_checked_arrays(request) if keeps_arrays else request)
    except RequestError as error:
        raise with_other_mistakes(error, request, limits) from None


def _with_checked_arrays(request: RequestLike) -> RequestLike:
    """The series of a fit are patches on a dump of the request, so that one needs its lists."""
    sensors = part_of(request, "observations")
    if not isinstance(request, dict) or sensors is None or part_of(request, "fit", "series") is not None:
        return request
    if isinstance(sensors, list) and len(sensors) <= MOST_SENSORS:
        return request | {"observations": [*map(_checked_sensor, sensors)]}
    return request | {"observations": _checked_sensor(sensors)}


def _checked_sensor(sensor: Any) -> Any:
    """An array with any fault stays as it is, so that the schema says what is wrong."""
    if not isinstance(sensor, dict):
        return sensor
    times, values = (_floats(sensor.get(name)) for name in ("times", "values"))
    checked = {}
    if times is not None and times.ndim == 1 and np.isfinite(times).all() and (times[1:] > times[:-1]).all():
        checked["times"] = CheckedArray(times)
    if values is not None and not np.isinf(values).any():
        checked["values"] = CheckedArray(values.reshape(len(values), -1))
    return sensor | checked


def _floats(value: Any) -> Array | None:
    """A copy, if it is a plain vector or matrix of real numbers."""
    is_plain = type(value) is np.ndarray and value.dtype.kind in "fiu" and value.ndim in (1, 2) and value.size
    return np.array(value, float, order="C") if is_plain else None

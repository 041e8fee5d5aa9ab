"""Looks for the other mistakes in a request that has one, so that a single reply can list them all.

The request may be of any shape here, and a part that cannot be made sense of is passed over.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import BaseModel, TypeAdapter, ValidationError

from api_schemas.initial import InitialLaw, JobLaw, check_states, mean_by_state
from api_schemas.limits import Limits
from api_schemas.models import DECLARING
from api_schemas.observations import MOST_SENSORS
from api_schemas.problem import MOST_ERRORS, FieldError, pointer
from api_schemas.request import Request, check_start
from proxflow.errors import LimitError, RequestError
from proxflow.expressions.definitions import in_order
from proxflow.expressions.functions import Function
from proxflow.expressions.graph import Graph, Node
from proxflow.expressions.parser import ExpressionError, parse
from proxflow.laws.covariances import mixing_matrix
from proxflow.laws.initial import read_start
from proxflow.requests.formulas import has_formulas

Place = tuple[str | int, ...]
_EQUATION = ("drift", "diffusion", "potential", "interaction", "drag_potential", "definitions", "extremes")
_MOST_TEXTS, _MOST_CHARACTERS, _DEEPEST = 20_000, 200_000, 3
"""Bounds on what a refusal may cost."""
_INITIAL: TypeAdapter[InitialLaw] = TypeAdapter(InitialLaw)


def with_other_mistakes(first: RequestError, request: Any, limits: Limits) -> RequestError:
    if isinstance(first, LimitError):
        return first
    found = {error.pointer: error for error in first.errors}
    checks = [
        _expression_mistakes(request, limits),
        _law_mistakes(request),
        _correlation_mistakes(request),
        _time_mistakes(request),
    ]
    with suppress(LimitError), np.errstate(all="ignore"):
        for error in (error for check in checks for error in check):
            found.setdefault(error.pointer, error)
            if len(found) >= MOST_ERRORS:
                break
    errors = [_with_time_axis(error, request) for error in found.values()]
    return first if errors == first.errors or len(errors) < len(first.errors) else RequestError.of(errors)


def _with_time_axis(error: FieldError, request: Any) -> FieldError:
    """The solver quotes times as numbers, though they may have been given as dates."""
    if isinstance(request, Request) and request.time_axis and re.search(r"\bt = -?\d", error.detail):
        return FieldError(pointer=error.pointer, detail=f"{error.detail} Here {request.time_axis}.")
    return error


def state_names(request: Any) -> list[str]:
    model = part_of(request, "model")
    names = [name for field in ("states", "positions", "velocities") for name in _names(model, field)]
    return names or [f"x{index + 1}" for index in range(len(_list(model, "A")))]


def declared_names(request: Any) -> list[str]:
    """Those that every expression may use."""
    model = part_of(request, "model")
    return [
        *state_names(request),
        *(name for field in DECLARING for name in _map(model, field)),
    ]


def expressions_of(request: Any) -> Iterator[tuple[Place, str, list[str]]]:
    """Each text with its place, and the further names that it may use."""
    model = part_of(request, "model")
    happened = list(_map(model, "events"))
    for field in _EQUATION:
        yield from _texts(part_of(model, field), ("model", field), [])
    if averages := _map(model, "averages"):
        yield from _texts(averages, ("model", "averages"), [f"other.{name}" for name in declared_names(request)])
    for state, boundary in _map(model, "boundaries").items():
        for side in ("lower", "upper"):
            happened.append(f"{state}_{side}")
            yield from _texts(part_of(boundary, side), ("model", "boundaries", state, side), [])
    for name, event in _map(model, "events").items():
        for field in ("when", "rate", "if", "record"):
            yield from _texts(part_of(event, field), ("model", "events", name, field), [])
        yield from _texts(_map(event, "then"), ("model", "events", name, "then"), list(_map(event, "draws")))
    yield from _texts(_map(request, "expectations"), ("expectations",), happened)
    for name, region in _map(request, "regions").items():
        yield from _texts(part_of(region, "of"), ("regions", name, "of"), happened)
    sensors = part_of(request, "observations")
    if isinstance(sensors, list | tuple):
        for index, sensor in enumerate(sensors[:MOST_SENSORS]):
            yield from _sensor_texts(sensor, ("observations", index))
    else:
        yield from _sensor_texts(sensors, ("observations",))


def _sensor_texts(sensor: Any, place: Place) -> Iterator[tuple[Place, str, list[str]]]:
    columns, function, laws = list(_map(sensor, "columns")), part_of(sensor, "function"), part_of(sensor, "laws")
    yield from _texts([function] if isinstance(function, str) else function, (*place, "function"), columns)
    for index, law in enumerate([laws] if isinstance(laws, Mapping) else _list(sensor, "laws")[:_MOST_TEXTS]):
        fields = dict(law) if isinstance(law, Mapping | BaseModel) else {}
        yield from _texts(fields | {"type": None}, (*place, "laws", index), columns)
    yield from _texts(part_of(sensor, "covariance"), (*place, "covariance"), columns)
    yield from _texts(_map(sensor, "then"), (*place, "then"), columns)
    names = _names(sensor, "names")[:_MOST_TEXTS]
    yield from _texts(part_of(sensor, "log_likelihood"), (*place, "log_likelihood"), names + columns)


def _expression_mistakes(request: Any, limits: Limits) -> Iterator[FieldError]:
    names, graph, room = declared_names(request), Graph(limits.max_operations), _MOST_CHARACTERS
    if not state_names(request):
        return
    values: dict[str, Node | Function] = dict(zip(names, graph.symbols(len(names)), strict=True))
    values |= dict.fromkeys(_map(part_of(request, "model"), "tables"), Function(lambda *_: graph.symbol(), 1, 2))
    for place, text, more in expressions_of(request):
        if (room := room - len(text) - len(more) - 10) < 0:
            return
        try:
            parse(
                text, graph, dict.fromkeys(more, graph.time) | values if more else values, limits.max_expression_depth
            )
        except ExpressionError as error:
            yield FieldError(pointer=pointer(*place), detail=str(error))
    try:
        in_order(_map(part_of(request, "model"), "definitions"), values, limits.max_expression_length)
    except RequestError as error:
        yield from error.errors


def _law_mistakes(request: Any) -> Iterator[FieldError]:
    given, states = part_of(request, "initial"), state_names(request)
    if not states or part_of(given, "points") is not None:  # Particles are too many to read again.
        return
    try:
        if isinstance(given, Mapping) and "mean" in given:
            given = {**given, "mean": mean_by_state(given["mean"], states)}
        if not isinstance(law := _INITIAL.validate_python(given), JobLaw):
            check_states(law, states)
            if not has_formulas(law):
                read_start(law, states)
    except RequestError as error:
        yield from error.errors
    except ValidationError:
        return
    except ValueError as error:
        if (found := _placed(error, "initial")).pointer.startswith("/initial"):
            yield found


def _time_mistakes(request: Any) -> Iterator[FieldError]:
    times, start = part_of(request, "times"), part_of(request, "start_time") or 0.0
    if part_of(request, "initial", "id") is None and isinstance(times, list) and times:
        try:
            if all(type(one) in (int, float) and abs(one) < 1e300 for one in (times[0], start)):
                check_start(float(times[0]), float(start), "times")
        except ValueError as error:
            yield _placed(error, "times")


def _placed(error: ValueError, field: str) -> FieldError:
    return FieldError(pointer=pointer(*getattr(error, "context", {}).get("place", [field])), detail=str(error))


def _correlation_mistakes(request: Any) -> Iterator[FieldError]:
    rows = part_of(request, "model", "correlation")
    square = isinstance(rows, list) and all(isinstance(row, list) and len(row) == len(rows) for row in rows)
    if (
        square
        and 0 < len(rows) <= 128
        and all(type(entry) in (int, float) and abs(entry) < 1e9 for row in rows for entry in row)
    ):
        try:
            mixing_matrix(rows)
        except RequestError as error:
            yield from error.errors


def part_of(value: Any, *path: str) -> Any:
    """What lies at `path` within mappings and schemas' objects, or None."""
    for name in path:
        if type(value) is dict:
            value = value.get(name)
        elif isinstance(value, BaseModel):
            value = getattr(value, name, None)
        else:
            value = value.get(name) if isinstance(value, Mapping) else None
    return value


def _list(value: Any, name: str) -> Sequence[Any]:
    part = part_of(value, name)
    part = part.tolist() if hasattr(part, "tolist") else part
    return part if isinstance(part, list | tuple) else ()


def _names(value: Any, name: str) -> list[str]:
    return [entry for entry in _list(value, name) if isinstance(entry, str)]


def _map(value: Any, name: str) -> dict[str, Any]:
    part = part_of(value, name)
    usable = isinstance(part, Mapping) and len(part) <= _MOST_TEXTS
    return {key: entry for key, entry in part.items() if isinstance(key, str)} if usable else {}


def _texts(value: Any, place: Place, more: list[str], depth: int = _DEEPEST) -> Iterator[tuple[Place, str, list[str]]]:
    if isinstance(value, str):
        yield (*place, 0) if place == ("model", "drift") else place, value, more  # A lone one is a list of one.
    elif isinstance(value, list | tuple | Mapping) and depth and len(value) <= _MOST_TEXTS:
        for key, entry in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _texts(entry, (*place, key), more, depth - 1)

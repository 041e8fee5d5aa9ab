"""The last step of a refusal: the checks that need nothing of the step that failed, so that one reply lists them all.

A request that is accepted never comes here, and one that is refused comes once.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from api_schemas.initial import InitialLaw, JobLaw, check_states, mean_by_state
from api_schemas.limits import Limits
from api_schemas.problem import MOST_ERRORS, FieldError, pointer
from api_schemas.request import Request, check_start
from proxflow.errors import LimitError, RequestError
from proxflow.expressions.definitions import in_order
from proxflow.expressions.functions import Function
from proxflow.expressions.graph import Graph, Node
from proxflow.expressions.parser import ExpressionError, parse
from proxflow.laws.covariances import mixing_matrix
from proxflow.laws.initial import read_start
from proxflow.requests.document import declared_names, expressions_of, map_of, part_of, state_names
from proxflow.requests.formulas import has_formulas

_MOST_CHARACTERS = 200_000
"""Expressions are parsed up to this much text, which bounds what a refusal may cost."""
_INITIAL: TypeAdapter[InitialLaw] = TypeAdapter(InitialLaw)


def with_other_mistakes(first: RequestError, request: Any, limits: Limits) -> RequestError:
    """The request may be of any shape. A field is blamed once, for the first mistake that was found in it."""
    if isinstance(first, LimitError):
        return first
    found = {error.pointer: error for error in first.errors}
    with suppress(LimitError), np.errstate(all="ignore"):
        for error in _mistakes(request, limits):
            found.setdefault(error.pointer, error)
            if len(found) >= MOST_ERRORS:
                break
    errors = [_with_time_axis(error, request) for error in found.values()]
    return first if errors == first.errors or len(errors) < len(first.errors) else RequestError.of(errors)


def _mistakes(request: Any, limits: Limits) -> Iterator[FieldError]:
    yield from _expression_mistakes(request, limits)
    for field, check in (("initial", _check_law), ("model", _check_correlation), ("times", _check_first_time)):
        try:
            check(request)
        except RequestError as error:
            yield from error.errors
        except ValidationError:  # The schema has listed these.
            continue
        except ValueError as error:
            if (place := getattr(error, "context", {}).get("place", [field]))[0] == field:
                yield FieldError(pointer=pointer(*place), detail=str(error))


def _expression_mistakes(request: Any, limits: Limits) -> Iterator[FieldError]:
    if not state_names(request):
        return
    model = part_of(request, "model")
    names = declared_names(request)
    graph = Graph(limits.max_operations)
    values: dict[str, Node | Function] = dict(zip(names, graph.symbols(len(names)), strict=True))
    values |= dict.fromkeys(map_of(model, "tables"), Function(lambda *_: graph.symbol(), 1, 2))
    room = _MOST_CHARACTERS
    for place, text, local in expressions_of(request):
        if (room := room - len(text) - len(local) - 10) < 0:
            return
        known = dict.fromkeys(local, graph.time) | values if local else values
        try:
            parse(text, graph, known, limits.max_expression_depth)
        except ExpressionError as error:
            yield FieldError(pointer=pointer(*place), detail=str(error))
    try:
        in_order(map_of(model, "definitions"), values, limits.max_expression_length)
    except RequestError as error:
        yield from error.errors


def _check_law(request: Any) -> None:
    given = part_of(request, "initial")
    states = state_names(request)
    if not states or part_of(given, "points") is not None:  # Particles are too many to read again.
        return
    if isinstance(given, Mapping) and "mean" in given:
        given = {**given, "mean": mean_by_state(given["mean"], states)}
    if not isinstance(law := _INITIAL.validate_python(given), JobLaw):
        check_states(law, states)
        if not has_formulas(law):
            read_start(law, states)


def _check_correlation(request: Any) -> None:
    rows = part_of(request, "model", "correlation")
    is_square = isinstance(rows, list) and all(isinstance(row, list) and len(row) == len(rows) for row in rows)
    if is_square and 0 < len(rows) <= 128 and all(_is_number(entry, 1e9) for row in rows for entry in row):
        mixing_matrix(rows)


def _check_first_time(request: Any) -> None:
    times = part_of(request, "times")
    start = part_of(request, "start_time") or 0.0
    is_own = part_of(request, "initial", "id") is None and isinstance(times, list) and times
    if is_own and _is_number(times[0], 1e300) and _is_number(start, 1e300):
        check_start(float(times[0]), float(start), "times")


def _is_number(value: Any, largest: float) -> bool:
    return type(value) in (int, float) and abs(value) < largest


def _with_time_axis(error: FieldError, request: Any) -> FieldError:
    """The solver quotes times as numbers, though they may have been given as dates."""
    if isinstance(request, Request) and request.time_axis and re.search(r"\bt = -?\d", error.detail):
        return FieldError(pointer=error.pointer, detail=f"{error.detail} Here {request.time_axis}.")
    return error

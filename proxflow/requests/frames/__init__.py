"""Reads the DataFrames in a request as plain lists, and its dates as text, so that JSON can carry it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from api_schemas.base import shorten
from api_schemas.dated import with_dates_as_text
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.requests.document import declared_names, expressions_of, part_of, state_names
from proxflow.requests.frames.columns import (
    as_frame,
    by_time,
    is_frame,
    is_table,
    numbers,
    picked,
    times_of,
    without_times,
)
from proxflow.requests.frames.lookup_tables import tables_without_frames
from proxflow.requests.frames.sensors import sensor_without_frames
from proxflow.requests.patches import merge, moved

_BY_STATE = (*(("initial", name) for name in ("mean", "covariance", "near", "correlation")), ("model", "correlation"))


def without_frames(request: Any, base: Any = None) -> Any:
    """`base` is the request that this one patches, which may have the names that its columns must match."""
    if not isinstance(request, Mapping):
        return request
    found = dict(request)
    documents = [request, base]
    if is_frame(points := part_of(request, "initial", "points")):
        states = _names(documents, "model", "states") or _moving(documents) or _numbered(documents, points)
        rows = state_rows(points, states, "initial", "points")
        found["initial"] = {**request["initial"], "points": rows}
        if _has_weights(points, states) and not {"weights", "log_weights"} & set(found["initial"]):
            found["initial"]["weights"] = numbers(points["weight"], ("initial", "points"))
    for whole, field in _BY_STATE:
        if hasattr(table := part_of(request, whole, field), "iloc"):
            states = next(filter(None, map(state_names, documents)), [])
            found[whole] = {**found[whole], field: _by_state(table, states, (whole, field))}
    if isinstance(model := found.get("model"), Mapping) and model.get("inputs") is not None:
        found["model"] = {**model, "inputs": _inputs(model["inputs"], documents)}
    if isinstance(model := found.get("model"), Mapping) and model.get("tables") is not None:
        found["model"] = {**model, "tables": tables_without_frames(model["tables"])}
    if (sensors := request.get("observations")) is not None:
        found["observations"] = _sensors(sensors, documents)
    if isinstance(fit := request.get("fit"), Mapping) and isinstance(fit.get("series"), list | tuple):
        patched = request if base is None else merge(base, {**request, "fit": None})
        found["fit"] = {**fit, "series": [_series(one, patched, index) for index, one in enumerate(fit["series"])]}
    return with_dates_as_text(found)


def _series(patch: Any, request: Any, index: int) -> Any:
    try:
        return patch if part_of(patch, "fit") else without_frames(patch, request)
    except RequestError as error:
        raise moved(error, lambda _: f"/fit/series/{index}") from None


def state_rows(frame: Any, states: Sequence[str], *place: str) -> Array:
    """By name, with or without the prefix that `to_pandas` gives. Columns that name no state are taken in order."""
    if prefixed := {name: name.removeprefix("state.") for name in frame.columns if str(name).startswith("state.")}:
        frame = frame[list(prefixed)].rename(columns=prefixed)
    return numbers(picked(frame, states, place), place)


def _by_state(table: Any, states: Sequence[str], place: Sequence[str]) -> Array:
    """A vector or a square matrix. Labels that name no state are taken in order."""
    if is_frame(table) and set(table.index) == set(table.columns):
        table = table.loc[table.columns]
    if any(state in table.index for state in states):
        if missing := [state for state in states if state not in table.index]:
            raise RequestError.at(f"Has no entry for '{shorten(missing[0])}'.", *place)
        table = (
            table.loc[list(states), list(states)]
            if is_frame(table) and table.index.equals(table.columns)
            else table.loc[list(states)]
        )
    return numbers(table, place)


def _has_weights(frame: Any, states: Sequence[str]) -> bool:
    return "weight" in frame.columns and ("weight" not in states or "state.weight" in frame.columns)


def _sensors(given: Any, documents: Sequence[Any]) -> Any:
    declared = {name for one in documents for name in declared_names(one)}
    dated = _is_dated(documents)
    if not isinstance(given, list | tuple):
        return sensor_without_frames(given, part_of(documents[1], "observations"), declared, dated, ["observations"])
    # A patch replaces a list whole, so its sensors take nothing from the other request's.
    return [
        sensor_without_frames(one, None, declared, dated, ["observations", index]) for index, one in enumerate(given)
    ]


def _inputs(inputs: Any, documents: Sequence[Any]) -> Any:
    """A column that can be no input, such as one of dates or remarks, is left out unless an expression names it."""
    if is_table(inputs):
        texts = (text for one in documents for _, text, _ in expressions_of(one))
        named = {word for text in texts for word in re.findall(r"\w+", text)} - {"t"}
        frame = by_time(inputs, named, _is_dated(documents), place := ("model", "inputs")).rename_axis("time")
        inputs = {
            name: picked(frame, [name], place)[name]
            for name, column in frame.items()
            if name in named or (str(name).isidentifier() and name != "t" and column.dtype.kind in "biuf")
        }
    return (
        {name: _input(one, name, _is_dated(documents)) for name, one in inputs.items()}
        if isinstance(inputs, Mapping)
        else inputs
    )


def _input(given: Any, name: str, dated: bool) -> Any:
    fields = {"values": given} if is_table(given) else given
    place = ("model", "inputs", str(name))
    if not is_table(values := part_of(fields, "values")):
        return given
    timed = fields.get("times") is not None
    table = without_times(as_frame(values, place), [name]) if timed else by_time(values, [name], dated, place, 1)
    table = table[[name]] if name in table.columns else table
    if table.shape[1] != 1:
        raise RequestError.at(f"Needs one column besides the time, or one named '{shorten(str(name))}'.", *place)
    if timed:
        return {**fields, "values": numbers(table, place)[:, 0]}
    table = table.dropna()
    return {**fields, "times": times_of(table, place), "values": numbers(table, place)[:, 0]}


def _is_dated(documents: Sequence[Any]) -> bool:
    return any(part_of(one, *path) is not None for one in documents for path in (["time_unit"], ["initial", "as_of"]))


def _names(documents: Sequence[Any], *path: str) -> list[str]:
    given: Any = next((found for one in documents if (found := part_of(one, *path)) is not None), [])
    return [str(one).strip() for one in ([given] if np.ndim(given) == 0 else given)]


def _moving(documents: Sequence[Any]) -> list[str]:
    velocities = _names(documents, "model", "velocities")
    return _names(documents, "model", "positions") + velocities if velocities else []


def _numbered(documents: Sequence[Any], frame: Any) -> list[str]:
    """A linear model's default names, if the frame has them all. Columns from x0 on must still go in order."""
    names: list[str] = next(filter(None, map(state_names, documents)), [])
    return names if set(names) <= set(frame.columns) else []

"""Reads the pandas tables in a request as plain lists. It never imports pandas."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from api_schemas.base import shorten
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.requests.mistakes import expressions_of, part_of, state_names

_TIME_NAMES = ("t", "time")
_DATES = (
    "Its times are dates or durations. Give numbers in your own unit, such as (dates - origin) / pd.Timedelta('1h')."
)


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def without_frames(request: Any, base: Any = None) -> Any:
    """`base` is the request that this one patches, which may have the names that its columns must match."""
    if not isinstance(request, Mapping):
        return request
    found, wholes = dict(request), [request, base]
    if is_frame(points := part_of(request, "initial", "points")):
        states = _names(wholes, "model", "states") or _moving(wholes) or _numbered(wholes, points)
        rows = state_rows(points, states, "initial", "points")
        found["initial"] = {**request["initial"], "points": rows}
        if _has_weights(points, states) and not {"weights", "log_weights"} & set(found["initial"]):
            found["initial"]["weights"] = _numbers(points["weight"], ("initial", "points"))
    for whole, field in (("initial", "mean"), ("initial", "covariance"), ("model", "correlation")):
        if hasattr(table := part_of(request, whole, field), "iloc"):
            states = next(filter(None, map(state_names, wholes)), [])
            found[whole] = {**found[whole], field: _by_state(table, states, (whole, field))}
    if isinstance(model := found.get("model"), Mapping) and model.get("inputs") is not None:
        found["model"] = {**model, "inputs": _inputs(model["inputs"], wholes)}
    if hasattr(part_of(request, "observations", "values"), "iloc"):
        names = _names(wholes, "observations", "names") or _names(wholes, "observations", "function")
        timed = any(part_of(one, "observations", "times") is not None for one in wholes)
        found["observations"] = {
            **request["observations"],
            **_observed(request["observations"]["values"], names, timed),
        }
    return found


def state_rows(frame: Any, states: Sequence[str], *place: str) -> Array:
    """By name, with or without the prefix that `to_pandas` gives. Columns that name no state are taken in order."""
    if prefixed := {name: name.removeprefix("state.") for name in frame.columns if str(name).startswith("state.")}:
        frame = frame[list(prefixed)].rename(columns=prefixed)
    return _numbers(_columns(frame, states, place), place)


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
    return _numbers(table, place)


def _has_weights(frame: Any, states: Sequence[str]) -> bool:
    return "weight" in frame.columns and ("weight" not in states or "state.weight" in frame.columns)


def _columns(frame: Any, names: Sequence[str], place: Sequence[str]) -> Any:
    missing = [name for name in names if name not in frame.columns]
    if 0 < len(missing) < len(names) or (missing and frame.shape[1] != len(names)):
        has = shorten(", ".join(map(str, frame.columns)), 200)
        raise RequestError.at(f"Has no column '{shorten(missing[0])}'. Its columns are {has}.", *place)
    return frame if missing or not names else frame[list(names)]


def _inputs(inputs: Any, wholes: Sequence[Any]) -> Any:
    """A column that can be no input, such as one of dates or remarks, is left out unless an expression names it."""
    if is_frame(inputs):
        named = {word for one in wholes for _, text, _ in expressions_of(one) for word in re.findall(r"\w+", text)}
        inputs = {
            name: column
            for name, column in _by_time(inputs, ("model", "inputs")).items()
            if name in named or (str(name).isidentifier() and column.dtype.kind in "biuf")
        }
    return {name: _input(one, name) for name, one in inputs.items()} if isinstance(inputs, Mapping) else inputs


def _input(given: Any, name: str) -> Any:
    fields, place = {"values": given} if hasattr(given, "iloc") else given, ("model", "inputs", str(name))
    if not hasattr(values := part_of(fields, "values"), "iloc") or fields.get("times") is not None:
        return given
    table = _by_time(values, place)
    table = table[[name]] if name in table.columns else table
    if table.shape[1] != 1:
        raise RequestError.at(f"Needs one column besides the time, or one named '{shorten(str(name))}'.", *place)
    table = table.dropna()
    return {**fields, "times": _numbers(table.index, place), "values": _numbers(table, place)[:, 0]}


def _observed(values: Any, names: Sequence[str], timed: bool) -> dict[str, Any]:
    """With `timed`, the request has its own times, and needs the table's only if they are named."""
    place, found = ("observations", "values"), {}
    table = values if is_frame(values) else values.to_frame()
    if timed:
        table = table.drop(columns=[name for name in table.columns if _is_time(name)])
    else:
        table = _by_time(table, place)
        found["times"] = _numbers(table.index, place)
    return found | {"values": _numbers(_columns(table, names, place), place)}


def _by_time(table: Any, place: Sequence[str]) -> Any:
    """As a frame with the times for its index."""
    frame = table if is_frame(table) else table.to_frame()
    if named := [name for name in frame.columns if _is_time(name)]:
        frame = frame.set_index(named[0])
    elif type(frame.index).__name__ == "RangeIndex" and frame.index.name is None:
        dated = any(one.kind in "mM" for one in frame.dtypes)
        detail = _DATES if dated else "Has only row numbers for its times."
        raise RequestError.at(f"{detail} Make the times its index, or a column `time`.", *place)
    if frame.index.dtype.kind in "mM":
        raise RequestError.at(_DATES, *place)
    return frame


def _is_time(name: Any) -> bool:
    return str(name).strip().lower() in _TIME_NAMES


def _numbers(table: Any, place: Sequence[str]) -> Array:
    kinds = [one.kind for one in table.dtypes] if is_frame(table) else [table.dtype.kind]
    try:
        if not set(kinds) & set("mM"):
            return np.asarray(table.astype("Float64").to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError):
        pass
    raise RequestError.at("Holds dates or text, where it needs numbers.", *place)


def _names(wholes: Sequence[Any], *path: str) -> list[str]:
    given: Any = next((found for one in wholes if (found := part_of(one, *path)) is not None), [])
    return [str(one).strip() for one in ([given] if np.ndim(given) == 0 else given)]


def _moving(wholes: Sequence[Any]) -> list[str]:
    velocities = _names(wholes, "model", "velocities")
    return _names(wholes, "model", "positions") + velocities if velocities else []


def _numbered(wholes: Sequence[Any], frame: Any) -> list[str]:
    """A linear model's default names, if the frame has them all. Columns from x0 on must still go in order."""
    names: list[str] = next(filter(None, map(state_names, wholes)), [])
    return names if set(names) <= set(frame.columns) else []

"""A sensor's times, values and known columns, from the tables that it was given."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from api_schemas.base import shorten
from api_schemas.dates import as_text, read_date
from api_schemas.observations import Observations
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.tokens import names_in
from proxflow.requests.document import part_of
from proxflow.requests.frames import columns
from proxflow.requests.frames.columns import Place

_EXPRESSIONS = ("function", "covariance", "periods", "laws", "log_likelihood", "then")
_DEEPEST = 4
"""Lists and maps within one field are followed only so far, since Python's may hold themselves."""


def measured_names(sensor: Any) -> list[str]:
    """What the column of each quantity is called. A law with no name has an empty one."""
    for field in ("names", "function"):
        if (given := part_of(sensor, field)) is not None:
            return [str(one).strip() for one in ([given] if np.ndim(given) == 0 else given)]
    laws = part_of(sensor, "laws")
    return [""] * (len(laws) if isinstance(laws, list | tuple) else laws is not None)


def sensor_words(sensor: Any) -> set[str]:
    """Those in its expressions. The ones that nothing declares are its known columns."""
    return {word for field in _EXPRESSIONS for word in _words(part_of(sensor, field), _DEEPEST)}


def _words(value: Any, depth: int) -> list[str]:
    if isinstance(value, str):
        return names_in(value, ())
    if isinstance(value, Mapping):
        value = [entry for field, entry in value.items() if field != "type"]
    return (
        [word for one in value for word in _words(one, depth - 1)] if isinstance(value, list | tuple) and depth else []
    )


def sensor_without_frames(sensor: Any, other: Any, declared: Collection[str], dated: bool, place: Place) -> Any:
    """`other` is the sensor that this one patches, or is patched by. `declared` are the model's names."""
    if not isinstance(sensor, Mapping):
        return sensor
    whole = {**dict(other if isinstance(other, Mapping | Observations) else {}), **sensor}
    found = dict(sensor)
    rows = None
    known = _given_columns(sensor.get("columns"), dated, (*place, "columns"))
    if columns.is_table(sensor.get("values")) and isinstance(known, dict | None):
        frame = columns.as_frame(sensor["values"], within := (*place, "values"))
        needed = sensor_words(whole) - {*declared, *measured_names(whole), *(known or ()), "t"}
        _refuse_stale(frame, other, needed, place)
        if taken := [name for name in frame.columns if name in needed]:
            known = {name: columns.picked(frame, [name], within)[name] for name in taken} | (known or {})
        found |= _read_values(frame.drop(columns=taken), whole, dated, within)
        rows = frame.index
    if isinstance(known, dict):
        times = found.get("times", whole.get("times"))
        found["columns"] = {name: _column(one, rows, times, (*place, "columns", name)) for name, one in known.items()}
    return found


def _given_columns(given: Any, dated: bool, place: Place) -> Any:
    if not columns.is_table(given):
        return dict(given) if isinstance(given, Mapping) else given
    frame = columns.as_frame(given, place)
    if (name := columns.time_column(frame, (), dated, place)) is not None:
        frame = frame.set_index(name)
    return {str(name): columns.picked(frame, [name], place)[name] for name in frame.columns}


def _refuse_stale(frame: Any, other: Any, needed: set[str], place: Place) -> None:
    """An item's readings must not be paired with the known columns of the table that they replace."""
    if columns.is_table(replaced := part_of(other, "values")):
        for name in sorted(needed & set(columns.as_frame(replaced, place).columns) - set(frame.columns)):
            raise RequestError.at(f"Has no column '{shorten(name)}', which the sensor uses.", *place, "values")


def _read_values(frame: Any, sensor: Mapping[str, Any], dated: bool, place: Place) -> dict[str, Any]:
    """A sensor with times of its own has no need of the table's."""
    names = measured_names(sensor)
    found = {}
    if sensor.get("times") is not None:
        frame = columns.without_times(frame, names)
    else:
        frame = columns.by_time(frame, names, dated, place, len(names))
        found["times"] = columns.times_of(frame, place)
    if names and not any(names) and frame.shape[1] != len(names):
        has = shorten(", ".join(map(str, frame.columns)), 200)
        raise RequestError.at(f"Give the sensor `names`, to pick one column for each law from {has}.", *place)
    return found | {"values": columns.numbers(columns.picked(frame, names if any(names) else [], place), place)}


def _column(given: Any, rows: Any, times: Any, place: Place) -> Any:
    """A Series goes by the labels of the table of values if it shares them, and otherwise by the times."""
    if not columns.is_table(given):
        return given
    frame = columns.as_frame(given, place)
    if frame.shape[1] != 1:
        raise RequestError.at("Needs a Series or a list. A DataFrame can stand for all of `columns`.", *place)
    values = columns.numbers(frame, place)[:, 0]
    index = frame.index
    alike = rows is not None and (index.name, index.dtype) == (rows.name, rows.dtype)
    if alike and index.equals(rows):
        return values
    if alike and index.is_unique and rows.isin(index).all():
        return values[index.get_indexer(rows)]
    if times is None or (columns.has_row_numbers(frame) and not alike):
        return values
    return _at_times(values, columns.times_of(frame, place), times, place)


def _at_times(values: Array, own: Sequence[Any], times: Any, place: Place) -> Array:
    def key(time: Any) -> Any:
        return read_date(time) or time if isinstance(time, str) else time

    rows = {key(time): row for row, time in enumerate(own)}
    if len(rows) < len(own):
        raise RequestError.at("Has a time twice in its index.", *place)
    times = np.atleast_1d(np.array(as_text(times), object)).ravel().tolist()
    for row, time in enumerate(times):
        if key(time) not in rows:
            detail = f"Its index lacks {shorten(str(time))}, the time of row {row}. To go by position, give a list."
            raise RequestError.at(detail, *place)
    return values[[rows[key(time)] for time in times]]

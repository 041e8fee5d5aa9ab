"""A result as pandas tables and as an xarray dataset. Both packages are optional."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any, Literal, get_args

import numpy as np

from api_schemas.dates import TimeAxis
from api_schemas.records import Record, declarations, present
from api_schemas.result import FitRecord, ObservationRecord
from proxflow.common.arrays import Array
from proxflow.errors import RequestError, UnavailableError
from proxflow.outputs.formats.csv import summary_columns
from proxflow.outputs.formats.estimates import draws_of, estimate_columns, scores
from proxflow.outputs.formats.readings import joined_readings
from proxflow.outputs.formats.slopes import slope_variables
from proxflow.outputs.formats.studies import recorded_of, regions_of
from proxflow.outputs.solution import Solution
from proxflow.outputs.wording import sensor_names

FrameTable = Literal["summary", "points", "history", "observations", "fit", "draws"]
_Columns = Iterator[tuple[str, Array]]


def to_frame(result: Solution, table: FrameTable) -> Any:
    if table not in get_args(FrameTable):
        raise RequestError.at(f"Must be one of {', '.join(map(repr, get_args(FrameTable)))}.", "table")
    frame = _fit_frame(result, table) if table in ("fit", "draws") else _timed_frame(result, table)
    frame.attrs["warnings"] = [warning.code for warning in result.warnings]
    return frame


def _fit_frame(result: Solution, table: FrameTable) -> Any:
    pandas = _optional("pandas")
    fit = result.fitted()
    if table == "draws":
        return pandas.DataFrame(draws_of(result), columns=fit.names, copy=True).rename_axis("draw")
    frame = pandas.DataFrame(estimate_columns(fit), pandas.Index(fit.names, name="parameter"))
    frame.attrs |= scores(fit)
    return frame


def _timed_frame(result: Solution, table: FrameTable) -> Any:
    columns = {"summary": summary_columns, "points": _points, "history": _history, "observations": _observations}[table]
    frame = _optional("pandas").DataFrame(dict(columns(result)))
    if axis := result.time_axis:
        frame["date"] = _dates(axis, frame["time"].to_numpy())
    return frame.set_index(["date" if axis else "time", *["particle"] * (table == "points")])


def to_dataset(result: Solution) -> Any:
    """Users' names are labels, so they cannot collide with ours."""
    xarray = _optional("xarray")
    labels = dict[str, Any]()
    found = _variables(result, "", labels) | {"std": (("time", "state"), result.std)}
    for _, declared, records in present(result):
        if (axis := declared.by_name) and axis in ("expectation", "event"):
            labels[axis] = list(records)
            each = [_variables(record, f"{axis}_", labels) for record in records.values()]
            for name, (axes, _) in each[0].items():
                found[name] = (*axes, axis), np.stack([one[name][1] for one in each], axis=-1)
    found |= _study_variables(result, labels) | slope_variables(result, labels)
    if result.readings:
        found |= _reading_variables(result, labels)
    if result.fit:
        found |= _fit_variables(result.fit, labels)
    labels["other_state"] = result.states
    for name, plain in (("time", "t"), ("observation_time", "observation_t")):
        if result.time_axis and name in labels:
            labels[plain] = name, labels[name]
            labels[name] = _dates(result.time_axis, labels[name])
    about = {"warnings": " ".join(one.code for one in result.warnings), "settings": result.settings.model_dump_json()}
    return xarray.Dataset(found, labels, about)


def _study_variables(result: Solution, labels: dict[str, Any]) -> dict[str, tuple[tuple[str, ...], Any]]:
    """Regions differ in their shares and times, so each has variables of its own."""
    found = {}
    if records := recorded_of(result):
        each = [_variables(one, "recorded_", labels) for one in records.values()]
        labels["record"] = list(records)
        for name, (axes, _) in each[0].items():
            found[name] = (*axes, "record"), np.stack([one[name][1] for one in each], axis=-1)
    for name, region in regions_of(result).items():
        labels[share := f"region_share.{name}"] = region.levels
        for key, (axes, values) in _variables(region, "region_", labels).items():
            axes = tuple(share if axis == "share" else axis for axis in axes)
            if "time" in axes:
                found[f"{key}.{name}"] = (axes[1:], values[0]) if region.event else (axes, values)
    return found


def _dates(axis: TimeAxis, times: Array) -> Any:
    unique, rows = np.unique(times, return_inverse=True)
    moments = np.array([axis.date_of(time).replace(tzinfo=None) for time in unique], "datetime64[us]")
    return _optional("pandas").DatetimeIndex(moments[rows]).tz_localize(axis.origin.tzinfo)


def _reading_variables(result: Solution, labels: dict[str, Any]) -> dict[str, tuple[tuple[str, ...], Any]]:
    joined = joined_readings(result)
    if result.sensors:
        labels["sensor"] = sensor_names(result)
    labels["observation_time"] = joined.times
    labels["quantity"] = joined.labels
    return {f"observation_{name}": variable for name, variable in joined.fields.items()}


def _fit_variables(fit: FitRecord, labels: dict[str, Any]) -> dict[str, tuple[tuple[str, ...], Any]]:
    labels["other_parameter"] = fit.names
    labels["end"] = ["lower", "upper"]
    return _variables(fit, "fit_", labels)


def _variables(record: Record, prefix: str, labels: dict[str, Any]) -> dict[str, tuple[tuple[str, ...], Any]]:
    """The axes and values of each field that has axes. One that labels an axis goes into `labels`."""
    found = {}
    for name, declared, values in present(record):
        if declared.axes and declared.labels_axis:
            labels[declared.axes[0]] = values
        elif declared.keyed:
            rows = np.array([values[key] for key in record["names"]], float)
            found[prefix + name] = ("parameter", *(declared.axes or ())), rows
        elif declared.axes is not None and declared.kind is not str:
            found[prefix + name] = declared.axes, values
    return found


def _points(result: Solution) -> _Columns:
    times, count, _ = result.points.shape
    yield from (("time", np.repeat(result.times, count)), ("particle", np.tile(np.arange(count), times)))
    yield from (("weight", result.weights.ravel()), ("log_density", result.log_density.ravel()))
    yield from ((f"state.{name}", result.points[:, :, i].ravel()) for i, name in enumerate(result.states))
    if result.stopped is not None:
        yield "stopped", result.stopped.ravel()
    known = np.where([result.has_first_times(index) for index in range(times)], result.times, -np.inf)[:, None]
    for name, event in result.events.items():
        yield f"first_time.{name}", np.where(event.first_time <= known, event.first_time, np.nan).ravel()
    for name, event in result.events.items():
        for key, one in event.recorded.items():
            yield f"recorded.{name}.{key}", np.where(event.first_time <= known, one.points, np.nan).ravel()


def _history(result: Solution) -> _Columns:
    history = result.history
    yield "time", history.times
    for i, name in enumerate(result.states):
        yield f"mean.{name}", history.mean[:, i]
        yield f"std.{name}", np.sqrt(np.maximum(history.covariance[:, i, i], 0))


def _observations(result: Solution) -> _Columns:
    if not result.readings:
        raise UnavailableError("This result has no observations. The request needs `observations`.")
    joined = joined_readings(result)
    levels = [] if result.quantile_levels is None else result.quantile_levels.tolist()
    fields = {declarations(ObservationRecord)[name].column or name: one for name, one in joined.fields.items()}
    if covariance := fields.pop("predicted_covariance", None):
        fields["predicted_std"] = covariance[0][:2], np.sqrt(covariance[1].diagonal(0, 1, 2).clip(0))
    yield "time", joined.times
    for prefix, (axes, values) in fields.items():
        if "sensor" in axes:
            yield from ((f"{prefix}.{name}", one) for name, one in zip(sensor_names(result), values.T, strict=True))
        elif "quantity" not in axes:
            yield prefix, values
    for i, name in enumerate(joined.labels):
        for prefix, (axes, values) in fields.items():
            if "level" in axes:
                yield from ((f"{prefix}.{name}.{level!r}", values[:, k, i]) for k, level in enumerate(levels))
            elif "quantity" in axes:
                yield f"{prefix}.{name}", values[:, i]


def _optional(package: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(f"This needs {package}, which proxflow leaves to you: pip install {package}") from error

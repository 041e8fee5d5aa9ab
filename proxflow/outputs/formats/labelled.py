"""A result as pandas tables and as an xarray dataset. Both packages are optional."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any, Literal, get_args

import numpy as np

from api_schemas.records import Record, present
from proxflow.common.arrays import Array
from proxflow.errors import RequestError, UnavailableError
from proxflow.outputs.formats.csv import columns_over, summary_columns
from proxflow.outputs.solution import Solution

FrameTable = Literal["summary", "points", "history", "observations"]
_Columns = Iterator[tuple[str, Array]]


def to_frame(result: Solution, table: FrameTable) -> Any:
    if table not in get_args(FrameTable):
        raise RequestError.at(f"Must be one of {', '.join(map(repr, get_args(FrameTable)))}.", "table")
    columns = {"summary": summary_columns, "points": _points, "history": _history, "observations": _observations}[table]
    frame = _optional("pandas").DataFrame(dict(columns(result)))
    frame = frame.set_index(["time", "particle"] if table == "points" else "time")
    frame.attrs["warnings"] = [warning.code for warning in result.warnings]
    return frame


def to_dataset(result: Solution) -> Any:
    """Users' names are labels, so they cannot collide with ours."""
    labels: dict[str, Any] = {}
    found = _variables(result, "", labels) | {"std": (("time", "state"), result.std)}
    for _, declared, records in present(result):
        if axis := declared.by_name:
            labels[axis] = list(records)
            each = [_variables(record, f"{axis}_", labels) for record in records.values()]
            for name, (axes, _) in each[0].items():
                found[name] = (*axes, axis), np.stack([one[name][1] for one in each], axis=-1)
    if result.observations:
        found |= _variables(result.observations, "observation_", labels)
    labels["other_state"] = result.states
    about = {"warnings": " ".join(one.code for one in result.warnings), "settings": result.settings.model_dump_json()}
    return _optional("xarray").Dataset(found, labels, about)


def _variables(record: Record, prefix: str, labels: dict[str, Any]) -> dict[str, tuple[tuple[str, ...], Any]]:
    """The axes and values of each field that has axes. One that labels an axis goes into `labels`."""
    found = {}
    for name, declared, values in present(record):
        if declared.axes and declared.labels_axis:
            labels[declared.axes[0]] = values
        elif declared.axes is not None:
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


def _history(result: Solution) -> _Columns:
    history = result.history
    yield "time", history.times
    for i, name in enumerate(result.states):
        yield f"mean.{name}", history.mean[:, i]
        yield f"std.{name}", np.sqrt(np.maximum(history.covariance[:, i, i], 0))


def _observations(result: Solution) -> _Columns:
    if (record := result.observations) is None:
        raise UnavailableError("This result has no observations. The request needs `observations`.")
    yield "time", record.times
    yield from columns_over(record, "observation_time")
    by_quantity = list(columns_over(record, "observation_time", "quantity"))
    if record.predicted_covariance is not None:
        by_quantity.append(("predicted_std", np.sqrt(record.predicted_covariance.diagonal(0, 1, 2))))
    texts = record.labels.tolist()
    for i, text in enumerate(texts):
        name = text if texts.count(text) == 1 else f"{text}.{i}"
        yield from ((f"{prefix}.{name}", values[:, i]) for prefix, values in by_quantity)


def _optional(package: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(f"This needs {package}, which proxflow leaves to you: pip install {package}") from error

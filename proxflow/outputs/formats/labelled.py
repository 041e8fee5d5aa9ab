"""A result as pandas tables and as an xarray dataset. Both packages are optional."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any, Literal, get_args

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import RequestError, UnavailableError
from proxflow.outputs.formats.csv import summary_columns
from proxflow.outputs.solution import EVENT_FIGURES, Solution

FrameTable = Literal["summary", "points", "history", "observations"]
_Columns = Iterator[tuple[str, Array]]
_DIMENSIONS = {
    "points": "time particle state",
    "weights": "time particle",
    "log_density": "time particle",
    "density_error": "time",
    "mean": "time state",
    "mean_stderr": "time state",
    "std": "time state",
    "covariance": "time state other_state",
    "quantiles": "time level state",
    "quantile_stderr": "time level state",
    "survival": "time",
    "stopped": "time particle",
    "log_likelihood": "",
    "log_likelihood_stderr": "",
}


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
    found = {name: (axes.split(), getattr(result, name)) for name, axes in _DIMENSIONS.items()}
    labels: dict[str, Any] = {"time": result.times, "state": result.states, "other_state": result.states}
    labels |= {} if result.quantile_levels is None else {"level": result.quantile_levels}
    for axis, records, parts in (
        ("expectation", result.expectations, ("value", "stderr")),
        ("event", result.events, (*EVENT_FIGURES, "first_time")),
    ):
        labels |= {axis: list(records)} if records else {}
        for part in parts if records else ():
            first = "particle" if part == "first_time" else "time"
            found[f"{axis}_{part}"] = [first, axis], np.column_stack([one[part] for one in records.values()])
    if record := result.observations:
        labels |= {"observation_time": record.times, "quantity": record.labels}
        for part in ("values", "predicted", "log_likelihood", "effective_ensemble"):
            found[f"observation_{part}"] = ["observation_time", "quantity"][: np.ndim(record[part])], record[part]
    about = {"warnings": " ".join(one.code for one in result.warnings), "settings": result.settings.model_dump_json()}
    return _optional("xarray").Dataset({name: one for name, one in found.items() if one[1] is not None}, labels, about)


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
    yield from ((name, record[name]) for name in ("log_likelihood", "effective_ensemble"))
    texts = record.labels.tolist()
    for i, text in enumerate(texts):
        name = text if texts.count(text) == 1 else f"{text}.{i}"
        yield f"value.{name}", record.values[:, i]
        if record.predicted is not None and record.predicted_covariance is not None:
            yield f"predicted.{name}", record.predicted[:, i]
            yield f"predicted_std.{name}", np.sqrt(record.predicted_covariance[:, i, i])


def _optional(package: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(f"This needs {package}, which proxflow leaves to you: pip install {package}") from error

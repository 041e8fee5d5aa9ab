"""A measured series as a function of the time."""

import numpy as np

from api_schemas.models import Series
from proxflow.errors import RequestError
from proxflow.expressions.graph import Graph, Node

_ROUNDING = 1e-12
"""Of the times' size, by which a table may fall short of the span."""


def read_series(name: str, series: Series, graph: Graph, start: float, end: float) -> Node:
    times = np.array(series.times)
    values = np.array(series.values)
    slack = _ROUNDING * max(abs(start), abs(end))
    if times[0] > start + slack or times[-1] < end - slack:
        raise RequestError.at(
            f"Runs from t = {times[0]:.10g} to {times[-1]:.10g}, which does not cover the job, from {start:.10g} to "
            f"{end:.10g}. Add rows, or change `start_time` or `times`. No value is made up beyond the table.",
            *("model", "inputs", name, "times"),
        )
    slopes = np.r_[np.diff(values) / np.diff(times), 0] if series.between == "linear" else np.zeros(len(times))
    if not np.isfinite(slopes).all() or not (np.abs(values) < 1e140).all():
        raise RequestError.at("Is too large or too steep. Use other units.", "model", "inputs", name, "values")
    # A row that changes nothing needs no step to end on it.
    kept = np.r_[True, (values[1:] != values[:-1]) | (slopes[1:] != slopes[:-1])]
    row = graph.search(times[kept], graph.time)
    value = graph.lookup(values[kept], row)
    if not slopes.any():
        return value
    return value + graph.lookup(slopes[kept], row) * (graph.time - graph.lookup(times[kept], row))


def value_at(series: Series, time: float) -> float:
    if series.between == "linear":
        return float(np.interp(time, series.times, series.values))
    return series.values[max(int(np.searchsorted(series.times, time, "right")) - 1, 0)]

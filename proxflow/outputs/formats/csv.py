"""A result as tidy tables: `points` by time and particle, `summary` by time, and a fit's `fit` and `draws`.

A user's name appears only in the header, and behind a prefix. So it cannot collide with a column of ours, and
no reader takes it for a formula, a date or a missing value. Only `fit` has names in its rows.
"""

import csv
import io
from collections.abc import Iterator, Mapping
from itertools import combinations, product
from typing import Literal

import numpy as np
import orjson

from api_schemas.records import Record, present
from api_schemas.result import ObservationRecord
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.outputs.formats.estimates import draws_of, estimate_columns, flat_figures
from proxflow.outputs.formats.json import PIECE_NUMBERS
from proxflow.outputs.formats.slopes import slope_columns
from proxflow.outputs.formats.studies import recorded_of, study_columns
from proxflow.outputs.solution import Solution
from proxflow.outputs.wording import sensor_names

CsvTable = Literal["points", "summary", "fit", "draws"]
_FIRST_ESTIMATES = ("expectation", "expectation_stderr")


def write_csv(result: Solution, table: CsvTable) -> bytes:
    return b"".join(csv_pieces(result, table))


def csv_pieces(result: Solution, table: CsvTable) -> Iterator[bytes]:
    """The same bytes, with no piece much above a megabyte."""
    if table == "points":
        names = ["time", "particle", "weight", "log_density", *(f"state.{name}" for name in result.states)]
        if result.stopped is not None:
            names += ["stopped", *(f"first_time.{name}" for name in result.events)]
            names += [f"recorded.{name}" for name in recorded_of(result)]
        yield _header(names + ["date"] * bool(result.dates))
        for index, some in product(range(len(result.times)), _parts(result.points.shape[1], len(names))):
            yield _point_lines(result, index, some)
    elif table == "summary":
        columns = dict(summary_columns(result))
        yield _header(list(columns) + ["date"] * bool(result.dates))
        for some in _parts(len(result.times), len(columns)):
            rows = _rows(np.column_stack([column[some] for column in columns.values()]))
            yield b"".join(row + _line_end(result, index) for index, row in enumerate(rows, some.start))
    elif table == "fit":
        yield _estimates(result)
    elif table == "draws":
        rows = _rows(draws_of(result))
        yield _header(["draw", *(f"parameter.{name}" for name in result.fitted().names)])
        yield b"".join(b"%d,%b\n" % pair for pair in enumerate(rows))
    else:
        detail = "Must be 'points' or 'summary', or for a fit 'fit' or 'draws'."
        raise RequestError.at(f"{detail} This returns bytes; to write a file, use save(path).", "table")


def _estimates(result: Solution) -> bytes:
    names = result.fitted().names
    columns = estimate_columns(result.fitted())
    rows = _rows(np.column_stack(list(columns.values())))
    lines = [",".join(["parameter", *columns]), *(f"{a},{b.decode()}" for a, b in zip(names, rows, strict=True))]
    return _encoded("\n".join(lines) + "\n")


def _parts(height: int, width: int) -> list[slice]:
    rows = max(PIECE_NUMBERS // width, 1)
    return [slice(start, start + rows) for start in range(0, height, rows)]


def _point_lines(result: Solution, index: int, some: slice) -> bytes:
    (time,) = _rows(result.times[index, None, None])
    rows = _rows(np.column_stack([part[index, some] for part in (result.weights, result.log_density, result.points)]))
    if result.stopped is not None:
        rows = [b"%b,%d" % pair for pair in zip(rows, result.stopped[index, some].tolist(), strict=True)]
    if result.events:
        # A row tells only what has happened by its own time.
        pairs = [(event, event.first_time) for event in result.events.values()]
        pairs += [(event, one.points) for event in result.events.values() for one in event.recorded.values()]
        firsts, values = (
            np.column_stack(part) for part in zip(*((e.first_time[some], v[some]) for e, v in pairs), strict=True)
        )
        known = _rows(np.where((firsts <= result.times[index]) & result.has_first_times(index), values, np.nan))
        rows = [b"%b,%b" % pair for pair in zip(rows, known, strict=True)]
    end = _line_end(result, index)
    return b"".join(b"%b,%d,%b%b" % (time, particle, row, end) for particle, row in enumerate(rows, some.start))


def _line_end(result: Solution, index: int) -> bytes:
    """The date comes last, so that the other columns have the same places with and without it."""
    return f",{result.dates[index]}\n".encode() if result.dates else b"\n"


def summary_columns(result: Solution) -> Iterator[tuple[str, Array]]:
    """Every declared field that has an entry for each time, by its axes."""
    levels = [] if result.quantile_levels is None else result.quantile_levels.tolist()
    yield "time", result.times
    by_state = [*columns_over(result, "time", "state"), ("std", result.std)]
    for (i, state), (prefix, values) in product(enumerate(result.states), by_state):
        yield f"{prefix}.{state}", values[:, i]
    for prefix, values in columns_over(result, "time", "level", "state"):
        for (i, state), (k, level) in product(enumerate(result.states), enumerate(levels)):
            yield f"{prefix}.{state}.{level!r}", values[:, k, i]
    # Those of the first release keep their places.
    estimates = dict(_named_columns(result.expectations, levels))
    yield from ((name, estimates.pop(name)) for name in list(estimates) if name.split(".")[0] in _FIRST_ESTIMATES)
    for prefix, values in columns_over(result, "time", "state", "other_state"):
        for (i, one), (j, other) in combinations(enumerate(result.states), 2):
            yield f"{prefix}.{one}.{other}", values[:, i, j]
    first, *others = columns_over(result, "time")
    yield first
    likelihoods = [_likelihood_so_far(record, result.times) for record in result.readings]
    if likelihoods:
        yield "log_likelihood", np.sum(likelihoods, axis=0)
    yield from others
    yield from _named_columns(result.events, levels)
    yield from estimates.items()
    if result.sensors:
        yield from zip((f"log_likelihood.{name}" for name in sensor_names(result)), likelihoods, strict=True)
    if result.fit:
        yield from ((name, np.full(len(result.times), value)) for name, value in flat_figures(result.fit))
    yield from study_columns(result, levels)
    yield from slope_columns(result)


def _likelihood_so_far(record: ObservationRecord, times: Array) -> Array:
    return np.asarray(np.r_[0, record.log_likelihood.cumsum()][record.times.searchsorted(times, "right")])


def columns_over(record: Record, *axes: str) -> Iterator[tuple[str, Array]]:
    """The prefix and the values of each field with just these axes."""
    for name, declared, values in present(record):
        if declared.axes == axes and not declared.labels_axis and declared.kind is not str:
            yield declared.column or name, values


def _named_columns(records: Mapping[str, Record], levels: list[float]) -> Iterator[tuple[str, Array]]:
    for name, record in records.items():
        for prefix, values in columns_over(record, "time"):
            yield f"{prefix}.{name}", values
        for (prefix, values), (k, level) in product(columns_over(record, "time", "level"), enumerate(levels)):
            yield f"{prefix}.{name}.{level!r}", values[:, k]


def _header(names: list[str]) -> bytes:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(names)
    return _encoded(line.getvalue())


def _encoded(text: str) -> bytes:
    # Excel needs the byte-order mark to see UTF-8. It trips some other readers, so ASCII goes without.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _rows(matrix: Array) -> list[bytes]:
    """Each row with commas, and nothing for NaN. orjson writes the shortest exact digits, and is fast."""
    text = orjson.dumps(np.ascontiguousarray(matrix, float), option=orjson.OPT_SERIALIZE_NUMPY)
    return text[2:-2].replace(b"null", b"").split(b"],[")

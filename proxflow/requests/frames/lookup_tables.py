"""A model's `tables` from columns or a labelled matrix, as a DataFrame, a Series or a CSV file holds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from api_schemas.base import shorten
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.requests.document import part_of
from proxflow.requests.frames.columns import as_frame, has_row_numbers, is_table, numbers


def of_matrix(first: Array, second: Array, values: Array) -> dict[str, Any]:
    """Points that fall all the way are turned round. The request refuses any other disorder."""
    down, across = (slice(None, None, -1 if (np.diff(axis) < 0).all() else 1) for axis in (first, second))
    return {"points": [first[down].tolist(), second[across].tolist()], "values": values[down, across].tolist()}


def of_columns(points: Sequence[Array], values: Array, rows: Sequence[str]) -> dict[str, Any]:
    """Two columns of points must have each pair once, in any order. An error names one of the `rows`."""
    if len(points) == 1:
        step = -1 if points[0][-1] < points[0][0] else 1
        for row in np.flatnonzero(np.diff(points[0]) * step <= 0).tolist():
            before, after = points[0][row : row + 2].tolist()
            raise RequestError(
                f"{rows[row + 1]}: the point {after!r} follows {before!r}. Sort them, and give each once."
            )
        return {"points": points[0][::step].tolist(), "values": values[::step].tolist()}
    (first, down), (second, across) = (np.unique(column, return_inverse=True) for column in points)
    cells, seen = np.unique(down * len(second) + across, return_index=True)
    for row in np.setdiff1d(np.arange(len(values)), seen):
        raise RequestError(f"{rows[row]} repeats the points {points[0][row]:g} and {points[1][row]:g}.")
    if len(cells) < len(first) * len(second):
        i, j = divmod(int(np.argmax(np.r_[cells, -1] != np.arange(len(cells) + 1))), len(second))
        raise RequestError(f"Has no value at {first[i]:g} and {second[j]:g}. A table of two arguments needs each pair.")
    return of_matrix(first, second, values[seen].reshape(len(first), -1))


def tables_without_frames(tables: Any) -> Any:
    """A frame stands for a whole table, or for its `values`. It has the `points` too, unless those are given."""
    return {name: _table(one, name) for name, one in tables.items()} if isinstance(tables, Mapping) else tables


def _table(given: Any, name: str) -> Any:
    fields = {"values": given} if is_table(given) else given
    place = ("model", "tables", str(name))
    if not is_table(values := part_of(fields, "values")) or fields.get("points") is not None:
        return given
    frame = as_frame(values, place)
    try:
        return {**fields, **_read(frame, name)}
    except RequestError as error:
        raise RequestError.at(error.errors[0].detail if error.errors else error.detail, *place) from None


def _read(frame: Any, name: str) -> dict[str, Any]:
    if frame.empty or frame.isna().any(axis=None):
        raise RequestError("Has no rows, or an empty cell. Drop or fill those.")
    # Sorting and masks leave row numbers that only their lack of a name tells from points.
    unnamed = frame.index.nlevels == 1 and frame.index.name is None and frame.index.dtype.kind in "iu"
    if frame.shape[1] > 1 and (across := _labels(frame.columns)) is not None:
        if has_row_numbers(frame) or has_row_numbers(frame.T):
            raise RequestError("Has only row or column numbers for its points. Label both axes, or give `points`.")
        return of_matrix(numbers(frame.index, ()), across, numbers(frame, ()))
    if unnamed and frame.shape[1] == 1 and _counts_rows(np.sort(frame.index)):
        raise RequestError("Has only row numbers for its points. Put those in an index with a name, or give `points`.")
    indexed = not unnamed or frame.shape[1] == 1
    points = [frame.index.get_level_values(level) for level in range(frame.index.nlevels * indexed)]
    if name not in frame.columns and frame.shape[1] > (1 if indexed else 2):
        raise RequestError(f"Needs one column of values, or one named '{shorten(name)}'.")
    values = name if name in frame.columns else frame.columns[-1]
    points = points or [column for title, column in frame.items() if title != values]
    if len(points) > (2 if indexed else 1):
        raise RequestError(
            "It is not plain which columns are its arguments. Make them the index, in order, with set_index."
        )
    rows = [f"Row {row}" for row in range(len(frame))]
    return of_columns([numbers(column, ()) for column in points], numbers(frame[values], ()), rows)


def _counts_rows(index: Array) -> bool:
    """Whether it goes up mostly by one, from near 0."""
    return bool(index[0] <= len(index) and 2 * (np.diff(index) == 1).sum() >= len(index) - 1)


def _labels(columns: Any) -> Array | None:
    """As numbers, which `read_csv` leaves as text."""
    try:
        return np.array([float(label) for label in columns])
    except (TypeError, ValueError):
        return None

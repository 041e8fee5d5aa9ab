"""Finds the times and the numbers in a pandas table, or in what xarray turns into one. It never imports pandas."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from api_schemas.base import shorten
from api_schemas.dates import as_text, read_date
from proxflow.common.arrays import Array
from proxflow.errors import RequestError

Place = Sequence[str | int]

_TIME_NAMES = ("t", "time")
_DATE_NAMES = ("timestamp", "datetime", "date_time", "date")
_CLOCK_NAMES = re.compile(r"hour|minute|hr|clock|time_of_day")
_SPAN_NAMES = re.compile(r"(second|minute|hour|day|week|month|year)s?|(t|time)[_ (].*|.*_time")
_SAY_WHICH = "Call the column of times `time`, or give the index a name, as with rename_axis('time')."
_DURATIONS = "Its times are durations. Give dates, or numbers in your own unit, such as durations / pd.Timedelta('1h')."


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def is_table(value: Any) -> bool:
    """A DataFrame or a Series, or an xarray object with coordinates."""
    return hasattr(value, "iloc") or (hasattr(value, "to_pandas") and bool(getattr(value, "indexes", None)))


def as_frame(table: Any, place: Place) -> Any:
    if not hasattr(table, "iloc"):
        table = _from_xarray(table, place)
    return table if is_frame(table) else table.to_frame()


def _from_xarray(data: Any, place: Place) -> Any:
    if hasattr(data, "data_vars"):
        data = data.reset_coords(drop=True)
    elif timed := [axis for axis in data.dims if _word(axis) in _TIME_NAMES or _are_dates(data[axis].to_index())]:
        data = data.transpose(timed[0], ...)
    try:
        return data.to_pandas()
    except ValueError:
        raise RequestError.at("Has too many dimensions. Select all but the time and the quantity.", *place) from None


def by_time(table: Any, wanted: Collection[str], dated: bool, place: Place, width: int | None = None) -> Any:
    """As a frame with the times for its index. `wanted` are the names of its data, and `width` counts those."""
    frame = as_frame(table, place)
    if (name := time_column(frame, wanted, dated, place)) is not None:
        frame = frame.set_index(name)
    elif frame.index.name is None and frame.index.dtype.kind in "iu":
        _refuse_row_numbers(frame, wanted, place, width)
    if frame.index.dtype.kind == "m":
        raise RequestError.at(_DURATIONS, *place)
    _refuse_lost_clock(frame, wanted, place)
    return frame


def time_column(frame: Any, wanted: Collection[str], dated: bool, place: Place) -> Any:
    """The one called `time` or `t`. Failing that, and unless the index is plainly the time, a lone one of dates.

    In a request that is `dated`, dates come before numbers, which may be temperatures or count from another origin.
    """
    spare = [(name, column) for name, column in frame.items() if name not in wanted]
    named = [name for name, _ in spare if _word(name) in _TIME_NAMES]
    _refuse_duplicates([_word(name) for name in named], place)
    plain_index = frame.index.name is not None or frame.index.dtype.kind not in "iu"
    dates = [] if plain_index else [name for name, column in spare if _are_dates(column)]
    _refuse_duplicates(dates, place)
    dates = [name for name in dates if _word(name) in _DATE_NAMES] or dates
    if dated and (len(dates) == 1 or _are_dates(frame.index)):
        named = [name for name in named if not _are_numbers(frame[name])]
    return named[0] if named else dates[0] if len(dates) == 1 else None


def without_times(frame: Any, wanted: Collection[str]) -> Any:
    kept = [name in wanted or not (_word(name) in _TIME_NAMES or _are_dates(one)) for name, one in frame.items()]
    return frame.loc[:, kept]


def times_of(frame: Any, place: Place) -> Any:
    """Its index, as numbers or as ISO text. The request reads text, and says what is wrong with it."""
    if _are_dates(frame.index) or frame.index.inferred_type == "string":
        return as_text(frame.index)
    return numbers(frame.index, place)


def has_row_numbers(table: Any) -> bool:
    """Of a whole table or of a slice. A longer step or a far start, such as a year, was chosen by someone."""
    index = table.index
    return type(index).__name__ == "RangeIndex" and index.name is None and index.step == 1 and index.start <= len(index)


def _refuse_row_numbers(frame: Any, wanted: Collection[str], place: Place, width: int | None) -> None:
    """`dropna`, a mask and a sort leave row numbers that look like times. A column that could be the time tells."""
    spare = [(name, column) for name, column in frame.items() if name not in wanted]
    all_are_data = frame.shape[1] == width
    for name, column in spare:
        if _SPAN_NAMES.fullmatch(_word(name)) or (not all_are_data and _could_be_times(column)):
            detail = f"Has only row numbers for its times, or else the times are under '{shorten(str(name))}'."
            raise RequestError.at(f"{detail} {_SAY_WHICH}", *place)
    if has_row_numbers(frame) or _has_lost_rows(frame) or not frame.index.is_monotonic_increasing:
        raise RequestError.at(f"Has only row numbers for its times. {_SAY_WHICH}", *place)


def _has_lost_rows(frame: Any) -> bool:
    """Whether named columns count mostly by one from near 0, with holes, as `frame["x"].dropna()` does."""
    by_one = np.diff(frame.index) == 1
    is_named = any(isinstance(name, str) for name in frame.columns)
    return bool(is_named and not by_one.all() and by_one.mean() >= 0.5 and frame.index[0] <= len(frame))


def _could_be_times(column: Any) -> bool:
    if not _are_numbers(column):
        return column.dtype.kind == "m" or bool(column.head(1).astype(str).str.match(r"\W*\d").any())
    column = column.dropna()
    return (column.is_monotonic_increasing or column.is_monotonic_decreasing) and column.nunique() >= min(
        2, len(column)
    )


def _refuse_lost_clock(frame: Any, wanted: Collection[str], place: Place) -> None:
    clocks = [name for name in frame.columns if name not in wanted and _CLOCK_NAMES.fullmatch(_word(name))]
    if clocks and _are_dates(frame.index):
        moments = (read_date(str(text)) for text in as_text(frame.index))
        if not any(one and (one.hour or one.minute) for one in moments):
            detail = f"Its dates are all at midnight, and '{clocks[0]}' may be their time of day."
            raise RequestError.at(f"{detail} Add it to them, or drop it.", *place)


def _refuse_duplicates(names: Sequence[Any], place: Place) -> None:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise RequestError.at(f"Has two columns called '{shorten(str(repeated[0]))}'. Drop or rename one.", *place)


def picked(frame: Any, names: Sequence[str], place: Place) -> Any:
    """These columns. If it has none of them, but just so many, they are taken in order."""
    missing = [name for name in names if name not in frame.columns]
    if 0 < len(missing) < len(names) or (missing and frame.shape[1] != len(names)):
        has = shorten(", ".join(map(str, frame.columns)), 200)
        raise RequestError.at(f"Has no column '{shorten(missing[0])}'. Its columns are {has}.", *place)
    _refuse_duplicates([name for name in frame.columns if name in names], place)
    return frame if missing or not names else frame[list(names)]


def numbers(table: Any, place: Place) -> Array:
    kinds = [one.kind for one in table.dtypes] if is_frame(table) else [table.dtype.kind]
    try:
        if not set(kinds) & set("mM"):
            return np.asarray(table.astype("Float64").to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError):
        pass
    raise RequestError.at("Holds dates or text, where it needs numbers.", *place)


def _are_numbers(column: Any) -> bool:
    return column.dtype.kind in "biuf"


def _are_dates(column: Any) -> bool:
    """Of a column or an index. Among texts and objects the first stands for all."""
    if column.dtype.kind != "O" or not len(column):
        return bool(column.dtype.kind == "M")
    first = as_text(next(iter(column)))
    return isinstance(first, str) and "-" in first and read_date(first) is not None


def _word(name: Any) -> str:
    return str(name).strip().lower()

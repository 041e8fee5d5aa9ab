"""Turns the dates in a request into numbers, once and before its fields are read, so that the solver sees floats."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Any, NamedTuple

from pydantic import ValidationError

from api_schemas.base import Input, shorten
from api_schemas.dates import ADVICE, AsOf, Date, Dated, TimeAxis, TimeUnit, as_text, read_date
from api_schemas.findings import Finding, as_numbers, findings_of, raise_all

Place = tuple[str | int, ...]
Document = dict[str, Any]

_EVENT_TIMES = ("at", "from", "until")
_DATE = re.compile(r"\s*(\d{4}-(\d\d?-\d|W\d)|(19|20)\d\d[/.]\d\d?[/.]\d|\d{8}T|NaT\s*$)", re.ASCII)
_DATE_UNDER_A_UNIT = re.compile(
    r"\s*((1[5-9]|2[01])\d\d(-\d\d|[01]\d[0-3]\d)\s*$|\d\d?([-/.])\d\d?\4((19|20)\d\d|\d\d(?!\d)))", re.ASCII
)
"""With no `time_unit`, 2024-01 and 1/12/2024 are arithmetic, and 20240131 is a number."""


class _Axis(Input):
    """The fields that say what `t` means."""

    time_unit: TimeUnit | None = None
    time_origin: Date | None = None
    as_of: Dated = None


_NO_AXIS = _Axis()


class _Dates(NamedTuple):
    """Those in one field, by their rows. A lone one has the row None."""

    place: Place
    moments: dict[int | None, datetime]


def with_dates_as_text(request: Mapping[str, Any]) -> Document:
    """A request, or a patch of one, as JSON can carry it."""
    if _is_undated(request):
        return dict(request)
    places = [("time_origin",), ("initial", "time"), *_time_places(request)]
    values = {place: value for place in places if (value := _at(request, place)) is not None}
    texts = {place: text for place, value in values.items() if (text := as_text(value)) is not value}
    return _changed(request, list(texts), lambda place, _: texts[place]) if texts else dict(request)


def _is_undated(request: Mapping[str, Any]) -> bool:
    """Most forecasts are quickly seen to be: their only times are plain numbers."""
    model = request.get("model")
    initial = request.get("initial")
    times = request.get("times")
    if type(model) is not dict or type(initial) is not dict or type(times) is not list:
        return False
    others = *map(request.get, ("time_unit", "time_origin", "observations")), *map(initial.get, ("as_of", "time"))
    is_bare = all(one is None for one in (*others, model.get("inputs"), model.get("events")))
    return is_bare and {*map(type, times), type(request.get("start_time", 0))} <= {float, int}


def waits_for_origin(request: Mapping[str, Any]) -> bool:
    """Whether it may take its time axis from an earlier job, and cannot be read until the service has found that."""
    if _at(request, ("initial", "id")) is None or None not in (request.get("time_origin"), request.get("time_unit")):
        return False
    return request.get("time_origin") is not None or any(
        any(_date_texts(request, place, under_a_unit=True)) for place in _time_places(request)
    )


def with_dates_as_numbers(request: Mapping[str, Any]) -> tuple[Document, TimeAxis | None]:
    """The request with its `time_unit` and `time_origin` settled. It raises as a validator does."""
    if _is_undated(request):
        return dict(request), None
    request = with_dates_as_text(request)
    given = _read_axis(request)
    unit = given.time_unit or (given.as_of.time_unit if given.as_of else None)
    origin = given.time_origin or (given.as_of.time_origin if given.as_of else None)
    under_a_unit = bool(unit) or waits_for_origin(request)
    fields = [one for place in _time_places(request) if (one := _read_dates(request, place, under_a_unit)).moments]
    if not fields and not origin:
        return request, None
    start = next((one.moments.get(None) for one in fields if one.place == ("start_time",)), None)
    zero = datetime.fromisoformat(origin) if origin else start
    raise_all(_missing(request, fields, unit, zero))
    assert unit and zero
    raise_all(_mixed_zones(request, fields, zero, "time_origin" if origin else "start_time"))
    axis = TimeAxis(zero, unit)
    moments = dict(fields)
    if fields:
        request = _changed(request, list(moments), lambda place, value: _as_times(value, moments[place], axis))
    if given.as_of and request.get("start_time") is None:
        request["start_time"] = _start_of(given.as_of, axis)
    return request | {"time_unit": unit, "time_origin": zero.isoformat()}, axis


def explained(finding: Finding, request: Document, axis: TimeAxis) -> Finding:
    """A complaint about a time quotes numbers, so it is told which date that is."""
    if {finding.place, finding.place[:-1]} & set(_time_places(request)):
        with suppress(TypeError, ValueError, OverflowError):
            (label,) = axis.labels([_at(request, finding.place)])
            return finding._replace(detail=f"{finding.detail.rstrip('.')}. This one is {label}, as {axis}.")
    return finding


def _time_places(request: Mapping[str, Any]) -> Iterator[Place]:
    """The fields that hold a time or a list of them. A `job` law's time is on that job's axis, and is not here."""
    yield from [("start_time",), ("times",)]
    sensors = request.get("observations")
    for index in [(index,) for index in range(len(sensors))] if isinstance(sensors, list | tuple) else [()]:
        yield "observations", *index, "times"
    for table, fields in (("inputs", ("times",)), ("events", _EVENT_TIMES)):
        if isinstance(named := _at(request, ("model", table)), Mapping):
            yield from (("model", table, name, field) for name in named for field in fields)


def _at(value: Any, place: Place) -> Any:
    for key in place:
        if isinstance(value, list | tuple) and isinstance(key, int):
            value = value[key] if key < len(value) else None
        elif isinstance(value, Input):
            value = getattr(value, str(key), None)
        else:
            value = value.get(key) if isinstance(value, Mapping) else None
    return value


def _changed(whole: Any, places: list[Place], change: Callable[[Place, Any], Any], depth: int = 0) -> Any:
    """A copy with `change(place, value)` at each of the places that it has. What is off their way is shared."""
    if len(places[0]) == depth:
        return change(places[0], whole)
    if not isinstance(whole, Mapping | list | tuple):
        return whole
    groups: dict[Any, list[Place]] = {}
    for place in places:
        groups.setdefault(place[depth], []).append(place)
    copy: Any = dict(whole) if isinstance(whole, Mapping) else list(whole)
    for key, group in groups.items():
        if (part := _at(whole, (key,))) is not None:
            copy[key] = _changed(part, group, change, depth + 1)
    return copy


def _read_axis(request: Document) -> _Axis:
    fields = {name: request.get(name) for name in ("time_unit", "time_origin")}
    fields["as_of"] = _at(request, ("initial", "as_of"))
    try:
        return _NO_AXIS if all(one is None for one in fields.values()) else _Axis.model_validate(fields)
    except ValidationError as error:
        found = findings_of(error)
        raise_all([one._replace(place=("initial", *one.place)) if "as_of" in one.place else one for one in found])
        raise


def _date_texts(request: Mapping[str, Any], place: Place, under_a_unit: bool) -> Iterator[tuple[int | None, str]]:
    """The row and text of each that is meant as a date, rightly written or not. An event's may be an expression."""
    value = _at(request, place)
    only_times = place[-1] not in _EVENT_TIMES
    if isinstance(value, list | tuple) and set(map(type, value)) <= {float, int}:
        return
    for row, text in enumerate(value) if isinstance(value, list | tuple) else [(None, value)]:
        if isinstance(text, str) and (
            _DATE.match(text)
            or (under_a_unit and (_DATE_UNDER_A_UNIT.match(text) or (only_times and as_numbers(text) is text)))
        ):
            yield row, text


def _read_dates(request: Document, place: Place, under_a_unit: bool) -> _Dates:
    moments = {}
    for row, text in _date_texts(request, place, under_a_unit):
        if (moment := read_date(text)) is None:
            cause = "is a missing date. Leave it out" if text == "NaT" else f"is not a date. {ADVICE}"
            where, subject = _entry(request, place, row)
            raise_all([Finding(where, f"{subject} {cause}.")])
        else:
            moments[row] = moment
    return _Dates(place, moments)


def _as_times(value: Any, moments: dict[int | None, datetime], axis: TimeAxis) -> Any:
    if None in moments:
        return axis.time_of(moments[None])
    return [axis.time_of(moments[row]) if row in moments else entry for row, entry in enumerate(value)]


def _missing(request: Document, fields: list[_Dates], unit: str | None, zero: datetime | None) -> list[Finding]:
    field = ".".join(key for key in fields[0].place if isinstance(key, str)) if fields else "time_origin"
    since = f"`{shorten(field, 100)}` has a date"
    found = []
    if not unit:
        choices = "second, minute, hour, day, week or year"
        detail = f'Is missing, and {since}. Add the unit of the model\'s time, as in "time_unit": "day": {choices}.'
        found.append(Finding(("time_unit",), detail))
    if not zero:
        firsts = [next(iter(one.moments.values())) for one in fields]
        first = min(firsts, key=lambda moment: moment.replace(tzinfo=None)).isoformat()
        state = "Is missing" if request.get("start_time") is None else "Is no date"
        detail = (
            f'{state}, and {since}. Give the date of the initial law, as in "start_time": "{first}", or else '
            "`time_origin`, the date at which t is 0."
        )
        if _at(request, ("initial", "id")) is not None:
            detail = f"{since}, and only the service knows that job's origin. Send a dict, or add `time_origin`."
        found.append(Finding(("start_time",), detail))
    return found


def _mixed_zones(request: Document, fields: list[_Dates], zero: datetime, source: str) -> list[Finding]:
    """The first in each field that is unlike the origin. `source` is the field that gave that."""
    found = []
    for place, moments in fields:
        unlike = (row for row, moment in moments.items() if (moment.tzinfo is None) != (zero.tzinfo is None))
        for row in islice(unlike, 1):
            where, subject = _entry(request, place, row)
            found.append(Finding(where, unlike_zones(subject, zero, source)))
    return found


def unlike_zones(subject: str, origin: datetime, field: str = "time_origin") -> str:
    has, other = ("no", "one") if origin.tzinfo else ("a", "none")
    return (
        f"{subject} has {has} time zone, and `{field}`, {origin.isoformat()}, has {other}. Give a zone, such as Z or "
        "+01:00, to every date or to none."
    )


def _entry(request: Document, place: Place, row: int | None) -> tuple[Place, str]:
    """Its place, and words that name it."""
    if row is None:
        return place, f"'{shorten(_at(request, place))}'"
    name = _at(request, (*place[:-1], "name")) if place[0] == "observations" else None
    sensor = f" of the sensor '{shorten(name)}'" if isinstance(name, str) else ""
    return (*place, row), f"'{shorten(_at(request, place)[row])}' in row {row}{sensor}"


def _start_of(as_of: AsOf, axis: TimeAxis) -> float:
    """The time of an earlier result's law, on this request's axis."""
    earlier = TimeAxis(datetime.fromisoformat(as_of.time_origin), as_of.time_unit)
    if earlier == axis:
        return as_of.start_time
    if (earlier.origin.tzinfo is None) != (axis.origin.tzinfo is None):
        raise_all([Finding(("time_origin",), unlike_zones("The date of the initial law", axis.origin))])
    try:
        return axis.time_of(earlier.date_of(as_of.start_time))
    except OverflowError:
        raise_all([Finding(("initial", "as_of", "start_time"), "Is outside the years 1 to 9999.")])
        raise

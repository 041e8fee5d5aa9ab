"""`--observations`: each sensor's times, values and known columns, from a CSV file of its own."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from api_schemas.base import shorten, suggest
from proxflow.errors import RequestError
from proxflow.expressions.parser import CONSTANTS, KEYWORDS
from proxflow.requests.document import declared_names
from proxflow.requests.frames.sensors import measured_names, sensor_words
from service.cli.run_command.request_file import read_bytes, used_names
from service.cli.run_command.split import Split
from service.cli.series.reader import Columns, Reading, other_columns, read_columns, read_series, series_name
from service.cli.series.sheet import heading


@dataclass
class SensorFile:
    """One sensor of the request, with the CSV file that holds its readings."""

    sensor: dict[str, Any]
    pointer: str
    """To the sensor in the request."""
    file: str
    observed: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    """The file's line for each row, once it has been read."""


def sensor_files(request: dict[str, Any], files: list[str], observed: list[str]) -> list[SensorFile]:
    """From the words of --observations and --observed."""
    if observed and not files:
        raise RequestError("--observed names a column of the --observations file, but there is none.")
    given = request.get("observations")
    sensors: list[Any] = given if isinstance(given, list) and given else [given]
    found: dict[int, SensorFile] = {}
    for words in files:
        index, file = _addressed("--observations", words, sensors)
        if index in found:
            raise RequestError(f"--observations: both {found[index].file} and {file} are for one sensor.")
        if not isinstance(sensors[index], dict) or not measured_names(sensors[index]):
            raise RequestError(
                "--observations: the request must say what is measured. Give `observations` a `function` and a "
                "`covariance`, or `laws`, or `names` and a `log_likelihood`."
            )
        found[index] = SensorFile(sensors[index], "/observations" + f"/{index}" * isinstance(given, list), file)
    for words in observed:
        index, column = _addressed("--observed", words, sensors)
        if index not in found:
            raise RequestError(f"--observed {shorten(words)}: that sensor has no --observations file.")
        found[index].observed.append(column)
    return list(found.values())


def _addressed(flag: str, words: str, sensors: list[Any]) -> tuple[int, str]:
    """The sensor that SENSOR=REST names, and the rest. A lone sensor needs no name, and its file's may hold a =."""
    names = [str(one.get("name") or "") if isinstance(one, dict) else "" for one in sensors]
    name, equals, rest = words.partition("=")
    if equals and name and name in names:
        return names.index(name), rest
    if equals and name in map(str, range(len(sensors))):
        return int(name), rest
    if len(sensors) == 1:
        return 0, words
    known = [name or str(index) for index, name in enumerate(names)]
    hint = suggest(name, known) or f" The sensors are {_listed(known)}."
    raise RequestError(f"{flag} {shorten(words, 80)}: begin with the sensor's name or index, and a =.{hint}")


def add_observations(
    request: dict[str, Any], files: list[SensorFile], inputs: Collection[str], reading: Reading, split: Split | None
) -> Iterator[tuple[str, str]]:
    """Fills each sensor, or else the series. Yields warnings. `inputs` are the files of --inputs."""
    others = {*declared_names(request), *used_names(request | {"observations": None}), "t", *CONSTANTS, *KEYWORDS}
    for one in files:
        data = read_bytes(one.file)
        given = one.sensor.get("columns") or {}
        takes_columns = isinstance(given, dict) and one.file not in inputs
        measured = measured_names(one.sensor)
        known = sensor_words(one.sensor) - others - set(given) - set(measured) if takes_columns else set()
        try:
            names = _measured_columns(one, data, known | (split.constants if split else set()), reading)
            if split is None:
                _fill(one, read_columns(data, {*names, *known}, reading, ending=names), names, known)
            else:
                yield from _fill_series(one, data, names, known, reading, split)
        except RequestError as error:
            raise RequestError(f"{one.file}: {error.detail}") from None
        if not one.observed and names != measured and (any(measured) or len(names) > 1):
            taken = f"{_listed(names)} is taken to measure {_described(measured)}"
            yield "columns_in_order", f"In {one.file}, {taken}. --observed chooses the columns."


def _measured_columns(target: SensorFile, data: bytes, known: set[str], reading: Reading) -> list[str]:
    measured = measured_names(target.sensor)
    if target.observed and len(target.observed) != len(measured):
        raise RequestError(f"Give --observed once for each measured quantity: {_described(measured)}.")
    taken = set(map(heading, known - set(measured)))
    spare = [name for name in other_columns(data, reading) if heading(name) not in taken]
    return target.observed or _columns_for(measured, spare)


def _fill(target: SensorFile, columns: Columns, names: list[str], known: set[str]) -> None:
    _check_present([columns], names)
    target.sensor |= _readings(target.sensor, columns, names, known)
    target.lines = columns.lines


def _fill_series(
    target: SensorFile, data: bytes, names: list[str], known: set[str], reading: Reading, split: Split
) -> Iterator[tuple[str, str]]:
    constants = split.constants - set(names)
    if (parts := read_series(data, {*names, *known, *constants}, reading, ending=names)) is None:
        spare = other_columns(data, reading)
        hint = suggest(reading.series or "", spare) or f" Beside the time it has {_listed(spare)}." * bool(spare)
        raise RequestError(f"It has no column '{shorten(reading.series or '')}' for --series.{hint}")
    _check_present(list(parts.values()), names)
    constants &= next(iter(parts.values())).values.keys()
    yield from split.remarks_on_fitted(target.file, constants)
    for label, columns in parts.items():
        if all(value is None for name in names for value in columns.values[name]):
            where = f"{target.file}, line {columns.lines[0]}"
            yield "series_empty", f"In {where}, {series_name(reading, label)} has no readings. Its rows are skipped."
            continue
        readings = _readings(target.sensor, columns, names, known)
        is_listed = target.pointer != "/observations"
        series = split.named(label, columns.lines[0])
        series.add_sensor(target.sensor, readings, is_listed, (target.file, columns.lines))
        for name in sorted(constants - split.fitted):
            series.add_constant(name, columns)


def _check_present(parts: list[Columns], names: list[str]) -> None:
    if missing := [name for name in names if name not in parts[0].values]:
        raise RequestError(f"It has no column {_listed(missing)}. Name each measured column with --observed.")
    if empty := [name for name in names if all(value is None for one in parts for value in one.values[name])]:
        raise RequestError(f"the column {_listed(empty)} is empty.")


def _readings(sensor: dict[str, Any], columns: Columns, names: list[str], known: set[str]) -> dict[str, Any]:
    """The fields that a sensor gains."""
    rows = zip(*(columns.values[name] for name in names), strict=True)
    fields: dict[str, Any] = {"times": columns.times, "values": [list(row) for row in rows]}
    if found := {name: column for name, column in columns.values.items() if name in known}:
        fields["columns"] = (sensor.get("columns") or {}) | found
    return fields


def _columns_for(measured: list[str], others: list[str]) -> list[str]:
    """By name, or else in order if the file has just so many and names none of them."""
    if not set(map(heading, measured)) & set(map(heading, others)) and len(others) == len(measured):
        return others
    if not any(measured):
        raise RequestError("Which columns are measured? Give the sensor `names`, or name each with --observed.")
    return measured


def _described(measured: list[str]) -> str:
    return _listed(measured) if any(measured) else "the sensor's laws, in order"


def _listed(names: list[str]) -> str:
    return shorten(", ".join(map(repr, names)), 200)

"""`--series`: the rows of long CSV files, as the patches of `fit.series`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from api_schemas.base import shorten
from proxflow.errors import RequestError
from proxflow.requests.document import part_of
from service.cli.series.reader import START, Columns, Reading, check_spelling, series_name
from service.cli.series.sheet import heading
from service.cli.series.time_column import TIME_NAMES

Lines = tuple[str, list[int]]
"""A file, and its line for each row."""


@dataclass
class Series:
    """One series of a fit: its patch, and the lines of the files that it came from."""

    name: str
    """As a message gives it."""
    patch: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, Lines] = field(default_factory=dict)
    """By the pointer into the patch."""

    def add_sensor(self, sensor: dict[str, Any], data: dict[str, Any], is_listed: bool, lines: Lines) -> None:
        """A patch replaces a list whole, so each of its sensors is given in full."""
        if is_listed:
            self.patch.setdefault("observations", []).append(sensor | data)
            self.sources[f"/observations/{len(self.patch['observations']) - 1}"] = lines
        else:
            self.patch["observations"] = data
            self.sources["/observations"] = lines

    def add_input(self, name: str, data: dict[str, Any], lines: Lines) -> None:
        self.patch.setdefault("model", {}).setdefault("inputs", {})[name] = data
        self.sources[f"/model/inputs/{name}"] = lines

    def add_constant(self, name: str, columns: Columns) -> None:
        """A parameter or the start, which may be written in only one of the rows."""
        cells = [cell for cell in zip(columns.lines, columns.values[name], strict=True) if cell[1] is not None]
        if not cells:
            raise RequestError(f"Line {columns.lines[0]}: {self.name} has no '{name}' in any of its rows.")
        place = self.patch if name == START else self.patch.setdefault("model", {}).setdefault("parameters", {})
        first = place.setdefault(name, cells[0][1])
        for line, value in cells:
            if value != first:
                advice = "" if name == START else " For one that changes, make it an input and not a parameter."
                raise RequestError(
                    f"Line {line}: '{name}' is {value} here and {first} elsewhere in {self.name}, which can have "
                    f"only one.{advice}"
                )

    def hint(self, pointer: str) -> str:
        for place, (file, lines) in self.sources.items():
            if line := line_of(pointer, place, lines):
                return f" This is {self.name}. See {file}, line {line}."
        file, lines = next(iter(self.sources.values()))
        return f" This is {self.name}, which begins in {file}, line {min(lines)}."


class Split:
    """The series by their values in the column, in the order in which the files first have them."""

    def __init__(self, request: dict[str, Any], reading: Reading) -> None:
        if not isinstance(fit := request.get("fit"), dict):
            raise RequestError("--series is for a fit, and the request has no `fit`.")
        if fit.get("series") is not None:
            raise RequestError("--series makes `fit.series`, which the request has already. Leave one of them out.")
        self._request = request
        self._reading = reading
        self.series: dict[str, Series] = {}
        self._spellings: dict[str, str] = {}

    def named(self, label: str, line: int) -> Series:
        check_spelling(label, line, self._spellings, self._reading)
        return self.series.setdefault(label, Series(series_name(self._reading, label)))

    @property
    def constants(self) -> set[str]:
        """The columns that a series may have one value of. A parameter T must not take the column t."""
        parameters = part_of(self._request, "model", "parameters")
        times = TIME_NAMES if self._reading.time_column is None else self._reading.time_column.split("+")
        taken = {heading(name) for name in (*times, self._reading.series or "")}
        names = parameters if isinstance(parameters, dict) else ()
        return {START, *(name for name in names if isinstance(name, str) and heading(name) not in taken)}

    @property
    def fitted(self) -> set[str]:
        given = part_of(self._request, "fit", "parameters")
        return set(map(str, given if isinstance(given, dict | list) else [given]))

    def remarks_on_fitted(self, file: str, columns: set[str]) -> Iterator[tuple[str, str]]:
        for name in sorted(columns & self.fitted):
            yield "column_ignored", f"The column '{shorten(name)}' of {file} is not used: that parameter is fitted."

    def finish(self) -> None:
        self._request["fit"]["series"] = [one.patch for one in self.series.values()]

    def hint(self, pointer: str) -> str:
        match = re.search(r"/fit/series/(\d+)", pointer)
        series = list(self.series.values())
        return series[int(match[1])].hint(pointer) if match and int(match[1]) < len(series) else ""


def line_of(pointer: str, place: str, lines: list[int]) -> int | None:
    """That of the row which a refusal is about, if it is about the sensor or the input at this place."""
    match = re.search(rf"{re.escape(place)}/(?:times|values|columns/[^/]+)/(\d+)", pointer)
    return lines[int(match[1])] if match and int(match[1]) < len(lines) else None

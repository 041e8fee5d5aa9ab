"""Puts the request of `proxflow run` together from its file, its flags and its CSV files."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from api_schemas.problem import FieldError
from proxflow.errors import RequestError
from service.cli.run_command.inputs import add_inputs
from service.cli.run_command.observations import SensorFile, add_observations, sensor_files
from service.cli.run_command.request_file import apply_setting, read_request_file
from service.cli.run_command.split import Split, line_of
from service.cli.run_command.table_files import add_tables
from service.cli.series.dates import read_origin
from service.cli.series.reader import Reading

_FLAGS = {"time_unit": "--time-unit", "time_origin": "--time-origin"}


@dataclass
class Sources:
    """Where the request comes from."""

    file: str
    changes: list[str]
    inputs: list[str]
    observations: list[str]
    observed: list[str]
    reading: Reading
    time_unit: str | None
    time_origin: str | None
    tables: list[str] = field(default_factory=list)
    _sensors: list[SensorFile] = field(default_factory=list)
    _split: Split | None = None

    @property
    def series(self) -> list[str]:
        """Whatever may be the name of a CSV file, with or without a sensor's before it."""
        named = (one.split("=", 1)[1] for one in (*self.observations, *self.tables) if "=" in one)
        return [*self.inputs, *self.observations, *named]

    def read(self) -> dict[str, Any]:
        request = read_request_file(self.file)
        for words in self.changes:
            apply_setting(request, words)
        if self.time_unit is not None:
            request["time_unit"] = self.time_unit
        if self.time_origin is not None:
            request["time_origin"] = read_origin(self.time_origin)
        return request

    def fill(self, request: dict[str, Any]) -> Iterator[tuple[str, str]]:
        """Adds what the CSV files hold. Yields the code and the words of each warning."""
        reading = replace(self.reading, dated=request.get("time_unit") is not None)
        add_tables(request, self.tables, reading.decimal)
        self._sensors = sensor_files(request, self.observations, self.observed)
        if reading.series is not None:
            if not self._sensors:
                raise RequestError("--series names a column of the --observations file, but there is none.")
            self._split = Split(request, reading)
        yield from add_observations(request, self._sensors, self.inputs, reading, self._split)
        yield from add_inputs(request, self.inputs, reading, self._split)
        if self._split:
            self._split.finish()

    def hint(self, error: FieldError) -> str:
        """Where the user finds what a refusal is about: a line of a file, or a flag."""
        if self._split and (hint := self._split.hint(error.pointer)):
            return hint
        for one in self._sensors:
            if line := line_of(error.pointer, one.pointer, one.lines):
                return f" See {one.file}, line {line}."
        named = [name for name in _FLAGS if error.pointer.endswith(f"/{name}") or f"else `{name}`" in error.detail]
        return "".join(f" {_FLAGS[name]} sets `{name}`." for name in named)

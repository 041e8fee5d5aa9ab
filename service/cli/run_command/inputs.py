"""`--inputs`: the model's measured series, from CSV files."""

from collections.abc import Generator, Iterator
from typing import Any

from proxflow.errors import RequestError
from proxflow.expressions.parser import CONSTANTS, KEYWORDS
from proxflow.expressions.tokens import normal_form
from proxflow.requests.document import declared_names
from service.cli.run_command.request_file import read_bytes, used_names
from service.cli.run_command.split import Split
from service.cli.series.reader import Columns, Reading, read_columns, read_series


def add_inputs(
    request: dict[str, Any], files: list[str], reading: Reading, split: Split | None
) -> Iterator[tuple[str, str]]:
    """Fills the inputs that the request declares, and names that it uses undeclared. Yields warnings."""
    model = request.get("model")
    if not files or not isinstance(model, dict) or not isinstance(inputs := model.get("inputs") or {}, dict):
        return  # The request's own check says what is wrong with it.
    known = {*map(normal_form, declared_names(request)), "t", *CONSTANTS, *KEYWORDS}
    wanted = {*inputs, *(used_names(request) - known)}
    filled = dict[str, str]()
    if not wanted:
        raise RequestError("--inputs: the model uses no input. Write a column's name in an expression.")
    for file in files:
        data = read_bytes(file)
        try:
            parts = read_series(data, wanted, reading) or {"": read_columns(data, wanted, reading)}
        except RequestError as error:
            raise RequestError(f"{file}: {error.detail}") from None
        for name in next(iter(parts.values())).values:
            if name in filled:
                raise RequestError(f"Both {filled[name]} and {file} have the input '{name}'.")
            filled[name] = file
            given = inputs[name] if isinstance(inputs.get(name), dict) else {}
            if split is None or "" in parts:
                inputs[name] = given | _input(file, name, parts[""])[0]
            else:
                inputs[name] = yield from _share_out(file, name, parts, given, split)
            cells = [value for one in parts.values() for value in one.values[name]]
            if gaps := cells.count(None):
                count = f"{gaps:,} of its {len(cells):,} rows"
                yield "input_gaps", f"{file} has no '{name}' in {count}. Those rows are skipped."
    model["inputs"] = inputs


def _share_out(
    file: str, name: str, parts: dict[str, Columns], given: dict[str, Any], split: Split
) -> Generator[tuple[str, str], None, dict[str, Any]]:
    """Gives each series its input, and returns the one for the rest of the result."""
    for label, series in split.series.items():
        if label not in parts:
            raise RequestError(f"{file} has no rows for {series.name}.")
        fields, lines = _input(file, name, parts[label], f" for {series.name}, from line {parts[label].lines[0]}")
        series.add_input(name, fields, (file, lines))
    if given.get("values") is not None:
        return given
    first = next(iter(split.series.values()))
    yield "input_of_first_series", f"The request has no '{name}' of its own, so it forecasts with that of {first.name}."
    return given | dict(first.patch["model"]["inputs"][name])


def _input(file: str, name: str, columns: Columns, whose: str = "") -> tuple[dict[str, Any], list[int]]:
    """Its times and values, and the line of each."""
    rows = [row for row in zip(columns.times, columns.values[name], columns.lines, strict=True) if row[1] is not None]
    if not rows:
        raise RequestError(f"{file}: the column '{name}' is empty{whose}.")
    times, values, lines = map(list, zip(*rows, strict=True))
    return {"times": times, "values": values}, lines

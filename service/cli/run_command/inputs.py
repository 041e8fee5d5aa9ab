"""`--inputs`: the model's measured series, from CSV files."""

from collections.abc import Iterator
from typing import Any

from proxflow.errors import RequestError
from proxflow.expressions.parser import CONSTANTS, KEYWORDS
from proxflow.expressions.tokens import normal_form
from proxflow.requests.mistakes import declared_names
from service.cli.run_command.request_file import read_bytes, used_names
from service.cli.series.reader import Reading, read_columns


def add_inputs(request: dict[str, Any], files: list[str], reading: Reading) -> Iterator[str]:
    """Fills the inputs that the request declares, and names that it uses undeclared. Yields what to tell the user."""
    model = request.get("model")
    if not files or not isinstance(model, dict) or not isinstance(inputs := model.get("inputs") or {}, dict):
        return  # The request's own check says what is wrong with it.
    known = {*map(normal_form, declared_names(request)), "t", *CONSTANTS, *KEYWORDS}
    wanted, filled = {*inputs, *(used_names(request) - known)}, dict[str, str]()
    if not wanted:
        raise RequestError("--inputs: the model uses no input. Write a column's name in an expression.")
    for file in files:
        data = read_bytes(file)
        try:
            times, columns, _ = read_columns(data, wanted, reading)
        except RequestError as error:
            raise RequestError(f"{file}: {error.detail}") from None
        for name, values in columns.items():
            if name in filled:
                raise RequestError(f"Both {filled[name]} and {file} have the input '{name}'.")
            filled[name], rows = file, [row for row in zip(times, values, strict=True) if row[1] is not None]
            if not rows:
                raise RequestError(f"{file}: the column '{name}' is empty.")
            if gaps := len(times) - len(rows):
                yield f"{file} has no '{name}' in {gaps:,} of its {len(times):,} rows. Those rows are skipped."
            given = inputs[name] if isinstance(inputs.get(name), dict) else {}
            inputs[name] = {**given, "times": [time for time, _ in rows], "values": [value for _, value in rows]}
    model["inputs"] = inputs

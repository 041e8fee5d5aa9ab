"""`--observations`: a filter's measurements, from a CSV file."""

from collections.abc import Iterator
from typing import Any

from api_schemas.base import shorten
from proxflow.errors import RequestError
from service.cli.run_command.request_file import read_bytes
from service.cli.series.reader import Reading, other_columns, read_columns
from service.cli.series.sheet import heading


def add_observations(request: dict[str, Any], file: str | None, columns: list[str], reading: Reading) -> Iterator[str]:
    """Fills `times` and `values`. Yields what to tell the user."""
    if file is None:
        if columns:
            raise RequestError("--observed names a column of the --observations file, but there is none.")
        return
    measured, data = _measured(request.get("observations")), read_bytes(file)
    if columns and len(columns) != len(measured):
        raise RequestError(f"Give --observed once for each measured quantity: {_listed(measured)}.")
    try:
        names = columns or _columns_for(measured, other_columns(data, reading))
        times, found = read_columns(data, names, reading)
        if missing := [name for name in names if name not in found]:
            raise RequestError(f"It has no column {_listed(missing)}. Name each measured column with --observed.")
        if empty := [name for name in names if all(value is None for value in found[name])]:
            raise RequestError(f"the column {_listed(empty)} is empty.")
    except RequestError as error:
        raise RequestError(f"{file}: {error.detail}") from None
    if not columns and names != measured:
        yield f"In {file}, {_listed(names)} is taken to measure {_listed(measured)}. --observed chooses the columns."
    rows = [list(row) for row in zip(*(found[name] for name in names), strict=True)]
    while all(value is None for value in rows[-1]):  # A sheet's times often run on past its last reading.
        rows.pop()
    request["observations"] |= {"times": times[: len(rows)], "values": rows}


def _measured(observations: Any) -> list[str]:
    given = observations.get("names") or observations.get("function") if isinstance(observations, dict) else None
    if not given or not isinstance(given, list | str):
        raise RequestError(
            "--observations: the request must say what is measured. Give `observations` a `function` and a "
            "`covariance`, or `names` and a `log_likelihood`."
        )
    return [str(one).strip() for one in (given if isinstance(given, list) else [given])]


def _columns_for(measured: list[str], others: list[str]) -> list[str]:
    """By name, or else in order if the file has just so many and names none of them."""
    unnamed = not set(map(heading, measured)) & set(map(heading, others))
    return others if unnamed and len(others) == len(measured) else measured


def _listed(names: list[str]) -> str:
    return shorten(", ".join(map(repr, names)), 200)

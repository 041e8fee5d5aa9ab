"""`--table`: the model's tables, from CSV files."""

import re
from typing import Any

from api_schemas.base import shorten, suggest
from proxflow.errors import RequestError
from proxflow.expressions.tokens import normal_form
from proxflow.requests.document import expressions_of
from service.cli.run_command.request_file import read_bytes
from service.cli.series.data import read_table

_WORDS = re.compile(r"\s*(\w+)\s*(?:\(([^=]*)\))?\s*=(.+)", re.DOTALL)
"""NAME(COLUMNS)=FILE"""


def add_tables(request: dict[str, Any], flags: list[str], decimal: str | None) -> None:
    """A table that the request declares keeps its `between`."""
    model = request.get("model")
    if not flags or not isinstance(model, dict) or not isinstance(tables := model.get("tables") or {}, dict):
        return  # The request's own check says what is wrong with it.
    called = {name for _, text, _ in expressions_of(request) for name in re.findall(r"(\w+)\s*\(", text)}
    filled = set[str]()
    for words in flags:
        if not (match := _WORDS.fullmatch(words)):
            raise RequestError(f"--table {shorten(words, 80)}: write a name and a file, such as cd=drag.csv.")
        name, arguments, file = match.groups("")
        # With a misspelt name, the run would keep the request's own table in silence.
        if name not in tables and normal_form(name) not in map(normal_form, called):
            raise RequestError(f"--table: the model has no use for '{shorten(name)}'.{suggest(name, called)}")
        if name in filled:
            raise RequestError(f"--table gives '{shorten(name)}' twice.")
        data = read_bytes(file)
        columns = [one.strip() for one in arguments.split(",") if one.strip()]
        try:
            found = read_table(data, name, columns, decimal)
        except RequestError as error:
            raise RequestError(f"{file}: {error.detail}") from None
        tables[name] = (given if isinstance(given := tables.get(name), dict) else {}) | found
        filled.add(name)
    model["tables"] = tables

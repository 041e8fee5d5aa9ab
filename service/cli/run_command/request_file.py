"""Reads the request of `proxflow run`, and makes the changes that `--set` asks for."""

import sys
from pathlib import Path
from typing import Any

from api_schemas.base import shorten, suggest
from api_schemas.request import Request
from proxflow.common.files import expanded
from proxflow.errors import RequestError
from proxflow.examples import example, example_names
from proxflow.expressions.tokens import names_in, normal_form
from proxflow.requests.document import declared_names, expressions_of, part_of
from service.api.documents import decode, read_document
from service.cli.run_command.files import STANDARD
from service.cli.run_command.yaml_text import read_value, read_yaml


def read_bytes(file: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if file == STANDARD else expanded(file).read_bytes()
    except OSError as error:
        raise RequestError(f"Cannot read {file}: {error.strerror}.") from None


def read_request_file(file: str) -> dict[str, Any]:
    """A file, or else an example. Where its name does not say JSON or YAML, JSON is what begins with a brace."""
    if file.isidentifier() and not Path(file).is_file():
        if file not in example_names():
            hint = suggest(file, example_names()) or " `proxflow examples` lists them."
            raise RequestError(f"There is no file '{shorten(file)}', and no such example.{hint}")
        return example(file)
    data = read_bytes(file)
    suffix = Path(file).suffix.lower()
    text = decode(data)
    if suffix == ".json" or not text.strip() or (suffix not in (".yaml", ".yml") and text.lstrip()[0] in "{["):
        return read_document(data)
    if not isinstance(document := read_yaml(text), dict):
        raise RequestError.at("The document must be a JSON object, or YAML with `model`, `initial` and `times`.")
    return document


def used_names(request: dict[str, Any]) -> set[str]:
    """Those that its expressions read, other than draws and events, in their normal form."""
    declared = set(declared_names(request))
    texts = expressions_of(request)
    return {normal_form(name) for _, text, more in texts for name in names_in(text, declared) if name not in more}


def apply_setting(request: dict[str, Any], words: str) -> None:
    """`words` is path=value. The parts of the path are joined by dots, or by slashes after a first one."""
    path, equals, text = words.partition("=")
    try:
        if not equals or not path.strip(" /"):
            raise RequestError("Write a path and a value, such as model.parameters.k=2.")
        parts = resolve_path(request, path.strip())
        value = read_value(text)
        is_text = len(parts) == 2 and parts[0] == "metadata" and not isinstance(value, str | None)
        put_value(request, parts, text.strip() if is_text else value)
    except RequestError as error:
        raise RequestError(f"--set {shorten(words, 80)}: {error.detail}") from None


def resolve_path(request: dict[str, Any], path: str) -> list[str]:
    parts = path[1:].split("/") if path[0] == "/" else path.replace("[", ".").replace("]", "").split(".")
    parameters = given if isinstance(given := part_of(request, "model", "parameters"), dict) else {}
    if len(parts) == 1 and parts[0] not in Request.model_fields and parts[0] in parameters:
        return ["model", "parameters", *parts]
    # A misspelt parameter would be taken in silence, and the run would keep the old value.
    if (
        parts[:-1] == ["model", "parameters"]
        and parts[-1] not in parameters
        and normal_form(parts[-1]) not in used_names(request)
    ):
        raise RequestError(f"The model has no use for '{shorten(parts[-1])}'.{suggest(parts[-1], parameters)}")
    return parts


def put_value(place: Any, parts: list[str], value: Any) -> None:
    for depth, part in enumerate(parts):
        key: Any = part
        if isinstance(place, list):
            if not part.isdecimal() or int(part) >= len(place):
                raise RequestError(f"{'.'.join(parts[:depth])} is a list: give an index from 0 to {len(place) - 1}.")
            key = int(part)
        elif not isinstance(place, dict):
            raise RequestError(f"{'.'.join(parts[:depth])} is one value, with no parts. Set it whole.")
        if depth < len(parts) - 1:
            place[key] = {} if isinstance(place, dict) and place.get(key) is None else place[key]
            place = place[key]
        elif value is None and isinstance(place, dict):
            place.pop(key, None)
        else:
            place[key] = value

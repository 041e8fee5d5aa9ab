"""`--sweep`: the items of a batch, one for each combination of the values."""

import math
import re
from copy import deepcopy
from itertools import product
from typing import Any, NamedTuple

import orjson

from api_schemas.base import shorten
from proxflow.errors import RequestError
from proxflow.requests.counts import check_limit
from service.cli.run_command.request_file import put_value, resolve_path
from service.cli.run_command.yaml_text import read_value

MOST_RUNS = 10_000
_PIECE = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
_TWICE = "This field is swept twice."


class Sweep(NamedTuple):
    """The words of each `--sweep`. With none, there is a single run."""

    words: list[str]
    common_noise: bool

    def combinations(self) -> list[dict[str, Any]]:
        """For each run, the value at each path. The last path changes fastest."""
        if self.common_noise and not self.words:
            raise RequestError("--common-noise is for the runs of a --sweep, and there is none.")
        axes: dict[str, list[Any]] = {}
        for words in self.words:
            try:
                path, values = _read_axis(words)
                if path in axes:
                    raise RequestError(_TWICE)
            except RequestError as error:
                raise RequestError(f"--sweep {shorten(words, 80)}: {error.detail}") from None
            axes[path] = values
        check_limit(math.prod(map(len, axes.values())), MOST_RUNS, "runs for --sweep")
        return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())] if axes else []


def patch_for(request: dict[str, Any], combination: dict[str, Any]) -> dict[str, Any]:
    """The item that makes these changes, and records them in its metadata."""
    changed = deepcopy(request)
    places = []
    for path, value in combination.items():
        try:
            if (place := resolve_path(changed, path)) in places:
                raise RequestError(_TWICE)
            put_value(changed, place, deepcopy(value))
            places.append(place)
        except RequestError as error:
            raise RequestError(f"--sweep {shorten(path, 80)}: {error.detail}") from None
    if isinstance(metadata := changed.get("metadata") or {}, dict):
        changed["metadata"] = metadata | labels(combination)
    # A swept seed is the item's own even where it equals the request's.
    own_seed = {"seed": changed.get("seed")} if ["seed"] in places else {}
    return _difference(request, changed) | own_seed


def labels(combination: dict[str, Any]) -> dict[str, str]:
    """As short as metadata has to be."""
    texts = (value if isinstance(value, str) else orjson.dumps(value).decode() for value in combination.values())
    return {path[-64:]: shorten(text, 255) for path, text in zip(combination, texts, strict=True)}


def _read_axis(words: str) -> tuple[str, list[Any]]:
    path, _, text = words.partition("=")
    values = [read_value(part) for part in _split(text)]
    if not path.strip(" /") or not values:
        raise RequestError("Write a path and its values, such as model.parameters.k=1,2,4.")
    return path.strip(), values


def _split(text: str) -> list[str]:
    """At each comma that is outside brackets and quotes."""
    parts = [""]
    depth = 0
    for piece in _PIECE.findall(text):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [part for part in parts if part.strip()]


def _difference(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    """The merge patch that turns one into the other."""
    patch: dict[str, Any] = dict.fromkeys(before.keys() - after.keys())
    for name, value in after.items():
        if isinstance(value, dict) and isinstance(before.get(name), dict):
            if inner := _difference(before[name], value):
                patch[name] = inner
        elif name not in before or before[name] != value or type(before[name]) is not type(value):
            patch[name] = value
    return patch

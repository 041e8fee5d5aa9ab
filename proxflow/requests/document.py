"""Looks into a request before the schema has passed it: its fields, its declared names and its expressions.

The document may be of any shape, and a part that cannot be made sense of is passed over.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from api_schemas.models import DECLARING
from api_schemas.observations import MOST_SENSORS

Place = tuple[str | int, ...]
"""The keys that lead to a field, from which its JSON pointer is made."""
Text = tuple[Place, str, list[str]]
"""An expression's place, its text, and the names that it may use besides the model's."""

_EQUATION = ("drift", "diffusion", "potential", "interaction", "drag_potential", "definitions", "extremes")
_MOST_TEXTS = 20_000
"""A longer list or map is not searched, which bounds what a refusal may cost."""
_DEEPEST = 3
"""Lists and maps within one field are followed only so far, since Python's may hold themselves."""


def part_of(value: Any, *path: str) -> Any:
    """What lies at `path` within mappings and schemas' objects, or None."""
    for name in path:
        if type(value) is dict:
            value = value.get(name)
        elif isinstance(value, BaseModel):
            value = getattr(value, name, None)
        else:
            value = value.get(name) if isinstance(value, Mapping) else None
    return value


def map_of(value: Any, name: str) -> dict[str, Any]:
    part = part_of(value, name)
    usable = isinstance(part, Mapping) and len(part) <= _MOST_TEXTS
    return {key: entry for key, entry in part.items() if isinstance(key, str)} if usable else {}


def state_names(request: Any) -> list[str]:
    model = part_of(request, "model")
    names = [name for field in ("states", "positions", "velocities") for name in _names(model, field)]
    return names or [f"x{index + 1}" for index in range(len(_list(model, "A")))]


def declared_names(request: Any) -> list[str]:
    """The names that every expression may use."""
    model = part_of(request, "model")
    return [*state_names(request), *(name for field in DECLARING for name in map_of(model, field))]


def expressions_of(request: Any) -> Iterator[Text]:
    """Yields the expressions of the model, then of what is asked, then of the sensors."""
    model = part_of(request, "model")
    happened = list(map_of(model, "events"))
    for field in _EQUATION:
        yield from _texts(part_of(model, field), ("model", field), [])
    if averages := map_of(model, "averages"):
        yield from _texts(averages, ("model", "averages"), [f"other.{name}" for name in declared_names(request)])
    for state, boundary in map_of(model, "boundaries").items():
        for side in ("lower", "upper"):
            happened.append(f"{state}_{side}")
            yield from _texts(part_of(boundary, side), ("model", "boundaries", state, side), [])
    for name, event in map_of(model, "events").items():
        for field in ("when", "rate", "if", "record"):
            yield from _texts(part_of(event, field), ("model", "events", name, field), [])
        yield from _texts(map_of(event, "then"), ("model", "events", name, "then"), list(map_of(event, "draws")))
    yield from _texts(map_of(request, "expectations"), ("expectations",), happened)
    for name, region in map_of(request, "regions").items():
        yield from _texts(part_of(region, "of"), ("regions", name, "of"), happened)
    sensors = part_of(request, "observations")
    if isinstance(sensors, list | tuple):
        for index, sensor in enumerate(sensors[:MOST_SENSORS]):
            yield from _sensor_texts(sensor, ("observations", index))
    else:
        yield from _sensor_texts(sensors, ("observations",))


def _sensor_texts(sensor: Any, place: Place) -> Iterator[Text]:
    columns = list(map_of(sensor, "columns"))
    function = part_of(sensor, "function")
    laws = part_of(sensor, "laws")
    yield from _texts([function] if isinstance(function, str) else function, (*place, "function"), columns)
    for index, law in enumerate([laws] if isinstance(laws, Mapping) else _list(sensor, "laws")[:_MOST_TEXTS]):
        fields = dict(law) if isinstance(law, Mapping | BaseModel) else {}
        yield from _texts(fields | {"type": None}, (*place, "laws", index), columns)
    yield from _texts(part_of(sensor, "covariance"), (*place, "covariance"), columns)
    yield from _texts(map_of(sensor, "then"), (*place, "then"), columns)
    names = _names(sensor, "names")[:_MOST_TEXTS]
    yield from _texts(part_of(sensor, "log_likelihood"), (*place, "log_likelihood"), names + columns)


def _texts(value: Any, place: Place, more: list[str], depth: int = _DEEPEST) -> Iterator[Text]:
    if isinstance(value, str):
        yield (*place, 0) if place == ("model", "drift") else place, value, more  # A lone one is a list of one.
    elif isinstance(value, list | tuple | Mapping) and depth and len(value) <= _MOST_TEXTS:
        for key, entry in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _texts(entry, (*place, key), more, depth - 1)


def _list(value: Any, name: str) -> Sequence[Any]:
    part = part_of(value, name)
    part = part.tolist() if hasattr(part, "tolist") else part
    return part if isinstance(part, list | tuple) else ()


def _names(value: Any, name: str) -> list[str]:
    return [entry for entry in _list(value, name) if isinstance(entry, str)]

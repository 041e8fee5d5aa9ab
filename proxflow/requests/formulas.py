"""Evaluates the expressions that stand where a request takes a number, so that all later code sees numbers."""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import ValidationError

from api_schemas.base import Input, shorten
from api_schemas.findings import MOST_ERRORS, findings_of
from api_schemas.problem import FieldError, pointer
from api_schemas.quantities import Formula
from proxflow.errors import LimitError, RequestError
from proxflow.requests.document import Place

Part = TypeVar("Part", bound=Input)


def has_formulas(part: Any) -> bool:
    return bool(_formulas(part, ()))


def evaluated(part: Part, value_of: Callable[..., float]) -> Part:
    """A copy with `value_of(text, *place)` for each formula. The values pass the checks that numbers would."""
    formulas = _formulas(part, ())
    values = dict[Place, float]()
    errors = list[FieldError]()
    for place, text in formulas.items():
        try:
            values[place] = value_of(text, *place)
        except LimitError:
            raise
        except RequestError as error:
            errors += error.errors
        if len(errors) >= MOST_ERRORS:
            break
    if errors:
        raise RequestError.of(errors)
    if not formulas:
        return part

    def explain(place: Place) -> str:
        return f". `{shorten(formulas[place])}` is {values[place]:.6g}." if place in values else ""

    return _with_values(part, (), values, explain)


def _formulas(value: Any, place: Place) -> dict[Place, Formula]:
    if isinstance(value, Formula):
        return {place: value}
    if isinstance(value, Input):
        entries: Any = ((name, one) for name, one in vars(value).items() if name not in value.data_fields)
    elif isinstance(value, dict):
        entries = value.items()
    elif isinstance(value, list) and not set(map(type, value)) <= {float, str}:
        entries = enumerate(value)
    else:
        return {}
    found: dict[Place, Formula] = {}
    for key, entry in entries:
        if entry is not None and type(entry) not in (float, int, str, bool):
            found |= _formulas(entry, (*place, key))
    return found


def _with_values(value: Any, place: Place, values: dict[Place, float], explain: Callable[[Place], str]) -> Any:
    """`values` are those at or under `place`."""
    if place in values:
        return values[place]
    groups: dict[Any, dict[Place, float]] = {}
    for where, number in values.items():
        groups.setdefault(where[len(place)], {})[where] = number
    entries = vars(value) if isinstance(value, Input) else value
    changes = {key: _with_values(entries[key], (*place, key), group, explain) for key, group in groups.items()}
    if isinstance(value, list):
        return [changes.get(index, entry) for index, entry in enumerate(value)]
    if isinstance(value, dict):
        return value | changes
    if all(isinstance(change, Input) for change in changes.values()):
        return value.model_copy(update=changes)
    try:
        return value.model_validate({name: entries[name] for name in value.model_fields_set} | changes)
    except ValidationError as error:
        found = [((*place, *one.place), one.detail) for one in findings_of(error)]
        raise RequestError.of(
            [
                FieldError(pointer=pointer(*where), detail=detail.rstrip(".") + (explain(where) or "."))
                for where, detail in found
            ]
        ) from None

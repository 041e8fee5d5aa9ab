"""How a result's field is declared. The JSON schema and every file format are read from that one declaration."""

from collections.abc import Iterator
from dataclasses import MISSING, field, fields
from functools import cache
from types import GenericAlias
from typing import Any, ClassVar, NamedTuple

from pydantic import Field, create_model

from api_schemas.base import Output

_LETTERS = {"time": "T", "particle": "N", "state": "d", "level": "L", "observation_time": "K", "quantity": "m"}
_LETTERS |= {"parameter": "p", "draw": "1,000"}


class Declared(NamedTuple):
    """How one field of a result is laid out in the schema, JSON, NPZ and the tables."""

    description: str | None = None
    axes: tuple[str, ...] | None = None
    """Of an array or a lone number. They are its dimensions in xarray, and place it in the tables."""
    kind: Any = float
    """The type of an entry, or of the whole if there are no axes."""
    nulls: int = 0
    """At how many of the innermost depths JSON may hold null."""
    by_name: str | None = None
    """For a map from names to records: what each is, such as an event."""
    keyed: bool = False
    """Whether it is a map from the record's own `names` to such values."""
    listed: bool = False
    """Whether it is a list of records."""
    column: str | None = None
    """Its prefix in a table, if that is not its name."""
    labels_axis: bool = False
    in_json: bool = True
    optional: bool = False

    @property
    def is_record(self) -> bool:
        return isinstance(self.kind, type) and issubclass(self.kind, Record)


def declare(description: str | None = None, axes: str | None = None, **more: Any) -> Any:
    """A field of a `Record`. `axes` has a word for each, and `more` are the other fields of `Declared`."""
    declared = Declared(description, None if axes is None else tuple(axes.split()), **more)
    if declared.by_name:
        return field(default_factory=dict, metadata={Declared: declared._replace(optional=True)})
    return field(default=None if declared.optional else MISSING, metadata={Declared: declared})


class Record:
    """A dataclass that is a part of a result. NaN stands for JSON's null."""

    body_name: ClassVar[str]
    """Of its JSON form, in OpenAPI."""

    def __getitem__(self, name: str) -> Any:
        """Lets code that was written for the JSON form read this one too."""
        return vars(self)[name]


@cache
def declarations(kind: Any) -> dict[str, Declared]:
    """Those of a record's class and of its bases, which a subclass may type more closely."""
    bases = [base for base in reversed(kind.__mro__) if hasattr(base, "__dataclass_fields__")]
    return {one.name: one.metadata[Declared] for base in bases for one in fields(base) if Declared in one.metadata}


def present(record: Record) -> Iterator[tuple[str, Declared, Any]]:
    """The name, declaration and value of each field that a record has."""
    kind: Any = type(record)
    for name, declared in declarations(kind).items():
        value = record[name]
        if value is not None and (not declared.by_name or (value and isinstance(value, dict))):
            yield name, declared, value


@cache
def body_of(kind: Any) -> Any:
    """The pydantic model of a record's JSON form."""
    parts: dict[str, Any] = {
        name: (_json_type(one), Field(None if one.optional else ..., description=_described(one)))
        for name, one in declarations(kind).items()
        if one.in_json
    }
    return create_model(kind.body_name, __base__=Output, __doc__=kind.__doc__, __module__=kind.__module__, **parts)


def _json_type(declared: Declared) -> Any:
    found = body_of(declared.kind) if declared.is_record else declared.kind
    found = found | None if declared.nulls and not declared.axes else found
    for depth in range(len(declared.axes or ())):
        found = GenericAlias(list, (found | None if depth < declared.nulls else found,))
    found = GenericAlias(list, (found,)) if declared.listed else found
    found = GenericAlias(dict, (str, found)) if declared.by_name or declared.keyed else found
    return found | None if declared.optional else found


def _described(declared: Declared) -> str | None:
    letters = [_LETTERS.get(axis.removeprefix("other_"), "") for axis in declared.axes or ()]
    shape = "×".join(letters) + "." if letters and all(letters) else ""
    return f"{shape} {declared.description or ''}".strip() or None

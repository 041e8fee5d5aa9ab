"""What all schemas share: strict numbers, helpful unknown-field errors and tagged unions."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)
from pydantic_core import PydanticCustomError

TAG_MARK = "\0"
"""Starts the name of a union's branch, so that it can be left out of an error's JSON pointer."""
FIRST_ERROR = Field(fail_fast=True)
"""Stops at a container's first bad entry, since a million errors would take long to collect."""


def shorten(text: str, length: int = 40) -> str:
    """`text` cut to a length that is safe to quote in an error."""
    text = text[: length + 1].encode(errors="replace").decode()
    return text if len(text) <= length else text[:length] + "…"


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or nothing."""
    by_lower = {name.lower(): name for name in known}
    nearest = get_close_matches(word[:64].lower(), by_lower, n=1, cutoff=0.6)
    return f" Did you mean '{by_lower[nearest[0]]}'?" if nearest else ""


def invalid(detail: str, *place: str | int) -> PydanticCustomError:
    """An error for a validator to raise, about the field at `place` below the one being validated."""
    return PydanticCustomError("invalid", "{detail}", {"place": place, "detail": detail})


def tag(name: str) -> Tag:
    return Tag(TAG_MARK + name)


def choose(pick: Callable[[Any], str | None], expected: str) -> Discriminator:
    """Picks one branch of a union, so that a mistake gives one error and not one for each branch."""

    def tagged(value: Any) -> str | None:
        name = pick(value)
        return None if name is None else TAG_MARK + name

    return Discriminator(tagged, custom_error_type="invalid", custom_error_message=f"Expected {expected}.")


def by_type(*names: str, default: str | None = None) -> tuple[Discriminator, BeforeValidator]:
    """Annotations for a union of objects that are told apart by their `type` field."""
    listed = ", ".join(f"'{name}'" for name in names)

    def type_of(value: Any) -> Any:
        return value.get("type", default) if isinstance(value, dict) else getattr(value, "type", None)

    def check(value: Any) -> Any:
        name = type_of(value)
        if isinstance(value, dict) and name not in names:
            hint = suggest(name, names) if isinstance(name, str) else ""
            raise invalid(f"The type must be one of {listed}.{hint}", "type")
        return value

    def pick(value: Any) -> str | None:
        return type_of(value) if type_of(value) in names else None

    return choose(pick, f"an object whose type is one of {listed}"), BeforeValidator(check)


def nesting(value: Any) -> str:
    """Whether `value` is laid out as one entry, a list or a matrix."""
    if not isinstance(value, list | tuple):
        return "entry"
    return "matrix" if value and isinstance(value[0], list | tuple) else "list"


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str) else value


def _listed_rows(value: Any) -> Any:
    """One call for the whole matrix, since one for each row is most of the cost of reading particles."""
    rows = _listed(value)
    if isinstance(rows, list | tuple) and set(map(type, rows)) != {list}:
        return [_listed(row) for row in rows]
    return rows


def _check_name(name: str) -> str:
    if not name.isidentifier():
        raise invalid(f"'{shorten(name)}' is not a name: use letters, digits and _, and no digit first.")
    if name == "t":
        raise invalid("'t' is the time and cannot be declared.")
    return name


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(ge=1, le=2**53)]
Name = Annotated[str, Field(max_length=64), AfterValidator(_check_name)]
Row = Annotated[list[Number], Field(min_length=1), FIRST_ERROR]
Vector = Annotated[Row, BeforeValidator(_listed, json_schema_input_type=Row | Number)]
Matrix = Annotated[
    list[Row],
    Field(min_length=1),
    FIRST_ERROR,
    BeforeValidator(_listed_rows, json_schema_input_type=list[Vector] | Number),
]
Names = Annotated[list[Name], Field(min_length=1), FIRST_ERROR]
Expression = Annotated[
    Annotated[str, tag("text")] | Annotated[Number, tag("number")],
    choose(lambda value: "text" if isinstance(value, str) else "number", "a number or an expression"),
]
ExpressionRow = Annotated[list[Expression], Field(min_length=1), FIRST_ERROR]
Expressions = Annotated[ExpressionRow, BeforeValidator(_listed, json_schema_input_type=ExpressionRow | Expression)]


class Input(BaseModel):
    """Something that a user sends. Unknown fields are errors, and NumPy values count as lists and numbers."""

    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _read_fields(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for name, value in data.items():
            if name not in cls.model_fields:
                name = shorten(str(name))
                hint = suggest(name, cls.model_fields) or f" Known fields: {', '.join(cls.model_fields)}."
                raise invalid(f"Unknown field '{name}'.{hint}", name)
            if isinstance(value, bool):
                raise invalid("This field cannot be true or false.", name)
        return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in data.items()}


class Output(BaseModel):
    """Something that the service sends. Fields that a later release adds are kept."""

    model_config = ConfigDict(extra="allow")

    def __getitem__(self, name: str) -> Any:
        """Lets code that was written for the JSON form read this one too."""
        try:
            return getattr(self, name)
        except AttributeError:
            raise KeyError(name) from None


def check_length(values: list[Any], length: int, what: str, *place: str | int) -> None:
    if len(values) != length:
        raise invalid(f"Has length {len(values)}, but needs {length}: one entry for each {what}.", *place)


def check_shape(rows: list[list[Any]], height: int, width: int, *place: str | int) -> None:
    if len(rows) != height:
        raise invalid(f"Has {len(rows)} rows, but needs {height}: one for each state.", *place)
    for index, row in enumerate(rows):
        check_length(row, width, "column", *place, index)

"""What all schemas share: strict numbers, helpful unknown-field errors and tagged unions."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from itertools import islice
from operator import lt
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    WrapValidator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from api_schemas.findings import (
    ONE_LINE,
    TAG_MARK,
    Finding,
    as_numbers,
    findings_of,
    holds_dates,
    numbers_sent_as_text,
    raise_all,
)

FIRST_ERROR = Field(fail_fast=True)
"""Stops at a container's first bad entry, since a million errors would take long to collect."""
_ENTRIES_AT_ONCE = 256
"""A long map is validated in parts of this size, so that few errors are collected before it is refused."""
_PLAIN = (float, int, str)
_FLAG = "This field cannot be true or false."
_SET = "A set has no order. Give a list, in square brackets."
_FUNCTION = 'A Python function cannot be sent or differentiated. Write its formula as text, such as "x - x^3".'
_DATES = (
    "Holds dates or durations. Only a time may be a date, where the request and its parts are dicts. Otherwise give "
    "numbers in your own unit, such as duration / np.timedelta64(1, 'h')."
)


def shorten(text: str, length: int = 40) -> str:
    """`text` cut to a length that is safe to quote in an error."""
    text = text[: length + 1].encode(errors="replace").decode()
    return text if len(text) <= length else text[:length] + "…"


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word of which this is a slip, or nothing."""
    word = word[:64].lower()
    # An index or a suffix that differs makes another thing, and not a misspelling.
    by_lower = {name.lower(): name for name in known if _marks(name.lower()) == _marks(word)}
    nearest = get_close_matches(word, by_lower, n=1, cutoff=0.8)
    slip = nearest and abs(len(nearest[0]) - len(word)) <= 1
    return f" Did you mean '{by_lower[nearest[0]]}'?" if slip else ""


def _marks(name: str) -> list[str]:
    return re.findall(r"\d+", name) + re.findall(r"^[^_]+_([^_])$", name)


def plain(word: Any) -> Any:
    """A choice without its letter case, its accents and the spaces around it."""
    if not isinstance(word, str) or len(word) > 64:
        return word
    return "".join(one for one in unicodedata.normalize("NFKD", word) if not unicodedata.combining(one)).strip().lower()


CHOICE = BeforeValidator(plain)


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
    known = ", ".join(f"'{name}'" for name in names)

    def type_of(value: Any) -> Any:
        return value.get("type", default) if isinstance(value, dict) else getattr(value, "type", None)

    def check(value: Any) -> Any:
        if isinstance(value, dict) and "type" in value:
            value = value | {"type": plain(value["type"])}
        name = type_of(value)
        if isinstance(value, dict) and name not in names:
            hint = suggest(name, names) if isinstance(name, str) else ""
            raise invalid(f"The type must be one of {known}.{hint}", "type")
        return value

    def pick(value: Any) -> str | None:
        return type_of(value) if type_of(value) in names else None

    return choose(pick, f"an object whose type is one of {known}"), BeforeValidator(check)


def named(*names: str) -> Callable[[Any], Any]:
    """Reads a bare name as an object of that `type`. An object with no type has the first."""

    def read(value: Any) -> Any:
        if isinstance(value, str) and plain(value) not in names:
            raise invalid(f"Must be one of {', '.join(map(repr, names))}.{suggest(value, names)}")
        if isinstance(value, dict) and "type" not in value:
            return value | {"type": names[0]}
        return {"type": value} if isinstance(value, str) else value

    return read


def nesting(value: Any) -> str:
    """Whether `value` is laid out as one entry, a list or a matrix."""
    if not isinstance(value, list | tuple):
        return "entry"
    return "matrix" if value and isinstance(value[0], list | tuple) else "list"


def listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str) else value


def listed_rows(value: Any) -> Any:
    """One call for the whole matrix, since one for each row is most of the cost of reading particles."""
    rows = listed(value)
    if isinstance(rows, list | tuple) and set(map(type, rows)) != {list}:
        return [listed(row) for row in rows]
    return rows


def _by_parts(value: Any, validate: Callable[[Any], Any]) -> Any:
    if not isinstance(value, dict) or len(value) <= _ENTRIES_AT_ONCE:
        return validate(value)
    entries = iter(value.items())
    while part := dict(islice(entries, _ENTRIES_AT_ONCE)):
        validate(part)
    return validate(value)


EVERY_ERROR = WrapValidator(_by_parts)
"""For a map of names. All its mistakes are found, unless it is so long that they could be very many."""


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
Label = Annotated[str, Field(min_length=1, max_length=64, pattern=ONE_LINE)]
Row = Annotated[list[Number], Field(min_length=1), FIRST_ERROR]
Vector = Annotated[Row, BeforeValidator(listed, json_schema_input_type=Row | Number)]
Matrix = Annotated[
    list[Row],
    Field(min_length=1),
    FIRST_ERROR,
    BeforeValidator(listed_rows, json_schema_input_type=list[Vector] | Number),
]
Names = Annotated[list[Name], Field(min_length=1), FIRST_ERROR]
Expression = Annotated[
    Annotated[str, tag("text")] | Annotated[Number, tag("number")],
    choose(lambda value: "text" if isinstance(value, str) else "number", "a number or an expression"),
]
ExpressionRow = Annotated[list[Expression], Field(min_length=1), FIRST_ERROR]
Expressions = Annotated[ExpressionRow, BeforeValidator(listed, json_schema_input_type=ExpressionRow | Expression)]


def _is_out_of_order(name: str, value: Any) -> bool:
    return isinstance(value, set | frozenset) and len(value) > 1 and name not in ("times", "quantiles", "at")


def _holds_function(value: Any) -> bool:
    return callable(value) or (isinstance(value, list | tuple) and any(map(callable, value[:_ENTRIES_AT_ONCE])))


class Input(BaseModel):
    """Something that a user sends. Unknown fields are errors, and NumPy values count as lists and numbers."""

    model_config = ConfigDict(extra="forbid")

    elsewhere: ClassVar[dict[str, str]] = {}
    """Where fields belong that are often put here by mistake."""
    sample: ClassVar[str] = ""
    """How one is written, for a user who gave something else."""
    data_fields: ClassVar[tuple[str, ...]] = ()
    """Long tables of plain numbers, which are not searched for expressions."""

    @model_validator(mode="wrap")
    @classmethod
    def _read_fields(cls, data: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(data, Mapping | cls):
            fields_or_sample = (
                f"such as {cls.sample}" if cls.sample else f"with fields from: {', '.join(cls.model_fields)}"
            )
            raise invalid(f"Must be an object in braces, {fields_or_sample}.")
        if not isinstance(data, dict):
            return validate(data)
        declared = cls.model_fields
        fields = {name: value for name, value in data.items() if name in declared}
        found = [cls._unknown(str(name)) for name in islice((name for name in data if name not in fields), 20)]
        found += cls._misfits({name: value for name, value in fields.items() if type(value) not in _PLAIN})
        fields = {name: value.tolist() if hasattr(value, "tolist") else value for name, value in fields.items()}
        for _ in range(2):
            try:
                model = validate(fields)
            except ValidationError as error:
                # Reading text as numbers is slow, so it waits until it is seen to be needed.
                others = findings_of(error)
                texts = numbers_sent_as_text(error)
                fields |= {name: as_numbers(fields[name]) for name in texts}
                if not texts:
                    break
            else:
                raise_all(found)
                return model
        # A misspelt field is missing too, and one that was refused above may be refused again.
        known = {one.place[0] for one in found}
        known |= {name for name in cls.model_fields if any(f"mean '{name}'" in one.detail for one in found)}
        raise_all(found + [one for one in others if not one.place or one.place[0] not in known])
        raise AssertionError

    @classmethod
    def _misfits(cls, fields: dict[str, Any]) -> list[Finding]:
        """Python values that pydantic would take wrongly, or refuse with no useful word."""
        flags = [name for name in fields if isinstance(fields[name], bool)]
        found = [Finding((name,), _FLAG) for name in flags if cls.model_fields[name].annotation is not bool]
        found += [Finding((name,), _SET) for name in fields if _is_out_of_order(name, fields[name])]
        found += [Finding((name,), _DATES) for name in fields if holds_dates(fields[name])]
        return found + [Finding((name,), _FUNCTION) for name in fields if _holds_function(fields[name])]

    @classmethod
    def _unknown(cls, name: str) -> Finding:
        hint = f" It belongs in `{cls.elsewhere[name]}`." if name in cls.elsewhere else suggest(name, cls.model_fields)
        hint = hint or f" Known fields: {', '.join(cls.model_fields)}."
        return Finding((shorten(name),), f"Unknown field '{shorten(name)}'.{hint}")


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


def check_shape(rows: list[list[Any]], height: int, width: int, *place: str | int, each: str = "state") -> None:
    if len(rows) != height:
        raise invalid(f"Has {len(rows)} rows, but needs {height}: one for each {each}.", *place)
    for index, row in enumerate(rows):
        check_length(row, width, "column", *place, index)


def check_increasing(times: list[float]) -> list[float]:
    if not all(map(lt, times, islice(times, 1, None))):
        index = next(index for index in range(1, len(times)) if times[index] <= times[index - 1])
        raise invalid(f"Times must increase, but {times[index]!r} follows {times[index - 1]!r}.", index)
    return times


def check_all(*checks: Callable[[], object]) -> None:
    """Runs every check, and raises all that they find."""
    found = []
    for check in checks:
        try:
            check()
        except PydanticCustomError as error:
            found.append(Finding((error.context or {})["place"], error.message()))
    raise_all(found)


DateText = Annotated[
    str, Field(strict=True, description="An ISO 8601 date or timestamp.", examples=["2024-01-31T13:45:00Z"])
]
# A request turns its dates into numbers before its fields are read, so only the JSON schema tells of them.
Time = Annotated[Number, BeforeValidator(lambda time: time, json_schema_input_type=Number | DateText)]
Times = Annotated[
    Row,
    BeforeValidator(
        listed, json_schema_input_type=Annotated[list[Number | DateText], Field(min_length=1)] | Number | DateText
    ),
    AfterValidator(check_increasing),
]

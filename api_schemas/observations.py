"""Measurements, which make a job a filter."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, WrapValidator, model_validator

from api_schemas.base import (
    EVERY_ERROR,
    FIRST_ERROR,
    Expression,
    ExpressionRow,
    Expressions,
    Input,
    Label,
    Name,
    Names,
    Number,
    Times,
    check_all,
    check_length,
    choose,
    invalid,
    nesting,
    shorten,
    tag,
)
from api_schemas.checked_array import CheckedArray, unless_checked
from api_schemas.initial import check_covariance
from api_schemas.quantities import PositiveQuantity
from api_schemas.reading_laws import ReadingLaw

MOST_SENSORS = 64
MOST_COLUMNS = 256
_FORMS = {"function": ("covariance", "periods"), "laws": (), "log_likelihood": ()}
"""The field that makes each kind of sensor, and those that go only with it."""
_KINDS = "Give `function` and `covariance` for Gaussian errors, or `laws`, or else `names` and `log_likelihood`."


def _rows_with_gaps(rows: Any) -> Any:
    """A bare entry is a row of one, and NaN is null, as NumPy and pandas write a gap."""
    if not isinstance(rows, list | tuple):
        return [[rows]] if isinstance(rows, int | float) else rows
    kinds = set(map(type, rows))
    if kinds <= {float, int, type(None)}:
        return [[entry if entry == entry else None] for entry in rows]
    if kinds == {list} and _are_numbers(rows):
        return rows
    listed = (row.tolist() if hasattr(row, "tolist") else row for row in rows)
    return [[_gap(entry) for entry in row] if isinstance(row, list | tuple) else [_gap(row)] for row in listed]


def _are_numbers(rows: Sequence[list[Any]]) -> bool:
    """Whether no entry is a gap. Their sum tells in a tenth of the time that a look at each takes."""
    with suppress(TypeError, ValueError, OverflowError):
        return math.isfinite(math.fsum(chain.from_iterable(rows)))
    return False


def _gap(entry: Any) -> Any:
    return None if isinstance(entry, float) and math.isnan(entry) else entry


def _column_with_gaps(column: Any) -> Any:
    column = column.tolist() if hasattr(column, "tolist") else column
    return [_gap(entry) for entry in column] if isinstance(column, list | tuple) else [column]


def _lone_law(laws: Any) -> Any:
    return [laws] if isinstance(laws, dict | Input) else laws


_Row = Annotated[list[Number | None], Field(min_length=1), FIRST_ERROR]
Values = Annotated[
    list[_Row],
    FIRST_ERROR,
    BeforeValidator(_rows_with_gaps, json_schema_input_type=list[_Row | Number | None] | Number),
]
_Column = Annotated[_Row, BeforeValidator(_column_with_gaps, json_schema_input_type=_Row | Number)]
_Laws = Annotated[
    list[ReadingLaw],
    Field(min_length=1),
    FIRST_ERROR,
    BeforeValidator(_lone_law, json_schema_input_type=list[ReadingLaw] | ReadingLaw),
]
_Covariance = Annotated[
    Annotated[Expression, tag("entry")]
    | Annotated[ExpressionRow, tag("list")]
    | Annotated[list[ExpressionRow], FIRST_ERROR, tag("matrix")],
    choose(nesting, "one variance, a list of variances or a matrix"),
]


class Observations(Input):
    """One sensor. It has `function` and `covariance`, or `laws`, or else `names` and `log_likelihood`."""

    data_fields: ClassVar = ("times", "values", "columns")

    name: Label | None = Field(None, description="For results and plots.")
    times: Annotated[Times, WrapValidator(unless_checked)] = Field(
        default_factory=list,
        description="Increasing, from `start_time` to the last output time. Required, unless `fit.series` gives them.",
    )
    values: Annotated[Values, WrapValidator(unless_checked)] = Field(
        default_factory=list, description="A row for each time, or a number for a row of one. Null is a missing value."
    )
    names: Names | None = Field(
        None, description="For the entries of a row: in results, in `log_likelihood`, and as a table's columns."
    )
    columns: Annotated[dict[Name, _Column], EVERY_ERROR] | None = Field(
        None,
        max_length=MOST_COLUMNS,
        description="Known numbers for this sensor's expressions, one for each time. Null goes only with a gap.",
    )
    function: Expressions | None = Field(None, description="What is measured, as expressions of the states.")
    covariance: _Covariance | None = Field(
        None, description="Of the error: a matrix, a list of variances or one variance, as expressions. 0 is exact."
    )
    periods: Annotated[list[Expression | None], FIRST_ERROR] | None = Field(
        None, description="For each measured quantity null, or the period by which its error wraps, such as `2*pi`."
    )
    laws: _Laws | None = Field(None, description="For each measured quantity, its law given the states.")
    log_likelihood: Expression | None = Field(None, description="Of one row, given the states.")
    gate: PositiveQuantity | None = Field(None, description="A row with a larger residual is treated as a gap.")
    before_events: bool = Field(False, description="Whether it reads before the timed events of the same instant.")
    then: Annotated[dict[Name, Expression], EVERY_ERROR] | None = Field(
        None, description="New values for states after each of its times, gaps too, read from the state before."
    )

    @property
    def width(self) -> int:
        return len(self.function or self.laws or self.names or ())

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_form()
        check_all(self._check_values, self._check_errors, self._check_names, self._check_columns)
        return self

    def _check_form(self) -> None:
        given = {
            form: present
            for form, others in _FORMS.items()
            if (present := [name for name in (form, *others) if getattr(self, name) is not None])
        }
        if len(given) > 1:
            first, second = (present[0] for present in list(given.values())[:2])
            raise invalid(f"Cannot go with `{first}`. {_KINDS}", second)
        form = next(iter(given), "log_likelihood" if self.names else "function")
        for name in (form, {"function": "covariance", "log_likelihood": "names"}.get(form, form)):
            if getattr(self, name) is None:
                raise invalid(f"Is missing. {_KINDS}", name)
        if form == "log_likelihood" and self.gate is not None:
            raise invalid("Needs residuals, which `log_likelihood` does not give. Use `function` or `laws`.", "gate")

    def _check_values(self) -> None:
        for field in ("times", "values"):
            if (self.times or self.values) and field not in self.model_fields_set:
                raise invalid("Field required", field)
        check_length(self.values, len(self.times), "time", "values")
        width = self.width
        widths = set(map(len, self.values[:1] if isinstance(self.values, CheckedArray) else self.values))
        for index, row in enumerate(self.values) if widths != {width} else ():
            if len(row) != width and row != [None]:
                check_length(row, width, "measured quantity", "values", index)

    def _check_errors(self) -> None:
        if self.periods is not None:
            check_length(self.periods, self.width, "measured quantity", "periods")
        check_covariance(self.covariance, self.width, "covariance", each="measured quantity")  # type: ignore[arg-type]

    def _check_names(self) -> None:
        if self.names is not None:
            check_length(self.names, self.width, "measured quantity", "names")
        seen = set(self.columns or ())
        for index, name in enumerate(self.names or ()):
            if name in seen:
                raise invalid(f"'{shorten(name)}' is given twice.", "names", index)
            seen.add(name)

    def _check_columns(self) -> None:
        for name, column in (self.columns or {}).items():
            check_length(column, len(self.times), "time", "columns", name)


Sensors = Annotated[
    Annotated[Observations, tag("one")]
    | Annotated[list[Observations], Field(min_length=1, max_length=MOST_SENSORS), tag("list")],
    choose(lambda value: "list" if isinstance(value, list | tuple) else "one", "a sensor, or a list of them"),
]

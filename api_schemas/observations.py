"""Measurements, which make a job a filter."""

import math
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from api_schemas.base import (
    FIRST_ERROR,
    Expression,
    Expressions,
    Input,
    Names,
    Number,
    Times,
    check_all,
    check_length,
    invalid,
    shorten,
)
from api_schemas.initial import Covariance, check_covariance


def _rows_with_gaps(rows: Any) -> Any:
    """A bare entry is a row of one, and NaN is null, as NumPy and pandas write a gap."""
    if not isinstance(rows, list | tuple):
        return [[rows]] if isinstance(rows, int | float) else rows
    listed = (row.tolist() if hasattr(row, "tolist") else row for row in rows)
    return [[_gap(entry) for entry in row] if isinstance(row, list | tuple) else [_gap(row)] for row in listed]


def _gap(entry: Any) -> Any:
    return None if isinstance(entry, float) and math.isnan(entry) else entry


_Row = Annotated[list[Number | None], Field(min_length=1), FIRST_ERROR]
Values = Annotated[
    list[_Row],
    FIRST_ERROR,
    BeforeValidator(_rows_with_gaps, json_schema_input_type=list[_Row | Number | None] | Number),
]


class Observations(Input):
    """Give `function` and `covariance` for Gaussian errors, or else `names` and `log_likelihood`."""

    data_fields: ClassVar = ("times", "values")

    times: Times = Field(description="Increasing, from `start_time` to the last output time.")
    values: Values = Field(description="A row for each time, or a number for a row of one. Null is a missing value.")
    function: Expressions | None = Field(None, description="What is measured, as expressions of the states.")
    covariance: Covariance | None = Field(
        None, description="Of the error: a matrix, a list of variances or one variance."
    )
    periods: Annotated[list[Expression | None], FIRST_ERROR] | None = Field(
        None, description="For each measured quantity null, or the period by which its error wraps, such as `2*pi`."
    )
    names: Names | None = Field(None, description="For the entries of a row, in `log_likelihood`.")
    log_likelihood: Expression | None = Field(None, description="Of one row, given the states.")

    @property
    def width(self) -> int:
        return len(self.function or self.names or ())

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_form()
        check_all(self._check_values, self._check_errors, self._check_names)
        return self

    def _check_form(self) -> None:
        gaussian = [name for name in ("function", "covariance", "periods") if getattr(self, name) is not None]
        general = [name for name in ("names", "log_likelihood") if getattr(self, name) is not None]
        if gaussian and general:
            raise invalid(f"Cannot go with `{gaussian[0]}`. {self.__doc__}", general[0])
        for name in ("names", "log_likelihood") if general else ("function", "covariance"):
            if getattr(self, name) is None:
                raise invalid(f"Is missing. {self.__doc__}", name)

    def _check_values(self) -> None:
        check_length(self.values, len(self.times), "time", "values")
        for index, row in enumerate(self.values):
            if len(row) != self.width and row != [None]:
                check_length(row, self.width, "measured quantity", "values", index)

    def _check_errors(self) -> None:
        if self.periods is not None:
            check_length(self.periods, self.width, "measured quantity", "periods")
        check_covariance(self.covariance, self.width, "covariance", each="measured quantity")

    def _check_names(self) -> None:
        seen = set()
        for index, name in enumerate(self.names or ()):
            if name in seen:
                raise invalid(f"'{shorten(name)}' is given twice.", "names", index)
            seen.add(name)

"""Numbers that describe the world. Each may be given as an expression of the model's parameters."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from api_schemas.base import FIRST_ERROR, NonNegative, Number, Positive, listed, listed_rows, tag
from api_schemas.findings import FORMULA_BRANCH, as_numbers


class Formula(str):
    """The text of such an expression. The solver puts its value in its place before it reads the request."""


def _formula(text: str) -> Formula:
    if not isinstance(as_numbers(text), str):
        raise ValueError("A number that was sent as text is read as a number.")
    return Formula(text)


def _or_formula(number: Any) -> Any:
    """Numbers are tried first, and without a call to Python, since a mixture may hold 100,000."""
    text = Annotated[str, Field(strict=True), AfterValidator(_formula), tag(FORMULA_BRANCH)]
    return Annotated[Annotated[number, tag("number")] | text, Field(union_mode="left_to_right")]


if TYPE_CHECKING:  # As the solver sees them.
    Quantity = float
    PositiveQuantity = float
    NonNegativeQuantity = float
else:
    Quantity = _or_formula(Number)
    PositiveQuantity = _or_formula(Positive)
    NonNegativeQuantity = _or_formula(NonNegative)

QuantityRow = Annotated[list[Quantity], Field(min_length=1), FIRST_ERROR]
QuantityVector = Annotated[QuantityRow, BeforeValidator(listed, json_schema_input_type=QuantityRow | Quantity)]
QuantityMatrix = Annotated[
    list[QuantityRow],
    Field(min_length=1),
    FIRST_ERROR,
    BeforeValidator(listed_rows, json_schema_input_type=list[QuantityVector] | Quantity),
]

_MOST_PAIRED = 512
"""Rows for which one correlation is written out. The limits refuse far fewer, but are checked later."""


def for_all_pairs(correlation: Any, size: int) -> Any:
    """The matrix that one number or expression stands for."""
    if not isinstance(correlation, int | float | str) or not 1 < size <= _MOST_PAIRED:
        return correlation
    return [[1 if i == j else correlation for j in range(size)] for i in range(size)]

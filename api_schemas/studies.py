"""What a study adds to a request: tables of data, extremes along a path, and regions that hold the paths."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from api_schemas.base import (
    CHOICE,
    FIRST_ERROR,
    Expression,
    Input,
    Name,
    Number,
    Row,
    check_length,
    check_shape,
    choose,
    invalid,
    listed,
    nesting,
    tag,
)

Level = Annotated[Number, Field(gt=0, lt=1)]
MOST_REGIONS = 16
MOST_SHARES = 16


def _unwrapped(rows: Any) -> Any:
    """A list of arrays, as two axes often are."""
    is_nested = isinstance(rows, list | tuple) and any(hasattr(row, "tolist") for row in rows[:1])
    return [row.tolist() if hasattr(row, "tolist") else row for row in rows] if is_nested else rows


RowOrRows = Annotated[
    Annotated[Row, tag("list")] | Annotated[list[Row], FIRST_ERROR, tag("matrix")],
    choose(nesting, "a list of numbers, or a list of such lists"),
    BeforeValidator(_unwrapped),
]


class Table(Input):
    """A function of one or two numbers, given by data. Beyond its ends it holds its last value."""

    data_fields: ClassVar = ("points", "values")

    points: RowOrRows = Field(description="Increasing. Two such lists make a function of two numbers.")
    values: RowOrRows = Field(description="One for each point, or a row for each point of the first list.")
    between: Annotated[Literal["linear", "hold", "smooth"], CHOICE] = Field(
        "linear", description="`hold` keeps each value until the next point. `smooth` is a cubic that keeps the shape."
    )

    @property
    def axes(self) -> list[list[float]]:
        points: Any = self.points
        return points if isinstance(points[0], list) else [points]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(axes := self.axes) > 2:
            raise invalid(f"Has {len(axes)} lists. A table is a function of one number or of two.", "points")
        for index, axis in enumerate(axes):
            _check_axis(axis, "points", *[index] * isinstance(self.points[0], list))
        rows: Any = self.values
        if isinstance(rows[0], list) != (len(axes) == 2):
            shape = " × ".join(str(len(axis)) for axis in axes)
            raise invalid(f"Must be a {'matrix' if len(axes) == 2 else 'flat list'} of {shape} numbers.", "values")
        if len(axes) == 2:
            check_shape(rows, len(axes[0]), len(axes[1]), "values", each="point of the first list")
        else:
            check_length(rows, len(axes[0]), "point", "values")
        return self


def _check_axis(axis: list[float], *place: str | int) -> None:
    if len(axis) < 2:
        raise invalid("Needs at least two points.", *place)
    for index in (index for index in range(1, len(axis)) if axis[index] <= axis[index - 1]):
        raise invalid(f"Points must increase, but {axis[index]!r} follows {axis[index - 1]!r}.", *place, index)


class Extreme(Input):
    """The largest or the smallest value that an expression has had along a path."""

    max: Expression | None = None
    min: Expression | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.max is None) == (self.min is None):
            raise invalid("Needs one of `max` and `min`. For both, use two extremes.")
        return self


class Region(Input):
    """The parts of a plane that hold given shares of the paths."""

    of: list[Expression] = Field(min_length=2, max_length=2, description="The two expressions that span the plane.")
    levels: Annotated[
        Annotated[list[Level], Field(min_length=1, max_length=MOST_SHARES)],
        BeforeValidator(listed, json_schema_input_type=list[Level] | Level),
    ] = Field(default_factory=lambda: [0.5, 0.9, 0.99], description="The shares; 0.5, 0.9 and 0.99 by default.")
    event: Name | None = Field(
        None, description="Read them at this event's first firing, on the paths on which it fired by the last time."
    )

"""The equations that a request can state."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from api_schemas.base import (
    CHOICE,
    EVERY_ERROR,
    FIRST_ERROR,
    Expression,
    ExpressionRow,
    Expressions,
    Input,
    Name,
    Names,
    Number,
    Times,
    Vector,
    by_type,
    check_all,
    check_length,
    check_shape,
    choose,
    invalid,
    nesting,
    tag,
)
from api_schemas.events import Boundary, Event, check_names
from api_schemas.quantities import NonNegativeQuantity, PositiveQuantity, QuantityMatrix, for_all_pairs
from api_schemas.studies import Extreme, Table

Parameters = Annotated[
    dict[Name, Number], EVERY_ERROR, Field(description="Named numbers, for use in every expression.")
]
Beta = Annotated[PositiveQuantity, Field(description="Inverse temperature β.")]
DECLARING = ("parameters", "definitions", "inputs", "tables", "averages", "extremes")
"""The fields of a model that give names to things, besides its states and events."""
Correlation = Annotated[
    QuantityMatrix | None,
    Field(description="The m×m correlations of the noises, or one for all pairs. It may be singular."),
]
Diffusion = Annotated[
    Annotated[Expression, tag("entry")]
    | Annotated[ExpressionRow, tag("list")]
    | Annotated[list[ExpressionRow], FIRST_ERROR, tag("matrix")],
    choose(nesting, "one entry, a list or a matrix"),
]


def _check_unique(**fields: Collection[str]) -> None:
    seen: set[str] = set()
    for field, names in fields.items():
        for index, name in enumerate(names):
            if name in seen:
                raise invalid(f"'{name}' is declared twice.", field, name if isinstance(names, dict) else index)
            seen.add(name)


class Series(Input):
    """A measured quantity, read as a function of the time."""

    data_fields: ClassVar = ("times", "values")

    times: Times = Field(description="Increasing. They must cover the job, from its start to its last time.")
    values: Vector = Field(description="One for each time.")
    between: Annotated[Literal["linear", "hold"], CHOICE] = Field(
        "linear", description="`hold` keeps each value until the next time."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_length(self.values, len(self.times), "time", "values")
        return self


class _Model(Input):
    """What every type of model takes."""

    parameters: Parameters = Field(default_factory=dict)
    definitions: Annotated[dict[Name, Expression], EVERY_ERROR] | None = Field(
        None, description="Named parts, in any order, for use in every expression."
    )
    inputs: Annotated[dict[Name, Series], EVERY_ERROR] | None = Field(None, description="Measured series, by name.")
    tables: Annotated[dict[Name, Table], EVERY_ERROR] | None = Field(
        None, description="Functions given by data, by name, for use in every expression."
    )
    averages: Annotated[dict[Name, Expression], EVERY_ERROR] | None = Field(
        None, description="Means over the law itself, by name. In each, `other.x` is the state of another path."
    )
    extremes: Annotated[dict[Name, Extreme], EVERY_ERROR] | None = Field(
        None, description="Extremes along each path so far, by name, for `expectations`, `record` and `regions`."
    )
    boundaries: Annotated[dict[Name, Boundary], EVERY_ERROR] | None = Field(None, description="Walls, by state.")
    events: Annotated[dict[Name, Event], EVERY_ERROR] | None = Field(
        None, description="Things that can happen to a path, by name. Those that fire together act in this order."
    )

    @property
    @abstractmethod
    def state_names(self) -> list[str]:
        """In the order of a point's coordinates."""

    @property
    def event_names(self) -> list[str]:
        """An absorbing wall has an event too."""
        walls = (self.boundaries or {}).items()
        stops = [f"{state}_{side}" for state, wall in walls for side, kind in wall.kinds.items() if kind == "absorbing"]
        return [*stops, *(self.events or ())]

    @model_validator(mode="after")
    def _check(self) -> Self:
        values = {name: getattr(self, name, None) or {} for name in DECLARING}
        states = {name: getattr(self, name) for name in ("positions", "velocities") if hasattr(self, name)}
        taken = {name for names in values.values() for name in names}
        check_all(
            partial(_check_unique, **states or {"states": self.state_names}, **values),
            partial(check_names, self.boundaries or {}, self.events or {}, self.state_names, taken),
            *self._shape_checks(),
        )
        return self

    @field_validator("correlation", mode="before", check_fields=False)
    @classmethod
    def _for_all_pairs(cls, given: Any, info: ValidationInfo) -> Any:
        rows: Any = info.data.get("B") or info.data.get("diffusion")
        has_columns = isinstance(rows, list) and isinstance(rows[0], list)
        noises = len(rows[0]) if has_columns else len(info.data.get("states") or ())
        return for_all_pairs(given, noises)

    def _shape_checks(self) -> list[Callable[[], None]]:
        return []


def _check_correlation(correlation: list[list[float]] | None, noises: int) -> None:
    if correlation is not None:
        check_shape(correlation, noises, noises, "correlation", each="noise")


class GradientModel(_Model):
    """dx = −∇(ψ + ρ∗φ) dt + √(2/β) dW"""

    type: Literal["gradient"]
    states: Names = Field(description="The names of the states.")
    potential: Expression = Field(description="The potential ψ.")
    beta: Beta
    interaction: Expression | None = Field(
        None, description="An even pair potential φ, in which the state names stand for differences."
    )

    @property
    def state_names(self) -> list[str]:
        return self.states


class LinearModel(_Model):
    """dx = Ax dt + B dW"""

    type: Literal["linear"]
    A: QuantityMatrix = Field(description="The d×d drift matrix.")
    B: QuantityMatrix = Field(description="The d×m noise amplitude.")
    states: Names | None = Field(None, description="The names of the states; x1 … xd by default.")
    correlation: Correlation = None

    @property
    def state_names(self) -> list[str]:
        return self.states or [f"x{index + 1}" for index in range(len(self.A))]

    def _shape_checks(self) -> list[Callable[[], None]]:
        return [
            partial(check_shape, self.A, len(self.A), len(self.A), "A"),
            partial(check_shape, self.B, len(self.A), len(self.B[0]), "B"),
            partial(check_length, self.state_names, len(self.A), "row of A", "states"),
            partial(_check_correlation, self.correlation, len(self.B[0])),
        ]


class LangevinModel(_Model):
    """dq = p dt, dp = −(∇V + γ∇U) dt + √(2γ/β) dW. The state is all positions, then all velocities."""

    type: Literal["langevin"]
    positions: Names = Field(description="The names of the positions q.")
    velocities: Names = Field(description="The names of the velocities p.")
    potential: Expression = Field(description="The potential V, a function of the positions.")
    friction: NonNegativeQuantity = Field(description="The friction γ.")
    beta: Beta
    drag_potential: Expression | None = Field(
        None, description="The drag potential U, a function of the velocities; |p|²/2 by default."
    )

    @property
    def state_names(self) -> list[str]:
        return self.positions + self.velocities

    def _shape_checks(self) -> list[Callable[[], None]]:
        return [partial(check_length, self.velocities, len(self.positions), "position", "velocities")]


class SdeModel(_Model):
    """dx = f(x,t) dt + g(x,t) dW"""

    type: Literal["sde"]
    states: Names = Field(description="The names of the states.")
    drift: Expressions = Field(description="The drift f, with one entry for each state.")
    diffusion: Diffusion = Field(
        description="The amplitude g, not a variance: one entry (the same independent noise on each state), "
        "a list (independent noises) or a d×m matrix."
    )
    calculus: Annotated[Literal["ito", "stratonovich"], CHOICE] = Field("ito", description="How g dW is to be read.")
    correlation: Correlation = None

    @property
    def state_names(self) -> list[str]:
        return self.states

    def _shape_checks(self) -> list[Callable[[], None]]:
        size = len(self.states)
        first = self.diffusion[0] if isinstance(self.diffusion, list) else None
        checks: list[Callable[[], None]] = [partial(check_length, self.drift, size, "state", "drift")]
        if isinstance(self.diffusion, list):
            rows = [row if isinstance(row, list) else [row] for row in self.diffusion]
            checks.append(partial(check_shape, rows, size, len(rows[0]), "diffusion"))
        return [*checks, partial(_check_correlation, self.correlation, len(first) if isinstance(first, list) else size)]


Model = Annotated[
    Annotated[GradientModel, tag("gradient")]
    | Annotated[LinearModel, tag("linear")]
    | Annotated[LangevinModel, tag("langevin")]
    | Annotated[SdeModel, tag("sde")],
    *by_type("gradient", "linear", "langevin", "sde"),
]

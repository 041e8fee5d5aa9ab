"""The equations that a request can state."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from api_schemas.base import (
    FIRST_ERROR,
    Expression,
    ExpressionRow,
    Expressions,
    Input,
    Matrix,
    Name,
    Names,
    NonNegative,
    Number,
    Positive,
    by_type,
    check_length,
    check_shape,
    choose,
    invalid,
    nesting,
    tag,
)
from api_schemas.events import Boundary, Event, check_names

Parameters = Annotated[dict[Name, Number], FIRST_ERROR, Field(description="Named constants for the expressions.")]
Beta = Annotated[Positive, Field(description="Inverse temperature β.")]
Diffusion = Annotated[
    Annotated[Expression, tag("entry")]
    | Annotated[ExpressionRow, tag("list")]
    | Annotated[list[ExpressionRow], FIRST_ERROR, tag("matrix")],
    choose(nesting, "one entry, a list or a matrix"),
]


def _check_unique(**fields: list[str] | dict[str, float]) -> None:
    seen: set[str] = set()
    for field, names in fields.items():
        for index, name in enumerate(names):
            if name in seen:
                raise invalid(f"'{name}' is declared twice.", field, name if isinstance(names, dict) else index)
            seen.add(name)


class _Model(Input):
    """What every type of model takes."""

    boundaries: Annotated[dict[Name, Boundary], FIRST_ERROR] | None = Field(None, description="Walls, by state.")
    events: Annotated[dict[Name, Event], FIRST_ERROR] | None = Field(
        None, description="Things that can happen to a path, by name. Those that fire together act in this order."
    )

    @property
    def state_names(self) -> list[str]:
        raise NotImplementedError

    @model_validator(mode="after")
    def _check_rules(self) -> Self:
        check_names(self.boundaries or {}, self.events or {}, self.state_names, getattr(self, "parameters", ()))
        return self


class GradientModel(_Model):
    """dx = −∇(ψ + ρ∗φ) dt + √(2/β) dW"""

    type: Literal["gradient"]
    states: Names = Field(description="The names of the states.")
    potential: Expression = Field(description="The potential ψ.")
    beta: Beta
    interaction: Expression | None = Field(
        None, description="An even pair potential φ, in which the state names stand for differences."
    )
    parameters: Parameters = Field(default_factory=dict)

    @property
    def state_names(self) -> list[str]:
        return self.states

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_unique(states=self.states, parameters=self.parameters)
        return self


class LinearModel(_Model):
    """dx = Ax dt + B dW"""

    type: Literal["linear"]
    A: Matrix = Field(description="The d×d drift matrix.")
    B: Matrix = Field(description="The d×m noise amplitude.")
    states: Names | None = Field(None, description="The names of the states; x1 … xd by default.")

    @property
    def state_names(self) -> list[str]:
        return self.states or [f"x{index + 1}" for index in range(len(self.A))]

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_shape(self.A, len(self.A), len(self.A), "A")
        check_shape(self.B, len(self.A), len(self.B[0]), "B")
        check_length(self.state_names, len(self.A), "row of A", "states")
        _check_unique(states=self.state_names)
        return self


class LangevinModel(_Model):
    """dq = p dt, dp = −(∇V + γ∇U) dt + √(2γ/β) dW. The state is all positions, then all velocities."""

    type: Literal["langevin"]
    positions: Names = Field(description="The names of the positions q.")
    velocities: Names = Field(description="The names of the velocities p.")
    potential: Expression = Field(description="The potential V, a function of the positions.")
    friction: NonNegative = Field(description="The friction γ.")
    beta: Beta
    drag_potential: Expression | None = Field(
        None, description="The drag potential U, a function of the velocities; |p|²/2 by default."
    )
    parameters: Parameters = Field(default_factory=dict)

    @property
    def state_names(self) -> list[str]:
        return self.positions + self.velocities

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_length(self.velocities, len(self.positions), "position", "velocities")
        _check_unique(positions=self.positions, velocities=self.velocities, parameters=self.parameters)
        return self


class SdeModel(_Model):
    """dx = f(x,t) dt + g(x,t) dW"""

    type: Literal["sde"]
    states: Names = Field(description="The names of the states.")
    drift: Expressions = Field(description="The drift f, with one entry for each state.")
    diffusion: Diffusion = Field(
        description="The amplitude g, not a variance: one entry (the same independent noise on each state), "
        "a list (independent noises) or a d×m matrix."
    )
    calculus: Literal["ito", "stratonovich"] = Field("ito", description="How g dW is to be read.")
    parameters: Parameters = Field(default_factory=dict)

    @property
    def state_names(self) -> list[str]:
        return self.states

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_unique(states=self.states, parameters=self.parameters)
        check_length(self.drift, len(self.states), "state", "drift")
        if isinstance(self.diffusion, list):
            rows = [row if isinstance(row, list) else [row] for row in self.diffusion]
            check_shape(rows, len(self.states), len(rows[0]), "diffusion")
        return self


Model = Annotated[
    Annotated[GradientModel, tag("gradient")]
    | Annotated[LinearModel, tag("linear")]
    | Annotated[LangevinModel, tag("langevin")]
    | Annotated[SdeModel, tag("sde")],
    *by_type("gradient", "linear", "langevin", "sde"),
]

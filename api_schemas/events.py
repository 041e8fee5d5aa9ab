"""Walls, and the things that can happen to a path."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, create_model, model_validator

from api_schemas.base import (
    CHOICE,
    EVERY_ERROR,
    Expression,
    Input,
    Name,
    choose,
    invalid,
    nesting,
    plain,
    suggest,
    tag,
)
from api_schemas.laws import ScalarLaw
from api_schemas.quantities import PositiveQuantity, Quantity, QuantityVector

SIDES = ("lower", "upper")
WallKind = Literal["reflecting", "absorbing", "periodic"]
WallKinds = Annotated[
    Annotated[WallKind, CHOICE, tag("entry")]
    | Annotated[
        list[Annotated[Literal["reflecting", "absorbing"], CHOICE]], Field(min_length=2, max_length=2), tag("list")
    ],
    choose(nesting, "'reflecting', 'absorbing' or 'periodic', or a pair for the lower and the upper side"),
]


def _effect(value: Any) -> str | None:
    return "stop" if plain(value) == "stop" else "resets" if isinstance(value, dict) else None


Effect = Annotated[
    Annotated[Literal["stop"], CHOICE, tag("stop")] | Annotated[dict[Name, Expression], EVERY_ERROR, tag("resets")],
    choose(_effect, '"stop", or states with their new values, such as {"x": "x + 1"}'),
]


class Boundary(Input):
    """The walls of one state."""

    type: WallKinds = Field(description="One kind for both sides, or a pair for the lower and the upper.")
    lower: Expression | None = Field(None, description="It may use `t`, unless the state is periodic.")
    upper: Expression | None = Field(None, description="It may use `t`, unless the state is periodic.")

    @property
    def kinds(self) -> dict[str, str]:
        """Of the sides that are given."""
        pair = self.type if isinstance(self.type, list) else [self.type] * 2
        return {side: kind for side, kind in zip(SIDES, pair, strict=True) if getattr(self, side) is not None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.kinds:
            raise invalid("Needs `lower`, `upper` or both.")
        for side in SIDES:
            if self.type == "periodic" and side not in self.kinds:
                raise invalid("A periodic state needs both `lower` and `upper`.", side)
        return self


_KEYWORDS: dict[str, Any] = {
    "if": (Expression | None, Field(None, description="A condition on the states and `t`, read as it would fire.")),
    "from": (Quantity | None, Field(None, description="The first time or date at which it is watched.")),
}
"""Fields whose names are Python's own words. With aliases, every dump and error would have to translate them."""
if TYPE_CHECKING:
    _Conditional = Input
else:
    _Conditional = create_model("Conditional", __base__=Input, **_KEYWORDS)


class Event(_Conditional):
    """One trigger, which is `when`, `at`, `every` or `rate`, and optionally an effect."""

    sample: ClassVar[str] = '{"when": "x > 1"}'

    when: str | None = Field(None, description="One comparison. The event fires each time that it turns true.")
    at: QuantityVector | None = Field(
        None, description="Times or dates. An output at the same time comes after the event."
    )
    every: PositiveQuantity | None = Field(None, description="An interval, counted from `from` or else `start_time`.")
    rate: Expression | None = Field(None, description="An intensity, which may depend on the states and time.")
    until: Quantity | None = Field(None, description="The last time or date at which it is watched.")
    then: Effect | None = Field(
        None, description="`stop`, or new values for states, read from the state before. By default it only records."
    )
    draws: Annotated[dict[Name, ScalarLaw], EVERY_ERROR] | None = Field(
        None, description="Random numbers for `then`, drawn afresh for each firing."
    )
    record: Annotated[dict[Name, Expression], EVERY_ERROR] | None = Field(
        None, description="Expressions to read at its first firing, before its reset, by name."
    )

    @property
    def condition(self) -> str | float | None:
        return getattr(self, "if")

    @property
    def since(self) -> float | None:
        return getattr(self, "from")

    @model_validator(mode="after")
    def _check(self) -> Self:
        triggers = [name for name in ("when", "at", "every", "rate") if getattr(self, name) is not None]
        if not triggers:
            raise invalid("Needs a trigger: `when`, `at`, `every` or `rate`.")
        if len(triggers) > 1:
            raise invalid(f"An event has one trigger, and this one has `{triggers[0]}` too.", triggers[1])
        if self.draws and not isinstance(self.then, dict):
            raise invalid("Draws are only for use in a `then` that gives states new values.", "draws")
        if self.at and len(set(self.at)) < len(self.at):
            raise invalid("A time is listed twice. For two firings at once, use two events.", "at")
        if isinstance(self.since, float) and isinstance(self.until, float) and self.until < self.since:
            raise invalid(f"Must not be before `from`, which is {self.since!r}.", "until")
        return self


def check_names(
    boundaries: Mapping[str, Boundary], events: Mapping[str, Event], states: list[str], parameters: Collection[str]
) -> None:
    known = set(states)
    taken = {*states, *parameters}

    def check_state(name: str, *place: str) -> None:
        if name not in known:
            raise invalid(f"'{name}' is not a state.{suggest(name, states)}", *place, name)

    for state, boundary in boundaries.items():
        check_state(state, "boundaries")
        for side, kind in boundary.kinds.items():
            if kind == "absorbing" and f"{state}_{side}" in events:
                raise invalid("This is the name of an absorbing wall's own event.", "events", f"{state}_{side}")
    for name, event in events.items():
        if name in taken:
            raise invalid(f"'{name}' is declared twice.", "events", name)
        for state in event.then if isinstance(event.then, dict) else ():
            check_state(state, "events", name, "then")
        for draw in event.draws or ():
            if draw in taken:
                raise invalid(f"'{draw}' is declared twice.", "events", name, "draws", draw)

"""The laws that a request can start from."""

import math
from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from api_schemas.base import (
    EVERY_ERROR,
    FIRST_ERROR,
    Input,
    Matrix,
    Name,
    NonNegative,
    Number,
    Row,
    by_type,
    check_length,
    check_shape,
    choose,
    invalid,
    listed,
    nesting,
    shorten,
    suggest,
    tag,
)
from api_schemas.dates import Dated, OutputTime
from api_schemas.laws import ScalarLaw, check_weights
from api_schemas.quantities import NonNegativeQuantity, Quantity, QuantityMatrix, QuantityRow, for_all_pairs

Covariance = Annotated[
    Annotated[Quantity, tag("entry")]
    | Annotated[QuantityRow, tag("list")]
    | Annotated[list[QuantityRow], FIRST_ERROR, tag("matrix")],
    choose(nesting, "one variance, a list of variances or a matrix"),
]
Weights = Annotated[list[NonNegative], Field(min_length=1), FIRST_ERROR]
RowIndex = Annotated[int, Field(ge=0, strict=True)]
Fired = Annotated[
    Annotated[list[Name], FIRST_ERROR] | None,
    Field(
        max_length=1000,
        description="Events that have already acted on this law, and so do not fire at the start time.",
    ),
]


def _floored(logs: Any) -> Any:
    """Filters give −inf for a weight of zero. It becomes a number that JSON can hold."""
    return [-1e300 if log == -math.inf else log for log in logs] if isinstance(logs, list) else logs


def check_covariance(covariance: Covariance | None, dimension: int, *place: str | int, each: str = "state") -> None:
    if isinstance(covariance, list):
        rows = [row for row in covariance if isinstance(row, list)]
        if rows:
            check_shape(rows, dimension, dimension, *place, each=each)
        else:
            check_length(covariance, dimension, each, *place)


class LawError(Input):
    """How well a filter knew the law that it gave. The next filter counts that in its standard errors."""

    mean_covariance: Matrix = Field(description="The d×d covariance of the error in its mean.")
    draws: Annotated[Number, Field(ge=1)] = Field(
        description="How many independent draws would give its shape as well."
    )


Inexact = Annotated[LawError | None, Field(description="As `as_initial()` gives it. Without it the law is exact.")]


Entry = Annotated[
    Annotated[Quantity, tag("number")] | Annotated[ScalarLaw, tag("law")],
    choose(lambda value: "law" if isinstance(value, dict | Input) else "number", "a number or a law"),
]
Added = Annotated[
    Annotated[dict[Name, Entry], EVERY_ERROR] | None,
    Field(description="A number or a law for each state of the model that this law lacks."),
]
Columns = Annotated[
    Annotated[list[Name], FIRST_ERROR] | None,
    Field(max_length=1000, description="The names of its states, in its order. The model takes its own by name."),
]


Mean = Annotated[
    QuantityRow, BeforeValidator(listed, json_schema_input_type=QuantityRow | Quantity | dict[str, Quantity])
]


def mean_by_state(mean: Any, states: list[str]) -> Any:
    if not isinstance(mean, dict):
        return [mean] * len(states) if isinstance(mean, int | float | str) and not isinstance(mean, bool) else mean
    for name in (str(name) for name in mean if name not in states):
        raise invalid(f"'{shorten(name)}' is not a state.{suggest(name, states)}", "mean", shorten(name))
    if missing := [state for state in states if state not in mean]:
        raise invalid(f"Needs a number for {shorten(', '.join(missing), 200)}.", "mean")
    return [mean[state] for state in states]


class GaussianLaw(Input):
    """A normal law. It may be singular, and a covariance of 0 is a point."""

    type: Literal["gaussian"] = "gaussian"
    mean: Mean = Field(description="One entry for each state, as a list or by name, or one number for all.")
    covariance: Covariance = Field(description="A matrix, a list of variances or one variance.")

    def check_dimension(self, dimension: int) -> None:
        check_length(self.mean, dimension, "state", "initial", "mean")
        check_covariance(self.covariance, dimension, "initial", "covariance")


class GaussianMixtureLaw(Input):
    """A weighted sum of normal laws."""

    type: Literal["gaussian_mixture"]
    weights: Annotated[list[NonNegativeQuantity], Field(min_length=1), FIRST_ERROR] = Field(
        description="One for each component, on any scale."
    )
    means: QuantityMatrix = Field(description="One row for each component.")
    covariances: Annotated[list[Covariance], FIRST_ERROR] = Field(description="One for each component.")
    states: Columns = None
    add: Added = None
    fired: Fired = None
    error: Inexact = None
    as_of: Dated = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_weights(self.weights, len(self.means), "mean")
        check_length(self.covariances, len(self.means), "mean", "covariances")
        return self

    def check_dimension(self, dimension: int) -> None:
        for index, (mean, covariance) in enumerate(zip(self.means, self.covariances, strict=True)):
            check_length(mean, dimension, "state", "initial", "means", index)
            check_covariance(covariance, dimension, "initial", "covariances", index)


class ParticleLaw(Input):
    """Weighted points. Row i of the result descends from row i of `points`."""

    data_fields: ClassVar = ("points", "weights", "log_weights", "stopped", "stopped_by")

    type: Literal["particles"]
    points: Matrix = Field(description="One row for each particle.")
    weights: Weights | None = Field(None, description="On any scale, zeros allowed; equal by default.")
    log_weights: Annotated[Row, BeforeValidator(_floored)] | None = Field(
        None, description="In place of `weights`, on any offset."
    )
    stopped: Annotated[list[bool], FIRST_ERROR] | None = Field(
        None, description="For each particle, whether it has stopped already and stays where it is."
    )
    stopped_by: Annotated[dict[Name, Annotated[list[RowIndex], FIRST_ERROR]], FIRST_ERROR] | None = Field(
        None, max_length=1000, description="For each event, the rows that it has stopped."
    )
    states: Columns = None
    add: Added = None
    fired: Fired = None
    error: Inexact = None
    as_of: Dated = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weights is not None and self.log_weights is not None:
            raise invalid("Give weights or log_weights, not both.", "log_weights")
        if self.weights is not None:
            check_weights(self.weights, len(self.points), "point")
        if self.stopped is not None:
            check_length(self.stopped, len(self.points), "point", "stopped")
        for name, rows in (self.stopped_by or {}).items():
            if max(rows, default=0) >= len(self.points):
                raise invalid(f"There are only {len(self.points)} points, counted from 0.", "stopped_by", name)
        if self.log_weights is not None:
            check_length(self.log_weights, len(self.points), "point", "log_weights")
            if max(self.log_weights) <= -1e300:
                raise invalid("At least one weight must be above zero.", "log_weights")
        return self

    def check_dimension(self, dimension: int) -> None:
        for index, point in enumerate(self.points):
            if len(point) != dimension:
                check_length(point, dimension, "state", "initial", "points", index)


class IndependentLaw(Input):
    """A number or a law for each state, with no dependence between them."""

    type: Literal["independent"]
    laws: Annotated[dict[Name, Entry], EVERY_ERROR] = Field(description="By state. Every state needs one.")
    add: Added = None
    as_of: Dated = None

    def check_names(self, states: list[str]) -> None:
        for name in sorted(self.laws.keys() - set(states)):
            raise invalid(f"'{name}' is not a state.{suggest(name, states)}", "initial", "laws", name)
        _check_added(self.add or {}, list(self.laws), states)
        if missing := [state for state in states if state not in self.laws | (self.add or {})]:
            raise invalid(f"Needs a number or a law for {shorten(', '.join(missing), 200)}.", "initial", "laws")


class MarginalsLaw(Input):
    """A number or a law for each state, joined by a Gaussian copula."""

    type: Literal["marginals"]
    laws: Annotated[dict[Name, Entry], EVERY_ERROR] = Field(description="By state. Every state needs one.")
    correlation: QuantityMatrix = Field(
        description="The d×d correlations of the normal scores, in the model's order, or one for all pairs."
    )

    @field_validator("correlation", mode="before")
    @classmethod
    def _for_all_pairs(cls, given: Any, info: ValidationInfo) -> Any:
        return for_all_pairs(given, len(info.data.get("laws") or ()))

    def check_names(self, states: list[str]) -> None:
        IndependentLaw.model_construct(laws=self.laws, type="independent").check_names(states)
        check_shape(self.correlation, len(states), len(states), "initial", "correlation")


Point = Annotated[
    Annotated[Quantity, tag("entry")]
    | Annotated[QuantityRow, tag("list")]
    | Annotated[dict[Name, Quantity], FIRST_ERROR, Field(max_length=1000), tag("names")],
    choose(
        lambda value: "names" if isinstance(value, dict) else "list" if isinstance(value, list | tuple) else "entry",
        "a number for each state, as a list or by name",
    ),
]


class StationaryLaw(Input):
    """The model's own long-run law, with `t` and the inputs held at their values at `start_time`."""

    type: Literal["stationary"]
    near: Point | None = Field(
        None,
        description="A point from which to look for it: a list, by name, or one number for all. It fixes any total "
        "that the model conserves.",
    )
    add: Added = Field(None, description="A number or a law for each state that has no long-run law, as a counter.")

    def point(self, states: list[str]) -> dict[str, float]:
        """`near` by name, for the states that are not under `add`."""
        own = [state for state in states if state not in (self.add or {})]
        if isinstance(near := self.near, list):
            near = dict(zip(states if len(near) == len(states) else own, near, strict=True))
        return {} if near is None else {state: near[state] if isinstance(near, dict) else near for state in own}

    def check_names(self, states: list[str]) -> None:
        _check_added(self.add or {}, [], states)
        if not (own := [state for state in states if state not in (self.add or {})]):
            raise invalid("Leaves no state to have a stationary law. Use the type `independent`.", "initial", "add")
        if isinstance(self.near, list) and len(self.near) != len(own):
            check_length(self.near, len(states), "state", "initial", "near")
        if isinstance(self.near, dict):
            for name in sorted(self.near.keys() - set(states)):
                raise invalid(f"'{name}' is not a state.{suggest(name, states)}", "initial", "near", name)
            if missing := [state for state in own if state not in self.near]:
                raise invalid(f"Needs a number for {shorten(', '.join(missing), 200)}.", "initial", "near")


def check_states(
    law: GaussianLaw | GaussianMixtureLaw | ParticleLaw | IndependentLaw | MarginalsLaw | StationaryLaw,
    states: list[str],
) -> None:
    if isinstance(law, IndependentLaw | MarginalsLaw | StationaryLaw):
        law.check_names(states)
        return
    own = states if isinstance(law, GaussianLaw) else columns_of(law, states)
    law.check_dimension(len(own))
    if error := getattr(law, "error", None):
        check_shape(error.mean_covariance, len(own), len(own), "initial", "error", "mean_covariance")


def columns_of(law: GaussianMixtureLaw | ParticleLaw, states: list[str]) -> list[str]:
    """The name of each of its states. They go by position where the names say nothing against that."""
    width = len((law.points if isinstance(law, ParticleLaw) else law.means)[0])
    own = law.states or []
    is_renamed = len(own) == len(states) and all(
        a == b or not (a in states or b in own) for a, b in zip(own, states, strict=True)
    )
    if len(own) != width or (is_renamed and not law.add):
        own = [state for state in states if state not in (law.add or {})]
    if len(set(own)) < len(own):
        raise invalid("A state is named twice.", "initial", "states")
    check_cover(own, law.add or {}, states)
    return own


def check_cover(own: list[str], added: Collection[str], states: list[str]) -> None:
    _check_added(added, own, states)
    if missing := [state for state in states if state not in own and state not in added]:
        lacks, has = (shorten(", ".join(names), 200) for names in (missing, own))
        raise invalid(f"Needs a number or a law for {lacks}, since the law's states are {has}.", "initial", "add")


def _check_added(added: Collection[str], own: list[str], states: list[str]) -> None:
    for name in added:
        if name not in states:
            raise invalid(f"'{name}' is not a state.{suggest(name, states)}", "initial", "add", name)
        if name in own:
            raise invalid(f"The law has '{name}' already. To change it, use an event.", "initial", "add", name)


class JobLaw(Input):
    """The law that an earlier job reaches. The service copies it once that job has succeeded."""

    type: Literal["job"]
    id: str = Field(max_length=128, description="A job, which need not have ended. Its states go by name.")
    time: OutputTime | None = Field(
        None, description="One of that job's output times, by default its last. It is also the start time."
    )
    add: Added = None


InitialLaw = Annotated[
    Annotated[GaussianLaw, tag("gaussian")]
    | Annotated[GaussianMixtureLaw, tag("gaussian_mixture")]
    | Annotated[ParticleLaw, tag("particles")]
    | Annotated[IndependentLaw, tag("independent")]
    | Annotated[MarginalsLaw, tag("marginals")]
    | Annotated[StationaryLaw, tag("stationary")]
    | Annotated[JobLaw, tag("job")],
    *by_type(
        "gaussian", "gaussian_mixture", "particles", "independent", "marginals", "stationary", "job", default="gaussian"
    ),
]

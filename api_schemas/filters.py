"""The ways of conditioning a law on observations, with their options."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field

from api_schemas.base import Input, Number, by_type, choose, named, tag

PlainName = Literal["auto", "kalman", "grid", "unscented", "particle"]
FilterName = Literal["auto", "kalman", "grid", "unscented", "ensemble_kalman", "particle"]


class PlainFilter(Input):
    """A filter that has no options."""

    type: PlainName


class EnsembleKalmanFilter(Input):
    """Paths of equal weight, which a Kalman gain moves."""

    type: Literal["ensemble_kalman"]
    inflation: Annotated[Number, Field(ge=1, le=10)] = Field(
        1.0, description="Multiplies each path's distance from the mean before each observation."
    )


def _branch(value: Any) -> str | None:
    name = value.get("type") if isinstance(value, dict) else getattr(value, "type", None)
    return "ensemble_kalman" if name == "ensemble_kalman" else "plain" if name in get_args(PlainName) else None


FilterObject = Annotated[
    Annotated[PlainFilter, tag("plain")] | Annotated[EnsembleKalmanFilter, tag("ensemble_kalman")],
    choose(_branch, "the name of a filter, or an object with its `type`"),
    by_type(*get_args(FilterName))[1],
]
Filter = Annotated[
    FilterObject, BeforeValidator(named(*get_args(FilterName)), json_schema_input_type=FilterName | FilterObject)
]

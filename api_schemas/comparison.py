"""A comparison of a job's law with another job's, or with points."""

from typing import TYPE_CHECKING, Annotated, Any, Self, cast

from pydantic import BeforeValidator, Field, create_model, model_validator

from api_schemas.base import Input, Name, Names, Output, invalid, listed
from api_schemas.dates import OutputTime
from api_schemas.result import Notice
from api_schemas.studies import RowOrRows

MOST_POINTS = 100_000
COVERED = (0.5, 0.9, 0.99)
"""The masses of the central regions whose share of the observations is counted."""


class Other(Input):
    """What to compare with: one of `job` and `points`."""

    job: str | None = Field(None, min_length=1, max_length=200, description="The id of a job that has succeeded.")
    points: RowOrRows | None = Field(None, description=f"n×d independent observations, up to {MOST_POINTS:,}.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.job is None) == (self.points is None):
            raise invalid("Needs one of `job` and `points`.")
        return self


_KEYWORDS: dict[str, Any] = {"with": (Other, ...)}
"""Python keeps that word for itself."""
if TYPE_CHECKING:
    _Paired = Input
else:
    _Paired = create_model("Paired", __base__=Input, **_KEYWORDS)


class CompareQuery(_Paired):
    """What to compare a job's law with, and where."""

    time: OutputTime | None = Field(None, description="An output time or date of both; by default this job's last.")
    states: Annotated[Names, BeforeValidator(listed, json_schema_input_type=Names | Name)] | None = Field(
        None, description="Compares only these, which are then the columns of `points`."
    )

    @property
    def other(self) -> Other:
        return cast(Other, vars(self)["with"])


def _if_any(description: str) -> Any:
    return Field(None, exclude_if=lambda value: value is None, description=description)


class Comparison(Output):
    """How far two laws are apart, and whether that is more than chance."""

    time: float
    states: list[str]
    sizes: list[int] = Field(description="The points of each side on which the next three rest.")
    wasserstein: float = Field(description="W₂, in the states' own units.")
    wasserstein_floor: float = Field(description="What two such clouds of one law would show.")
    p_value: float = Field(description="For the laws being the same. It is at least 0.001.")
    crps: list[float] | None = _if_any("Against points: the mean for each state. Lower is better.")
    log_score: float | None = _if_any("Against points: their mean log density, floored at −1e300. Higher is better.")
    coverage: list[float] | None = _if_any("Against points: their share in the smallest 50, 90 and 99% regions.")
    kl: float | None = _if_any("Against a job: the divergence KL(this ‖ other) of the densities, at most 1e300.")
    kl_stderr: float | None = _if_any("Of that mean, without the densities' own errors.")
    warnings: list[Notice] = Field(description="Those of either job.")

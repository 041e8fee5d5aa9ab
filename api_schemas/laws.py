"""Laws of one number."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from api_schemas.base import FIRST_ERROR, Input, by_type, check_length, invalid, tag
from api_schemas.quantities import NonNegativeQuantity, PositiveQuantity, Quantity, QuantityRow

MOST_VALUES = 100_000


def check_weights(weights: list[float], count: int, what: str) -> None:
    check_length(weights, count, what, "weights")
    if not any(weights):
        raise invalid("At least one weight must be above zero.", "weights")


def _check_order(lower: float | None, upper: float | None) -> None:
    if isinstance(lower, float) and isinstance(upper, float) and not lower < upper:
        raise invalid(f"Must be above `lower`, which is {lower!r}.", "upper")


class Normal(Input):
    """A normal law, which may be cut off at either end."""

    type: Literal["normal"]
    mean: Quantity = Field(description="Before any cut.")
    std: PositiveQuantity = Field(description="The standard deviation before any cut.")
    lower: Quantity | None = None
    upper: Quantity | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_order(self.lower, self.upper)
        return self


class Uniform(Input):
    """Even between two numbers."""

    type: Literal["uniform"]
    lower: Quantity
    upper: Quantity

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_order(self.lower, self.upper)
        return self


class Lognormal(Input):
    """A number whose logarithm is normal."""

    type: Literal["lognormal"]
    mu: Quantity = Field(description="The mean of the logarithm.")
    sigma: PositiveQuantity = Field(description="The standard deviation of the logarithm.")


class Gamma(Input):
    """A gamma law, whose mean is shape × scale."""

    type: Literal["gamma"]
    shape: PositiveQuantity
    scale: PositiveQuantity


class Exponential(Input):
    """An exponential law."""

    type: Literal["exponential"]
    scale: PositiveQuantity = Field(description="The mean.")


class Beta(Input):
    """A beta law on [0, 1], whose mean is a / (a + b)."""

    type: Literal["beta"]
    a: PositiveQuantity
    b: PositiveQuantity


class StudentT(Input):
    """Student's t law, scaled and moved."""

    type: Literal["student_t"]
    df: PositiveQuantity = Field(description="The degrees of freedom.")
    mean: Quantity = Field(description="The centre.")
    scale: PositiveQuantity


class VonMises(Input):
    """An angle in radians, within π of its mean."""

    type: Literal["von_mises"]
    mean: Quantity
    concentration: NonNegativeQuantity


class Weibull(Input):
    """A Weibull law, as of a lifetime or a wind speed. It passes x with the chance exp(−(x / scale)^shape)."""

    type: Literal["weibull"]
    shape: PositiveQuantity
    scale: PositiveQuantity


class Pareto(Input):
    """A Pareto law, as of a large loss. It passes x with the chance (scale / x)^shape."""

    type: Literal["pareto"]
    shape: PositiveQuantity
    scale: PositiveQuantity = Field(description="The least value.")


class Empirical(Input):
    """One of some given values, and nothing between them."""

    type: Literal["empirical"]
    values: QuantityRow = Field(max_length=MOST_VALUES)
    weights: Annotated[list[NonNegativeQuantity], FIRST_ERROR] | None = Field(
        None, max_length=MOST_VALUES, description="On any scale; equal by default."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weights is not None:
            check_weights(self.weights, len(self.values), "value")
        return self


ScalarLaw = Annotated[
    Annotated[Normal, tag("normal")]
    | Annotated[Uniform, tag("uniform")]
    | Annotated[Lognormal, tag("lognormal")]
    | Annotated[Gamma, tag("gamma")]
    | Annotated[Exponential, tag("exponential")]
    | Annotated[Beta, tag("beta")]
    | Annotated[StudentT, tag("student_t")]
    | Annotated[VonMises, tag("von_mises")]
    | Annotated[Weibull, tag("weibull")]
    | Annotated[Pareto, tag("pareto")]
    | Annotated[Empirical, tag("empirical")],
    *by_type(
        *("normal", "uniform", "lognormal", "gamma", "exponential", "beta", "student_t", "von_mises"),
        *("weibull", "pareto", "empirical"),
    ),
]

"""Laws of a measured value. Each field is an expression, which may use the states."""

from typing import Annotated, Literal

from pydantic import Field

from api_schemas.base import Expression, Input, by_type, tag


class NormalReading(Input):
    """A normal law, which may be cut off at either end."""

    type: Literal["normal"]
    mean: Expression = Field(description="Before any cut.")
    std: Expression = Field(description="The standard deviation before any cut.")
    lower: Expression | None = None
    upper: Expression | None = None


class StudentTReading(Input):
    """Student's t law, whose heavy tails let a filter pass over wild values."""

    type: Literal["student_t"]
    df: Expression = Field(description="The degrees of freedom.")
    mean: Expression = Field(description="The centre.")
    scale: Expression


class LognormalReading(Input):
    """A value whose logarithm is normal."""

    type: Literal["lognormal"]
    mu: Expression = Field(description="The mean of the logarithm.")
    sigma: Expression = Field(description="The standard deviation of the logarithm.")


class GammaReading(Input):
    """A gamma law, whose mean is shape × scale."""

    type: Literal["gamma"]
    shape: Expression
    scale: Expression


class ExponentialReading(Input):
    """An exponential law."""

    type: Literal["exponential"]
    scale: Expression = Field(description="The mean.")


class BetaReading(Input):
    """A share between 0 and 1, whose mean is a / (a + b)."""

    type: Literal["beta"]
    a: Expression
    b: Expression


class VonMisesReading(Input):
    """An angle in radians, on any turn."""

    type: Literal["von_mises"]
    mean: Expression
    concentration: Expression


class PoissonReading(Input):
    """A count."""

    type: Literal["poisson"]
    mean: Expression = Field(description="It may be 0.")


class NegativeBinomialReading(Input):
    """A count whose variance is mean + mean² / size."""

    type: Literal["negative_binomial"]
    mean: Expression = Field(description="It may be 0.")
    size: Expression


class BinomialReading(Input):
    """The number of successes."""

    type: Literal["binomial"]
    trials: Expression = Field(description="It is rounded to a whole number.")
    probability: Expression


ReadingLaw = Annotated[
    Annotated[NormalReading, tag("normal")]
    | Annotated[StudentTReading, tag("student_t")]
    | Annotated[LognormalReading, tag("lognormal")]
    | Annotated[GammaReading, tag("gamma")]
    | Annotated[ExponentialReading, tag("exponential")]
    | Annotated[BetaReading, tag("beta")]
    | Annotated[VonMisesReading, tag("von_mises")]
    | Annotated[PoissonReading, tag("poisson")]
    | Annotated[NegativeBinomialReading, tag("negative_binomial")]
    | Annotated[BinomialReading, tag("binomial")],
    *by_type(
        *("normal", "student_t", "lognormal", "gamma", "exponential", "beta", "von_mises"),
        *("poisson", "negative_binomial", "binomial"),
    ),
]

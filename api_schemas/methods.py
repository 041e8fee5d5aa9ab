"""The ways of getting a density, with their options."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from api_schemas.base import Count, Input, Name, Names, Positive, by_type, listed, named, tag

USUAL_TOLERANCE = 0.05
"""A fit to the default ensemble meets it in a few curved directions, so those jobs need nothing costlier."""


class MixtureMethod(Input):
    """A Gaussian mixture built from the equation's own transition kernel, or what does better than that."""

    type: Literal["mixture"]
    tolerance: Positive | None = Field(
        None,
        description=f"The `density_error` that is good enough; {USUAL_TOLERANCE} by default. Above it, costlier means "
        "are tried. If it is given and still missed, the result warns.",
    )
    max_components: Count | None = Field(None, le=1_000_000, description="The most Gaussians in `as_initial()`.")
    states: Annotated[Names, BeforeValidator(listed, json_schema_input_type=Names | Name)] | None = Field(
        None, description="The density is that of these states alone, with the others integrated out."
    )


class SamplesMethod(Input):
    """Paths and their statistics, with no density."""

    type: Literal["samples"]


class GridMethod(Input):
    """The chances that one state reaches thresholds, from its Fokker-Planck equation. There is no density."""

    type: Literal["grid"]
    tolerance: Positive = Field(1e-3, le=0.1, description="The largest error of a chance, at any time.")


class StepwiseMethod(Input):
    """The recursion of Caluya and Halder, with one proximal update after each step."""

    type: Literal["stepwise"]
    epsilon: Positive | None = Field(
        None,
        description="Entropic regularisation, in the recursion's coordinates; by default from the spread.",
    )
    tolerance: Positive = Field(1e-3, description="An update stops when no log scaling moves by more.")
    max_iterations: Count = Field(100, le=100_000, description="The most sweeps in one update.")
    length_scale: Positive = Field(1.0, description="The unit of position, for `langevin` models.")
    time_scale: Positive = Field(1.0, description="The unit of time, for `langevin` models.")


_NAMES = ("mixture", "stepwise", "samples", "grid")


MethodObject = Annotated[
    Annotated[MixtureMethod, tag("mixture")]
    | Annotated[StepwiseMethod, tag("stepwise")]
    | Annotated[SamplesMethod, tag("samples")]
    | Annotated[GridMethod, tag("grid")],
    *by_type(*_NAMES),
]
Method = Annotated[
    MethodObject,
    BeforeValidator(
        named(*_NAMES), json_schema_input_type=Literal["mixture", "stepwise", "samples", "grid"] | MethodObject
    ),
]

"""Questions about a finished job, and the service's other small answers."""

from typing import Literal

from pydantic import Field

from api_schemas.base import Input, Matrix, Output
from api_schemas.dates import OutputTime

ResultFormat = Literal["json", "npz", "csv"]
PlotKind = Literal[
    "cloud",
    "marginals",
    "moments",
    "timings",
    "events",
    "density",
    "residuals",
    "fit",
    "regions",
    "recorded",
    "entropy",
    "free_energy",
    "examples",
]
PlotFormat = Literal["png", "svg", "pdf"]


class DensityQuery(Input):
    """Where to evaluate a job's density."""

    points: Matrix = Field(description="n×d: one row for each point, with one entry for each state.")
    time: OutputTime | None = Field(None, description="One of the job's output times or dates; by default its last.")


class DensityBody(Output):
    """The joint density at the points that were asked for."""

    time: float
    log_density: list[float] = Field(description="n. Log of the normalised density, floored at −1e300.")


class MarginalBody(Output):
    """The law of one state at one time."""

    state: str
    time: float
    grid: list[float] = Field(description="Increasing, and denser where the mass is.")
    pdf: list[float] = Field(description="The density on the grid.")
    cdf: list[float] = Field(description="The distribution function on the grid.")


class ExampleList(Output):
    """The ready requests."""

    examples: list[str] = Field(description="Names for `/v1/examples/{name}`.", examples=[["double_well"]])
    descriptions: dict[str, str] = Field({}, description="A line on each, by name.")


class Health(Output):
    """The API process answers."""

    status: Literal["ok"]
    version: str


class Readiness(Output):
    """Redis answers and a worker is alive."""

    status: Literal["ready"]
    workers: int = Field(description="Worker processes that have reported lately.")

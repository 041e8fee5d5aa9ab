"""A result as JSON, for T output times, N particles and d states."""

from typing import Any

from pydantic import Field

from api_schemas.base import Output


class Notice(Output):
    """A warning: a reason to doubt a result, and what to change."""

    code: str = Field(description="Stable across releases. Tolerate codes that you do not know.")
    message: str


class Settings(Output):
    """Every default as it was resolved."""

    method: dict[str, Any] = Field(description="The method's `type` and its options.")
    integrator: str
    step: float = Field(description="The largest time step.")
    seed: int
    particles: int
    ensemble: int
    start_time: float


class Timings(Output):
    """Wall-clock seconds."""

    setup: float = Field(description="Reading the model and choosing the step.")
    paths: float = Field(description="Moving the ensemble and taking its statistics.")
    proximal: float = Field(description="Finding the density.")
    total: float


class EstimateBody(Output):
    """The average of an expression at each output time."""

    value: list[float]
    stderr: list[float]


class CurveBody(Output):
    """The chance that an event has happened, at up to 200 instants."""

    times: list[float]
    probability: list[float]


class EventBody(Output):
    """What became of one event."""

    probability: list[float] = Field(description="T. That it has happened by each time.")
    probability_stderr: list[float]
    count: list[float] = Field(description="T. The mean number of firings.")
    count_stderr: list[float]
    first_time: list[float | None] = Field(description="N. For each returned path; null if never.")
    curve: CurveBody


class HistoryBody(Output):
    """Moments at up to 200 instants, for plots."""

    times: list[float]
    mean: list[list[float]]
    covariance: list[list[list[float]]]


class ObservationsBody(Output):
    """What came of each of K observations of m quantities."""

    times: list[float]
    log_likelihood: list[float] = Field(description="K. Of each, given those before it; 0 for a missing one.")
    effective_ensemble: list[float] = Field(description="K. How many equal paths the law is worth after each.")
    predicted: list[list[float]] | None = Field(None, description="K×m. The mean of each, given those before it.")
    predicted_covariance: list[list[list[float]]] | None = Field(None, description="K×m×m, with its own error.")


class ResultBody(Output):
    """The law at each of T output times, as N weighted points in d states and as statistics."""

    states: list[str] = Field(description="d names.")
    times: list[float] = Field(description="T output times.")
    points: list[list[list[float]]] = Field(
        description="T×N×d. Row i is the same path at every time, unless there are observations."
    )
    weights: list[list[float]] = Field(description="T×N probability masses, which sum to 1 at each time.")
    log_density: list[list[float | None] | None] = Field(
        description="T×N. Log of the density at each point; null at a time with no density, and at a stopped point."
    )
    density_error: list[float | None] = Field(
        description="T. Estimated mean absolute error of `log_density`; null where there is no estimate."
    )
    mean: list[list[float]] = Field(description="T×d.")
    mean_stderr: list[list[float]] = Field(description="T×d. Simulation noise, without the step's bias.")
    covariance: list[list[list[float]]] = Field(description="T×d×d.")
    quantile_levels: list[float] | None = Field(None, description="The levels, if asked for.")
    quantiles: list[list[list[float]]] | None = Field(None, description="T×levels×d, if asked for.")
    quantile_stderr: list[list[list[float]]] | None = Field(None, description="T×levels×d, if asked for.")
    expectations: dict[str, EstimateBody] | None = Field(None, description="By name, if asked for.")
    events: dict[str, EventBody] | None = Field(None, description="By name, if the model has any.")
    survival: list[float] | None = Field(None, description="T. The mass that has not stopped, if there are events.")
    stopped: list[list[bool]] | None = Field(None, description="T×N. Which paths have stopped, if there are events.")
    log_likelihood: float | None = Field(None, description="Of all the observations, if there are any.")
    log_likelihood_stderr: float | None = None
    observations: ObservationsBody | None = None
    history: HistoryBody
    settings: Settings
    timings: Timings
    diagnostics: dict[str, Any] = Field(description="Steps, iterations, residuals and what the method chose.")
    warnings: list[Notice]

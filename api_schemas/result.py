"""The fields of a result, for T output times, N particles, d states and L quantile levels."""

from dataclasses import dataclass
from operator import not_
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray
from pydantic import Field

from api_schemas.base import Output
from api_schemas.records import Record, body_of, declare

Array = NDArray[Any]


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
    time_unit: str | None = Field(None, exclude_if=not_, description="If the request had one.")
    time_origin: str | None = Field(None, exclude_if=not_, description="The date at which `t` is 0, if there is one.")
    smooth: bool = Field(False, exclude_if=not_, description="Whether each law is given all the observations.")


class Timings(Output):
    """Wall-clock seconds."""

    setup: float = Field(description="Reading the model and choosing the step.")
    paths: float = Field(description="Moving the ensemble and taking its statistics.")
    proximal: float = Field(description="Finding the density.")
    total: float


@dataclass(eq=False)
class Estimate(Record):
    """The law of an expression at each output time."""

    body_name = "EstimateBody"

    value: Array = declare(axes="time", column="expectation")
    stderr: Array = declare(axes="time", column="expectation_stderr")
    std: Array | None = declare("Its spread between the paths.", "time", column="expectation_std", optional=True)
    quantiles: Array | None = declare("If asked for.", "time level", column="expectation_quantile", optional=True)
    quantile_stderr: Array | None = declare(axes="time level", column="expectation_quantile_stderr", optional=True)
    mean_below: Array | None = declare(
        "Its mean over the share of the paths that is below each quantile, as for expected shortfall.",
        "time level",
        column="expectation_mean_below",
        optional=True,
    )
    mean_above: Array | None = declare(
        "The same over the rest.", "time level", column="expectation_mean_above", optional=True
    )


@dataclass(eq=False)
class Recorded(Record):
    """The law of an expression at an event's first firing, over the paths on which it fired. Null if on none."""

    body_name = "RecordedBody"

    value: float = declare(axes="", nulls=1, column="recorded")
    stderr: float = declare(axes="", nulls=1, column="recorded_stderr")
    std: float = declare("Its spread between the paths.", "", nulls=1, column="recorded_std")
    points: Array = declare("On each returned path; null if the event never fired.", "particle", nulls=1)
    quantiles: Array | None = declare("If asked for.", "level", nulls=1, column="recorded_quantile", optional=True)
    quantile_stderr: Array | None = declare(axes="level", nulls=1, column="recorded_quantile_stderr", optional=True)
    mean_below: Array | None = declare(axes="level", nulls=1, column="recorded_mean_below", optional=True)
    mean_above: Array | None = declare(axes="level", nulls=1, column="recorded_mean_above", optional=True)


@dataclass(eq=False)
class RegionRecord(Record):
    """The parts of a plane that hold given shares of the paths, at each time or at an event. Null with no paths."""

    body_name = "RegionBody"

    of: Array = declare("The two expressions.", "coordinate", kind=str)
    levels: Array = declare("The shares.", "share")
    center: Array = declare("Of the ellipses: the mean.", "time coordinate", nulls=1)
    axes: Array = declare("The half lengths of each ellipse, the longer first.", "time share axis", nulls=1)
    angle: Array = declare("Of the longer axis, from the first expression towards the second.", "time", nulls=1)
    outlines: Array = declare(
        "Of the smallest regions: closed rings, each followed by a pair of nulls.",
        "time share vertex coordinate",
        nulls=1,
    )
    area: Array = declare("Of the smallest regions.", "time share", nulls=1)
    event: str | None = declare("At whose first firing it is read. There is then one time.", kind=str, optional=True)


@dataclass(eq=False)
class Curve(Record):
    """The chance that an event has happened, at up to 200 instants."""

    body_name = "CurveBody"

    times: Array = declare(axes="instant")
    probability: Array = declare(axes="instant")


@dataclass(eq=False)
class Examples(Record):
    """Up to 20 paths on which a rare event happened. Each is held at the point where it did."""

    body_name = "ExamplesBody"

    times: Array = declare(axes="instant")
    points: Array = declare("By time, path and state.", "instant example state")
    first_time: Array = declare("When it happened on each.", "example")


@dataclass(eq=False)
class Slope(Record):
    """Of an expectation, or of an event's chance."""

    body_name = "SlopeBody"

    value: Array = declare(axes="time", column="slope")
    stderr: Array = declare(axes="time", column="slope_stderr")


@dataclass(eq=False)
class Sensitivity(Record):
    """The slopes of a result by one parameter."""

    body_name = "SensitivityBody"

    mean: Array = declare(axes="time state", column="slope")
    mean_stderr: Array = declare(
        "Simulation noise, and the bias of the difference.", "time state", column="slope_stderr"
    )
    expectations: dict[str, Slope] = declare("By name.", kind=Slope, by_name="expectation")
    events: dict[str, Slope] = declare("By name.", kind=Slope, by_name="event")


@dataclass(eq=False)
class EventRecord(Record):
    """What became of one event."""

    body_name = "EventBody"

    probability: Array = declare("That it has happened by each time.", "time")
    probability_stderr: Array = declare(axes="time")
    count: Array = declare("The mean number of firings.", "time")
    count_stderr: Array = declare(axes="time")
    first_time: Array = declare("For each returned path; null if never.", "particle", nulls=1)
    curve: Curve = declare(kind=Curve)
    due: Array = declare("Whether it has acted at each time, and must not fire again in a later job.", in_json=False)
    stops: bool = declare(kind=bool, in_json=False)
    recorded: dict[str, Recorded] = declare("By name, if it has a `record`.", kind=Recorded, by_name="record")
    examples: Examples | None = declare("If `precision` found it to be rare.", kind=Examples, optional=True)


@dataclass(eq=False)
class History(Record):
    """Moments at up to 200 instants, for plots."""

    body_name = "HistoryBody"

    times: Array = declare(axes="instant")
    mean: Array = declare(axes="instant state")
    covariance: Array = declare(axes="instant state other_state")


@dataclass(eq=False)
class ObservationRecord(Record):
    """What came of one sensor's K readings of m quantities."""

    body_name = "ObservationsBody"

    times: Array = declare(axes="observation_time", labels_axis=True)
    log_likelihood: Array = declare("Of each, given those before it; 0 for a missing one.", "observation_time")
    effective_ensemble: Array = declare("How many equal paths the law is worth after each.", "observation_time")
    values: Array = declare("As they were given.", "observation_time quantity", column="value", in_json=False)
    labels: Array = declare("The name or text of each quantity.", "quantity", kind=str, labels_axis=True)
    predicted: Array | None = declare(
        "The mean of each, given those before it; null if its law has none.",
        "observation_time quantity",
        nulls=1,
        optional=True,
    )
    predicted_covariance: Array | None = declare(
        "With its own error; null if its law has none.",
        "observation_time quantity other_quantity",
        nulls=1,
        optional=True,
    )
    predicted_quantiles: Array | None = declare(
        "If `quantiles` are asked for.",
        "observation_time level quantity",
        nulls=1,
        column="predicted_quantile",
        optional=True,
    )
    residuals: Array | None = declare(
        "The normal score of each value under its own prediction; null for a gap, and where rejected.",
        "observation_time quantity",
        nulls=1,
        column="residual",
        optional=True,
    )
    rejected: Array | None = declare("The times that the `gate` turned into gaps.", "rejection", optional=True)
    name: str | None = declare("If the sensor has one.", kind=str, optional=True)
    centres: Array | None = declare(
        "For each quantity, the text of its `function` or of its law's `mean`, or else nothing.",
        kind=str,
        optional=True,
        in_json=False,
    )


@dataclass(eq=False)
class ResetPoints(Record):
    """The returned points after the sensors' `then`, at the R output times where one acts. A later job starts there."""

    times: Array = declare()
    points: Array = declare("R×N×d")


@dataclass(eq=False)
class LawErrors(Record):
    """How well a filter knows its law at each output time, for a job that starts from it. Zeros mean exactly."""

    mean_covariance: Array = declare("Of the error in the mean.", "time state other_state")
    shape_variance: Array = declare("Of the error in a standardised moment of higher order.", "time")


@dataclass(eq=False)
class FitRecord(Record):
    """The estimates of p parameters. A figure that means nothing is null."""

    body_name = "FitBody"

    names: list[str] = declare("The order of the rows.", "parameter", kind=str, labels_axis=True)
    method: str = declare(kind=str)
    estimate: dict[str, float] = declare("The maximum of the likelihood, or the posterior's mean.", "", keyed=True)
    stderr: dict[str, float] = declare(
        "From the observed information, or the posterior's standard deviation.", "", nulls=1, keyed=True
    )
    interval: dict[str, Array] = declare(
        "The ends of a 95% interval. Null is an end that the data leave open.", "end", nulls=1, keyed=True
    )
    simulation_error: dict[str, float] = declare(
        "How far the estimate would move with another seed.", "", nulls=1, keyed=True
    )
    covariance: Array = declare(axes="parameter other_parameter", nulls=1)
    log_likelihood: float = declare("At the estimate, of all the series.", "", nulls=1)
    aic: float = declare("Akaike's criterion.", "", nulls=1)
    evaluations: int = declare("Of the likelihood.", "", kind=int)
    converged: bool = declare(axes="", kind=bool)
    log_evidence: float | None = declare("Under `posterior`.", "", optional=True)
    draws: Array | None = declare("From the posterior, of equal weight.", "draw parameter", optional=True)
    profiles: Array | None = declare(
        "p×2×n: values of each parameter, and the log of its profile likelihood there.", optional=True, in_json=False
    )


@dataclass(eq=False, repr=False)
class ResultRecord(Record):
    """The law at each of T output times, as N weighted points in d states and as statistics."""

    body_name = "ResultBody"

    states: list[str] = declare("The names.", "state", kind=str, labels_axis=True)
    times: Array = declare("The output times.", "time", labels_axis=True)
    points: Array = declare(
        "Row i is the same path at every time, unless there are observations and no `smooth`, or the `grid` method "
        "simulated none.",
        "time particle state",
    )
    weights: Array = declare("Probability masses, which sum to 1 at each time.", "time particle")
    log_density: Array = declare(
        "Log of the density at each point; null at a time with no density, and at a stopped point.",
        "time particle",
        nulls=2,
    )
    density_error: Array = declare(
        "Estimated mean absolute error of `log_density`; null where there is no estimate.", "time", nulls=1
    )
    mean: Array = declare(axes="time state")
    mean_stderr: Array = declare("Simulation noise, without the step's bias.", "time state")
    covariance: Array = declare(axes="time state other_state")
    history: History = declare(kind=History)
    settings: Settings = declare(kind=Settings)
    timings: Timings = declare(kind=Timings)
    diagnostics: dict[str, Any] = declare(
        "Steps, iterations, residuals and what the method chose.", kind=dict[str, Any]
    )
    warnings: list[Notice] = declare(kind=list[Notice])
    mixtures: list[Any]  # type: ignore[misc]
    """The density as a Gaussian mixture at each time, where there is one. NPZ stores it in its own way."""
    marginal_knots: Array = declare("T×d×K quantiles of the whole ensemble, for marginals.", in_json=False)
    dates: list[str] | None = declare(
        "The output times in ISO 8601, if there is a `time_origin`. They have its offset from UTC.",
        "time",
        kind=str,
        optional=True,
    )
    quantile_levels: Array | None = declare("If asked for.", "level", labels_axis=True, optional=True)
    quantiles: Array | None = declare("If asked for.", "time level state", column="quantile", optional=True)
    quantile_stderr: Array | None = declare("If asked for.", "time level state", optional=True)
    expectations: dict[str, Estimate] = declare("By name, if asked for.", kind=Estimate, by_name="expectation")
    events: dict[str, EventRecord] = declare("By name, if the model has any.", kind=EventRecord, by_name="event")
    regions: dict[str, RegionRecord] = declare("By name, if asked for.", kind=RegionRecord, by_name="region")
    entropy: Array | None = declare("If asked for; null at a time with no density.", "time", nulls=1, optional=True)
    entropy_stderr: Array | None = declare("It counts the density's error.", "time", nulls=1, optional=True)
    free_energy: Array | None = declare(
        "With `entropy`, for a `gradient` or `langevin` model: the energy less the entropy over β.",
        "time",
        nulls=1,
        optional=True,
    )
    free_energy_stderr: Array | None = declare(axes="time", nulls=1, optional=True)
    sensitivities: dict[str, Sensitivity] = declare("By parameter, if asked for.", kind=Sensitivity, by_name="by")
    survival: Array | None = declare("The mass that has not stopped, if there are events.", "time", optional=True)
    stopped: Array | None = declare(
        "Which paths have stopped, if there are events.", "time particle", kind=bool, optional=True
    )
    log_likelihood: float | None = declare("Of all the observations, if there are any.", "", optional=True)
    log_likelihood_stderr: float | None = declare(axes="", optional=True)
    observations: ObservationRecord | None = declare("For one sensor.", kind=ObservationRecord, optional=True)
    sensors: list[ObservationRecord] | None = declare(
        "For a list of sensors, in its order.", kind=ObservationRecord, listed=True, optional=True
    )
    fit: FitRecord | None = declare("If asked for.", kind=FitRecord, optional=True)
    after_then: ResetPoints | None = declare(kind=ResetPoints, optional=True, in_json=False)
    law_errors: LawErrors | None = declare(kind=LawErrors, optional=True, in_json=False)


EstimateBody = body_of(Estimate)
CurveBody = body_of(Curve)
EventBody = body_of(EventRecord)
HistoryBody = body_of(History)
ObservationsBody = body_of(ObservationRecord)
FitBody = body_of(FitRecord)
if TYPE_CHECKING:
    ResultBody = Output
else:
    ResultBody = body_of(ResultRecord)

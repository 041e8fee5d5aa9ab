"""The one request that serves HTTP, the command line and `proxflow.propagate`."""

import secrets
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo, field_validator, model_validator

from api_schemas.base import (
    CHOICE,
    EVERY_ERROR,
    FIRST_ERROR,
    Count,
    Expression,
    Input,
    Label,
    Name,
    Names,
    Positive,
    Time,
    Times,
    check_all,
    invalid,
    listed,
    shorten,
    suggest,
)
from api_schemas.dated import explained, with_dates_as_numbers
from api_schemas.dates import Date, TimeAxis, TimeUnit
from api_schemas.filters import Filter
from api_schemas.findings import findings_of, raise_all
from api_schemas.fit import Fit
from api_schemas.initial import InitialLaw, JobLaw, ParticleLaw, check_states, mean_by_state
from api_schemas.methods import Method, MixtureMethod
from api_schemas.models import Model
from api_schemas.observations import Observations, Sensors
from api_schemas.precision import MOST_SENSITIVITIES, MOST_TARGETS, Wanted
from api_schemas.studies import MOST_REGIONS, Level, Region

IntegratorName = Literal["euler", "tamed", "implicit", "heun", "srk", "rk4", "exponential"]
Webhook = Annotated[str, Field(min_length=1, max_length=2000)]

MOST_METADATA = 16


class Request(Input):
    """A stochastic differential equation, the law that it starts from, and the times to report."""

    elsewhere: ClassVar = (
        dict.fromkeys(("mean", "covariance"), "initial")
        | dict.fromkeys(
            (
                "states",
                "drift",
                "diffusion",
                "parameters",
                "definitions",
                "inputs",
                "correlation",
                "boundaries",
                "events",
                "tables",
                "averages",
                "extremes",
            ),
            "model",
        )
        | dict.fromkeys(("tolerance", "max_components"), "method")
        | {"inflation": "filter"}
    )

    model: Model = Field(description="The equation.")
    initial: InitialLaw = Field(description="The law at `start_time`.")
    times: Times = Field(description="Increasing output times or dates. Each is hit exactly.")
    # A factory keeps the 0 out of OpenAPI. Generated clients would send it, against a `job` law's own time.
    start_time: Time = Field(default_factory=float, description="The time or date of the initial law; 0 by default.")
    time_unit: TimeUnit | None = Field(
        None, description="What `t` counts. With it, every time may be a date. A year is 365.25 days."
    )
    time_origin: Date | None = Field(
        None, description="The date at which `t` is 0: by default an earlier result's, or else `start_time`."
    )
    method: Method = Field(
        default_factory=lambda: MixtureMethod(type="mixture"),
        description="How the density is found; `mixture` by default.",
    )
    particles: Count | None = Field(
        None, description="Points returned at each time: 1,000 by default, 400 for `stepwise`."
    )
    ensemble: Count | None = Field(
        None,
        description="Paths simulated, at least `particles`: 20,000 by default, `particles` for `stepwise`.",
    )
    step: Positive | None = Field(None, description="The largest time step; by default from a pilot run.")
    integrator: Annotated[IntegratorName, CHOICE] | None = Field(
        None, description="How paths are advanced: by default the cheapest that is accurate enough."
    )
    seed: int | None = Field(
        None, ge=0, lt=2**64, description="The same request and seed give the same numbers. Drawn if absent."
    )
    quantiles: Annotated[list[Level], FIRST_ERROR] | None = Field(
        None, max_length=1000, description="Levels at which to report each state's quantiles."
    )
    expectations: Annotated[dict[Label, Expression], EVERY_ERROR] | None = Field(
        None, max_length=1000, description="Expressions to average over the ensemble, by name."
    )
    regions: Annotated[dict[Label, Region], EVERY_ERROR] | None = Field(
        None, max_length=MOST_REGIONS, description="Regions that hold given shares of the paths, by name."
    )
    entropy: bool = Field(False, description="If true, the result has the entropy, and any free energy.")
    precision: Annotated[dict[Label, Wanted], EVERY_ERROR] | None = Field(
        None,
        max_length=MOST_TARGETS,
        description="For events and expectations by name, the standard error that is wanted. A number is relative.",
    )
    sensitivities: Annotated[Names, BeforeValidator(listed, json_schema_input_type=Names | Name)] | None = Field(
        None, max_length=MOST_SENSITIVITIES, description="Parameters by which to give the slopes of the results."
    )
    observations: Sensors | None = Field(
        None, description="A sensor, or a list. The law at each time is then conditioned on the readings up to then."
    )
    filter: Filter | None = Field(None, description="How the law is conditioned on `observations`; `auto` by default.")
    smooth: bool = Field(
        False, description="If true, the law at every time is conditioned on all the observations, later ones too."
    )
    fit: Fit | None = Field(None, description="Parameters to estimate from the observations first.")
    metadata: Annotated[dict[Label, Annotated[str, Field(max_length=256)]], EVERY_ERROR] | None = Field(
        None, max_length=MOST_METADATA, description="A few short texts of your own, by name. The job repeats them."
    )
    webhook: Webhook | None = Field(None, description="A URL to which a service posts the job once it has ended.")

    @property
    def sensors(self) -> list[Observations]:
        """`observations`, always as a list."""
        return [self.observations] if isinstance(self.observations, Observations) else self.observations or []

    @property
    def time_axis(self) -> TimeAxis | None:
        """If it has dates. Its own times have been turned into numbers."""
        return TimeAxis.of(self.time_origin, self.time_unit)

    def sensor_place(self, index: int) -> tuple[str | int, ...]:
        """Where in the request a sensor stands."""
        return ("observations", index) if isinstance(self.observations, list) else ("observations",)

    def seeded(self) -> Self:
        """This request with its seed fixed. A drawn seed is below 2^53, so that JavaScript reads it whole."""
        return self if self.seed is not None else self.model_copy(update={"seed": secrets.randbelow(2**53)})

    @field_validator("initial", mode="before")
    @classmethod
    def _read_mean(cls, law: Any, info: ValidationInfo) -> Any:
        if isinstance(law, dict) and "mean" in law and "model" in info.data:
            return law | {"mean": mean_by_state(law["mean"], info.data["model"].state_names)}
        return law

    @model_validator(mode="after")
    def _check(self) -> Self:
        checks = self._check_times, self._check_counts, self._check_initial, self._check_observations, self._check_fit
        check_all(*checks, self._check_regions, self._check_density, self._check_precision, self._check_sensitivities)
        return self

    # Defined last, so that it runs around all other validators.
    @model_validator(mode="wrap")
    @classmethod
    def _read_dates(cls, data: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(data, Mapping):
            return validate(data)
        data, axis = with_dates_as_numbers(data)
        try:
            return validate(data)
        except ValidationError as error:
            if axis:
                raise_all([explained(one, data, axis) for one in findings_of(error)])
            raise

    def _check_initial(self) -> None:
        if not isinstance(self.initial, JobLaw):
            check_states(self.initial, self.model.state_names)

    def _check_times(self) -> None:
        if not isinstance(self.initial, JobLaw):
            check_start(self.times[0], self.start_time, "times")
        if axis := self.time_axis:
            for field, time in (("start_time", self.start_time), ("times", self.times[-1])):
                try:
                    axis.date_of(time)
                except OverflowError:
                    raise invalid(f"{time!r} is outside the years 1 to 9999, as {axis}.", field) from None

    def _check_observations(self) -> None:
        if self.observations is None and not (self.fit and self.fit.series):
            if self.fit:
                raise invalid("Has nothing to fit to. Give `observations`, or `series`.", "fit")
            if self.filter is not None and self.filter.type != "auto":
                raise invalid("Has nothing to filter. Give `observations`, or leave it out.", "filter")
            return
        check_all(*(partial(self._check_sensor, index) for index in range(len(self.sensors))))
        if self.method.type == "stepwise":
            raise invalid("The paper's recursion takes no observations. Use `mixture` or `samples`.", "method")
        if self.model.averages or getattr(self.model, "interaction", None) is not None:
            crowd = "`averages`" if self.model.averages else "an `interaction`"
            raise invalid(
                f"Cannot go with {crowd}: measuring one member of a crowd does not move the crowd.", "observations"
            )
        recording = [*(one.record for one in (self.model.events or {}).values()), self.model.extremes]
        if self.smooth and (any(recording) or any(one.event for one in (self.regions or {}).values())):
            detail = "Cannot go with `extremes`, a `record` or a region at an event, since it joins pieces of paths."
            raise invalid(f"{detail} At the last time, the filter gives the same law.", "smooth")

    def _check_precision(self) -> None:
        known = [*self.model.event_names, *(self.expectations or ())]
        for name in (name for name in self.precision or () if name not in known):
            hint = suggest(name, known) or " For a state's mean, name it under `expectations`."
            raise invalid(f"'{shorten(name)}' is no event and no expectation.{hint}", "precision", name)
        if self.precision and self.fit:
            raise invalid("Cannot go with `fit`. Ask for it in a job with the estimates.", "precision")
        if self.precision and (self.model.averages or getattr(self.model, "interaction", None) is not None):
            raise invalid(
                "Cannot go with a mean field, whose paths depend on one another. Raise `ensemble`.", "precision"
            )

    def _check_sensitivities(self) -> None:
        for index, name in enumerate(names := self.sensitivities or []):
            if name not in self.model.parameters:
                hint = suggest(name, self.model.parameters) or " Declare it under `model.parameters`."
                raise invalid(f"'{name}' is not a parameter.{hint}", "sensitivities", index)
            if name in names[:index]:
                raise invalid(f"'{name}' is named twice.", "sensitivities", index)
        if names and (self.observations is not None or self.fit):
            detail = "Cannot go with `observations`. For the forecast's own slopes, start a job from the filter's law."
            raise invalid(detail, "sensitivities")

    def _check_regions(self) -> None:
        events = self.model.event_names
        for name, region in (self.regions or {}).items():
            if region.event is not None and region.event not in events:
                raise invalid(
                    f"'{region.event}' is not an event.{suggest(region.event, events)}", "regions", name, "event"
                )

    def _check_density(self) -> None:
        if self.entropy and self.method.type != "mixture":
            raise invalid("Needs a density whose error is known. Use the `mixture` method.", "entropy")
        chosen = getattr(self.method, "states", None) or []
        states = self.model.state_names
        for index, name in enumerate(chosen):
            if name not in states:
                raise invalid(f"'{name}' is not a state.{suggest(name, states)}", "method", "states", index)
            if name in chosen[:index]:
                raise invalid(f"'{name}' is named twice.", "method", "states", index)

    def _check_sensor(self, index: int) -> None:
        sensor = self.sensors[index]
        place = self.sensor_place(index)
        if not (times := sensor.times):
            if self.fit and self.fit.series:
                return
            raise invalid("Is missing, and so is `values`.", *place, "times")
        if not isinstance(self.initial, JobLaw):
            check_start(times[0], self.start_time, *place, "times")
        if times[-1] > self.times[-1]:
            detail = f"{times[-1]!r} is after the last output time, {self.times[-1]!r}. Add it to `times`."
            raise invalid(detail, *place, "times", len(times) - 1)
        if sensor.name is not None and any(other.name == sensor.name for other in self.sensors[:index]):
            raise invalid(f"'{shorten(sensor.name)}' is the name of an earlier sensor.", *place, "name")

    def _check_fit(self) -> None:
        for name, free in self.fit.parameters.items() if self.fit else ():
            if (guess := self.model.parameters.get(name)) is None:
                hint = suggest(name, self.model.parameters) or " Give it a first guess in `model.parameters`."
                raise invalid(f"'{name}' is not a parameter.{hint}", "fit", "parameters", name)
            for side, sign in (("lower", 1), ("upper", -1)):
                if (bound := getattr(free, side)) is not None and sign * (guess - bound) < 0:
                    detail = f"The first guess in `model.parameters`, {guess!r}, is beyond it."
                    raise invalid(detail, "fit", "parameters", name, side)

    def _check_counts(self) -> None:
        particles = self.particles
        if isinstance(self.initial, ParticleLaw):
            particles = len(self.initial.points)
            if self.particles not in (None, particles):
                raise invalid(f"Must be left out, or be the number of initial points, {particles}.", "particles")
        if self.ensemble is not None and particles is not None and self.ensemble < particles:
            raise invalid(f"Must be at least the number of particles, {particles}.", "ensemble")


def check_start(first: float, start_time: float, *place: str | int) -> None:
    if first < start_time:
        raise invalid(f"{first!r} is before the start time, {start_time!r}.", *place, 0)

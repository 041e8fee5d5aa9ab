"""The Kalman filter (Kalman, 1960), for each Gaussian of the start. It is exact for a linear model."""

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.densities.method import Account
from proxflow.expressions.graph import degree
from proxflow.gaussians.linear_flow import LinearFlow
from proxflow.gaussians.linear_map import LinearMap
from proxflow.gaussians.square_root import Gaussians, Image
from proxflow.laws.initial import GaussianStart
from proxflow.models.rules import Event
from proxflow.models.sensor import GaussianErrors, Sensor
from proxflow.models.system import System
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.gaussian import (
    GaussianBelief,
    GaussianFilter,
    gaussian_objection,
    is_late,
    is_plain,
    new_states,
    through,
)
from proxflow.sequential.readings import GaussianReading
from proxflow.sequential.readings.gaussian import MeasuredReading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Stop

_MOST_NARROWING = 1e11
"""Of a predicted standard deviation, over the run. Past it, rounding costs the log likelihood over 0.001."""


class KalmanFilter(GaussianFilter):
    name, source = "kalman", "linear"

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        system, analysis = scenario.system, self.propagator.analysis
        assert isinstance(scenario.start, GaussianStart)
        self._start, time = scenario.start.law, scenario.request.start_time
        self._flow = LinearFlow(analysis.system, analysis.forcing, setup.run, self._start, time)
        self._sensors = {one: LinearMap(system.states, one.symbols, _errors(one).function) for one in scenario.sensors}
        causes: list[Event | Sensor] = [event for event in system.rules.events if _is_linear(event, system)]
        causes += [sensor for sensor in scenario.sensors if sensor.resets]
        self._resets = {cause: LinearMap(system.states, *new_states(scenario, cause)) for cause in causes}
        self._widest, self._narrowing = {one: np.zeros(len(one.labels)) for one in scenario.sensors}, 1.0

    @staticmethod
    def objection(scenario: Scenario) -> str | None:
        if reason := gaussian_objection(scenario):
            return reason
        system = scenario.system
        if not system.has_linear_equation:
            return "a drift that is linear in the states, and a noise that does not depend on them"
        for sensor, errors in ((one, _errors(one)) for one in scenario.sensors):
            if errors.periods.any() or degree([*errors.function, *sensor.resets.values()], system.states) > 1:
                return "a `function` that is linear in the states, with no `periods`, and a `then` that is linear too"
            if errors.depends_on_states:
                return "an error whose size does not depend on the states"
        if not isinstance(scenario.start, GaussianStart) or len(scenario.start.law) > most_components(scenario):
            return f"a start of at most {most_components(scenario):,} Gaussians"
        bent = (one for one in system.rules.events if not _is_linear(one, system) and not is_late(one, scenario))
        return next((f"resets that are linear in the states, and that of `{one.name}` is not" for one in bent), None)

    def first_law(self) -> GaussianBelief:
        return GaussianBelief(Gaussians.of(self._start), self.scenario.request.start_time)

    def flow(self, belief: GaussianBelief, time: float) -> GaussianBelief:
        return through(belief, self._flow.transition(belief.law, belief.time, time).image(belief.law))._replace(
            time=time
        )

    def reset(self, belief: GaussianBelief, cause: Event | Sensor, known: Array) -> GaussianBelief:
        return through(belief, self._resets[cause].image(belief.law, known))

    def measure(
        self, belief: GaussianBelief, reading: MeasuredReading
    ) -> tuple[GaussianBelief, Image, GaussianReading]:
        assert isinstance(reading, GaussianReading)
        image = self._sensors[reading.sensor].image(belief.law, reading.sensor.known[reading.row])
        own = (image.slopes[0] ** 2).sum(axis=1)
        widest = np.fmax(self._widest[reading.sensor], np.sqrt(own), out=self._widest[reading.sensor])
        spreads = np.where(reading.covariance.diagonal() > 0, np.sqrt(own + reading.covariance.diagonal()), np.inf)
        self._narrowing = max(self._narrowing, np.fmax.reduce(widest / spreads, initial=0))
        return belief, image, reading

    def instants(self, stop: Stop) -> Array:
        return stop.instants

    def density_error(self, belief: GaussianBelief) -> float:
        return self._flow.error

    def can_forecast(self, belief: GaussianBelief) -> bool:
        return all(event in self._resets for event in self.scenario.system.rules.events)

    def can_lose_track(self) -> bool:
        return False

    def account(self, belief: GaussianBelief) -> Account:
        warnings = []
        if self._narrowing > _MOST_NARROWING and self.scenario.system.dimension > 1:
            message = (
                f"The prior is {self._narrowing:.0e} times as wide as the law that the observations leave, so rounding "
                "may have spoiled the result. Narrow it: a million times as wide gives the same posterior."
            )
            warnings.append(Notice(code="prior_too_wide", message=message))
        return Account(diagnostics={"filter": self.name, "steps": 0}, warnings=warnings)


def _errors(sensor: Sensor) -> GaussianErrors:
    assert isinstance(sensor.errors, GaussianErrors)
    return sensor.errors


def _is_linear(event: Event, system: System) -> bool:
    return is_plain(event) and degree(list(event.resets.values()), system.states) <= 1

"""The Kalman filter (Kalman, 1960), for each Gaussian of the start. It is exact for a linear model.

It predicts by m′ = Fm + b and P′ = FPFᵀ + Q, and updates by the gain K = PHᵀ(HPHᵀ + R)⁻¹.
"""

from functools import cache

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
from proxflow.models.sensor import Sensor
from proxflow.models.system import System
from proxflow.requests.budget import HISTORY_INSTANTS, most_components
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
from proxflow.sequential.passes.base import DeclinedError, Filtered, errors_of, most_numbers
from proxflow.sequential.passes.linear import KalmanPass
from proxflow.sequential.readings import GaussianReading
from proxflow.sequential.readings.gaussian import MeasuredReading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Marks, Timeline

_MOST_NARROWING = 1e11
"""If a predicted standard deviation shrinks by more in a run, rounding costs the log likelihood over 0.001."""


class KalmanFilter(GaussianFilter):
    """Holds a Gaussian sum, whose weights follow each part's likelihood (Alspach and Sorenson, 1972)."""

    name = "kalman"
    source = "linear"
    most_instants = HISTORY_INSTANTS

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        system = scenario.system
        analysis = self.propagator.analysis
        assert isinstance(scenario.start, GaussianStart)
        self._start = scenario.start.law
        self._flow = LinearFlow(analysis.system, analysis.forcing, setup.run, self._start, scenario.request.start_time)
        self._holds_forecast = all(_is_linear(event, system) for event in system.rules.events)
        self._sensors = cache(lambda one: LinearMap(system.states, one.symbols, errors_of(one).function))
        self._resets = cache(lambda cause: LinearMap(system.states, *new_states(scenario, cause)))
        self._widest = {one: np.zeros(len(one.labels)) for one in scenario.sensors}
        self._narrowing = 1.0

    @staticmethod
    def objection(scenario: Scenario) -> str | None:
        if reason := gaussian_objection(scenario):
            return reason
        system = scenario.system
        if not system.has_linear_equation:
            return "a drift that is linear in the states, and a noise that does not depend on them"
        for sensor, errors in ((one, errors_of(one)) for one in scenario.sensors):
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
        transition = self._flow.transition(belief.law, belief.time, time)
        return through(belief, transition.image(belief.law))._replace(time=time)

    def reset(self, belief: GaussianBelief, cause: Event | Sensor, known: Array) -> GaussianBelief:
        return through(belief, self._resets(cause).image(belief.law, known))

    def measure(
        self, belief: GaussianBelief, reading: MeasuredReading
    ) -> tuple[GaussianBelief, Image, GaussianReading]:
        assert isinstance(reading, GaussianReading)
        image = self._sensors(reading.sensor).image(belief.law, reading.sensor.known[reading.row])
        self._narrow(reading.sensor, (image.slopes**2).sum(axis=2), reading.covariance.diagonal())
        return belief, image, reading

    def forward_pass(self, belief: GaussianBelief, marks: Marks, end: float) -> Filtered:
        scenario = self.scenario
        forward = KalmanPass(
            scenario, self.propagator.analysis, self._flow, belief.law, marks, end, most_numbers(scenario)
        )
        if not forward.run_from(belief.law):
            raise DeclinedError
        filtered = forward.result()
        for series in filtered.series if scenario.system.dimension > 1 else ():
            self._narrow(series.sensor, series.covariances.diagonal(0, 1, 2), series.errors.diagonal(0, 1, 2))
        return filtered

    def pass_end(self, timeline: Timeline) -> float:
        return timeline.end if self._holds_forecast else super().pass_end(timeline)

    def density_error(self, belief: GaussianBelief) -> float:
        return self._flow.error

    def can_forecast(self, belief: GaussianBelief) -> bool:
        return self._holds_forecast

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

    def _narrow(self, sensor: Sensor, predicted: Array, errors: Array) -> None:
        """Notes how far the predictions have narrowed, from a row of variances for each of some readings."""
        widest = np.fmax(np.fmax.accumulate(predicted), self._widest[sensor])
        ratios = widest / (predicted + np.where(errors > 0, errors, np.inf))
        self._widest[sensor] = widest[-1]
        self._narrowing = max(self._narrowing, np.sqrt(np.fmax.reduce(ratios, axis=None, initial=0)))


def _is_linear(event: Event, system: System) -> bool:
    return is_plain(event) and degree(list(event.resets.values()), system.states) <= 1

"""The unscented Kalman filter in continuous time (Särkkä, 2007): one Gaussian, which sigma points move."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Account
from proxflow.errors import SolveError
from proxflow.expressions.assembler import Program
from proxflow.gaussians.sigma_points import SigmaFlow, image_of, in_spreads, sigma_points
from proxflow.gaussians.square_root import Gaussians, Image
from proxflow.kernels.unscented import FADING
from proxflow.laws.gaussians import Mixture
from proxflow.laws.initial import GaussianStart, SampledStart
from proxflow.models.rules import Event
from proxflow.models.sensor import Sensor
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import UnsuitedError
from proxflow.sequential.filters.gaussian import (
    GaussianBelief,
    GaussianFilter,
    gaussian_objection,
    is_plain,
    new_states,
    through,
)
from proxflow.sequential.readings import GaussianReading
from proxflow.sequential.readings.gaussian import MeasuredReading, VaryingReading
from proxflow.sequential.setup import Setup
from proxflow.sequential.sweeps.base import Trace
from proxflow.sequential.sweeps.sigma import sigma_sweep
from proxflow.sequential.timeline import Marks

_NEARLY_LINEAR = 0.025
"""A departure in one step, in standard deviations, under which paths would do no better."""
_MOST_SQUARES = 0.03
"""Of the departures in a run, under which the log likelihood is sure to be within 1."""
_LINEAR = 1e-12
"""That sum where the model is linear, and only rounding is left."""
_EXACT_SHARE = 1e-3
"""Of an exact value's predicted spread, against which a bend in its function is measured."""


class UnscentedFilter(GaussianFilter):
    name, source = "unscented", "linearised"

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        system, analysis = scenario.system, self.propagator.analysis
        self._flow, self._squares = SigmaFlow(analysis.system, analysis.forcing, setup.run), 0.0
        causes: list[Event | Sensor] = [*filter(is_plain, system.rules.events)]
        causes += [sensor for sensor in scenario.sensors if sensor.resets]
        self._resets = {cause: Program(system.states, *new_states(scenario, cause)) for cause in causes}

    @staticmethod
    def objection(scenario: Scenario) -> str | None:
        if not (scenario.start.has_moments or isinstance(scenario.start, SampledStart)):
            return "a start that has a covariance"
        return gaussian_objection(scenario)

    def first_law(self) -> GaussianBelief:
        start = self.scenario.start
        belief = GaussianBelief(Gaussians.of(Mixture.single(*start.moments())), self.scenario.request.start_time)
        return self._departed(belief, 0.0 if isinstance(start, GaussianStart) and len(start.law) == 1 else 1.0)

    def flow(self, belief: GaussianBelief, time: float) -> GaussianBelief:
        law, departure = self._flow.predict(belief.law, belief.time, time)
        return self._departed(belief._replace(law=law, time=time), departure)

    def reset(self, belief: GaussianBelief, cause: Event | Sensor, known: Array) -> GaussianBelief:
        values = self._resets[cause](sigma_points(belief.law), known)
        image, left = image_of(values, len(values))
        belief = through(belief, image)
        return self._departed(belief, in_spreads(belief.law, left) if belief.law.is_finite() else 0.0)

    def measure(
        self, belief: GaussianBelief, reading: MeasuredReading
    ) -> tuple[GaussianBelief, Image, GaussianReading]:
        points, size = sigma_points(belief.law), belief.law.means.shape[1]
        values, probes = reading.measured(points), points[:, 2 * size + 1 :]
        image, left = image_of(values[:, :1] + reading.nearest(values - values[:, :1]), size)
        fixed = reading.about(probes, np.full(probes.shape[1], 1 / probes.shape[1]))
        if reading.is_used:
            noise, spreads = fixed.noise, np.sqrt(fixed.noise.variances)
            if fixed.is_exact:
                own = np.linalg.norm(noise.unmix @ image.slopes[0, reading.given], axis=1)
                spreads = np.where(noise.exact, _EXACT_SHARE * own + 1e4 * fixed.rounding + 1e-150, spreads)
            bend = np.linalg.norm(noise.unmix @ left[reading.given] / spreads[:, None]) / np.sqrt(left.shape[1])
            uneven = reading.unevenness(probes) if isinstance(reading, VaryingReading) else 0.0
            belief = self._departed(belief, float(np.hypot(bend, uneven)))
        self._squares = belief.squared_departures
        return belief, image, fixed

    def trace(self, belief: GaussianBelief, marks: Marks, end: float) -> Trace:
        analysis = self.propagator.analysis
        trace = sigma_sweep(self.scenario, analysis, self._flow, belief.law, belief.departure, marks, self._judge)
        self._squares = float(trace.departures[-1, 1])
        return trace

    def density_error(self, belief: GaussianBelief) -> float:
        return min(belief.departure, 1.0)

    def can_forecast(self, belief: GaussianBelief) -> bool:
        if not all(map(is_plain, self.scenario.system.rules.events)):
            return False
        try:
            end = self.forward(belief._replace(squared_departures=0.0), self.scenario.request.times[-1])
        except SolveError:
            return False
        return end.squared_departures < _NEARLY_LINEAR**2

    def can_lose_track(self) -> bool:
        return not self._squares < _LINEAR

    def needs_check(self) -> bool:
        return not self._squares <= _MOST_SQUARES

    def account(self, belief: GaussianBelief) -> Account:
        return Account(diagnostics={"filter": self.name, "steps": self._flow.steps})

    def _judge(self, time: float, departure: float, squares: float) -> None:
        if self.setup.strict and not (departure <= _NEARLY_LINEAR and squares <= _MOST_SQUARES):
            raise UnsuitedError(f"By t = {time:.6g} the law is not a Gaussian.")

    def _departed(self, belief: GaussianBelief, departure: float) -> GaussianBelief:
        squares = belief.squared_departures + departure**2
        self._judge(belief.time, departure, squares)
        return belief._replace(
            departure=float(np.hypot(FADING * belief.departure, departure)), squared_departures=squares
        )

"""The unscented Kalman filter in continuous time (Särkkä, 2007): one Gaussian, which sigma points move."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Account
from proxflow.errors import SolveError
from proxflow.expressions.assembler import Program
from proxflow.gaussians.sigma_points import UnscentedFlow, image_of, mahalanobis_size, sigma_points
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
from proxflow.sequential.passes.base import Filtered
from proxflow.sequential.passes.unscented import unscented_pass
from proxflow.sequential.readings import GaussianReading
from proxflow.sequential.readings.gaussian import MeasuredReading, VaryingReading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Marks

_NEARLY_LINEAR = 0.025
"""The nonlinearity of one step, in standard deviations, under which paths would do no better."""
_MOST_SQUARES = 0.03
"""The sum of a run's squared nonlinearities under which the log likelihood is sure to be within 1."""
_READINGS_TO_A_UNIT = 100
_MOST_UNITS = 10
"""A check by paths lets the log likelihood be off by 1 for so many readings, so it has nothing to find in nearly linear
steps whose sum is in proportion. Past ten times the sum, steps that all err one way could move the last mean."""
_LINEAR = 1e-12
"""That sum where the model is linear, and only rounding is left."""
_EXACT_SHARE = 1e-3
"""An exact value has no error, so its function's nonlinearity is measured against this share of its spread."""


class UnscentedFilter(GaussianFilter):
    """Matches one Gaussian to the law at each step, and measures how far from linear the step is."""

    name = "unscented"
    source = "linearised"

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        system = scenario.system
        analysis = self.propagator.analysis
        self._flow = UnscentedFlow(analysis.system, analysis.forcing, setup.run)
        self._squares = self._largest = self._largest_so_far = 0.0
        """Of the nonlinearities up to the last reading, and then of all."""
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
        return self._with_nonlinearity(belief, 0.0 if isinstance(start, GaussianStart) and len(start.law) == 1 else 1.0)

    def flow(self, belief: GaussianBelief, time: float) -> GaussianBelief:
        law, nonlinearity = self._flow.predict(belief.law, belief.time, time)
        return self._with_nonlinearity(belief._replace(law=law, time=time), nonlinearity)

    def reset(self, belief: GaussianBelief, cause: Event | Sensor, known: Array) -> GaussianBelief:
        values = self._resets[cause](sigma_points(belief.law), known)
        image, residuals = image_of(values, len(values))
        belief = through(belief, image)
        return self._with_nonlinearity(
            belief, mahalanobis_size(belief.law, residuals) if belief.law.is_finite() else 0.0
        )

    def measure(
        self, belief: GaussianBelief, reading: MeasuredReading
    ) -> tuple[GaussianBelief, Image, GaussianReading]:
        size = belief.law.means.shape[1]
        points = sigma_points(belief.law)
        values = reading.measured(points)
        probes = points[:, 2 * size + 1 :]
        image, residuals = image_of(values[:, :1] + reading.nearest(values - values[:, :1]), size)
        fixed = reading.about(probes, np.full(probes.shape[1], 1 / probes.shape[1]))
        if reading.is_used:
            noise = fixed.noise
            spreads = np.sqrt(noise.variances)
            if fixed.is_exact:
                own = np.linalg.norm(noise.unmix @ image.slopes[0, reading.given], axis=1)
                spreads = np.where(noise.exact, _EXACT_SHARE * own + 1e4 * fixed.rounding + 1e-150, spreads)
            whitened = noise.unmix @ residuals[reading.given] / spreads[:, None]
            curved = np.linalg.norm(whitened) / np.sqrt(whitened.shape[1])
            uneven = reading.unevenness(probes) if isinstance(reading, VaryingReading) else 0.0
            belief = self._with_nonlinearity(belief, float(np.hypot(curved, uneven)))
        self._squares = belief.squared_nonlinearities
        self._largest = self._largest_so_far
        return belief, image, fixed

    def forward_pass(self, belief: GaussianBelief, marks: Marks, end: float) -> Filtered:
        analysis = self.propagator.analysis
        filtered = unscented_pass(
            self.scenario, analysis, self._flow, belief.law, belief.nonlinearity, marks, self._judge
        )
        self._squares = float(filtered.nonlinearities[-1, 1])
        self._largest = self._largest_so_far
        return filtered

    def density_error(self, belief: GaussianBelief) -> float:
        return min(belief.nonlinearity, 1.0)

    def can_forecast(self, belief: GaussianBelief) -> bool:
        if not all(map(is_plain, self.scenario.system.rules.events)):
            return False
        try:
            end = self.forward(belief._replace(squared_nonlinearities=0.0), self.scenario.request.times[-1])
        except SolveError:
            return False
        return end.squared_nonlinearities < _NEARLY_LINEAR**2

    def can_lose_track(self) -> bool:
        return not self._squares < _LINEAR

    def needs_check(self) -> bool:
        readings = sum(np.count_nonzero(~np.isnan(one.values).all(axis=1)) for one in self.scenario.sensors)
        units = np.clip(readings / _READINGS_TO_A_UNIT, 1, _MOST_UNITS) if self._largest <= _NEARLY_LINEAR else 1
        return not self._squares <= _MOST_SQUARES * units

    def account(self, belief: GaussianBelief) -> Account:
        return Account(diagnostics={"filter": self.name, "steps": self._flow.steps})

    def _judge(self, time: float, nonlinearity: float, squares: float) -> None:
        self._largest_so_far = max(self._largest_so_far, nonlinearity)
        if self.setup.strict and not (nonlinearity <= _NEARLY_LINEAR and squares <= _MOST_SQUARES):
            raise UnsuitedError(f"By t = {time:.6g} the law is not a Gaussian.")

    def _with_nonlinearity(self, belief: GaussianBelief, nonlinearity: float) -> GaussianBelief:
        squares = belief.squared_nonlinearities + nonlinearity**2
        self._judge(belief.time, nonlinearity, squares)
        return belief._replace(
            nonlinearity=float(np.hypot(FADING * belief.nonlinearity, nonlinearity)), squared_nonlinearities=squares
        )

"""One Gaussian, for an equation that is as good as linear over the cloud.

That is tested by running paths beside their linearisations: the path without noise, plus the response to a small
share of the same noise, scaled back up.
"""

from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.method import Density, Simulation
from proxflow.densities.sources.base import Answer, Declined, Source
from proxflow.errors import DivergedError
from proxflow.gaussians.linear_flow import LinearFlow
from proxflow.gaussians.square_root import Gaussians
from proxflow.laws.gaussians import Frame, is_regular
from proxflow.laws.initial import GaussianStart
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.failures import PathError
from proxflow.paths.planning.plan import Plan
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.scenario import Scenario

_SHARE = 1e-3
"""Of the noise: small enough to respond linearly, and large enough to stand clear of rounding."""
_NEARLY_LINEAR, _HOPELESS = 0.01, 0.1
"""Gaps between paths and their linearisations: under which a fit would do no better, and past which none closes."""


class Linearised(Source):
    name, always_answers = "linearised", False

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        self._test = _LinearityTest(self.scenario, self.plan, self.run)

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        system, start = scenario.system, scenario.start
        one_gaussian = isinstance(start, GaussianStart) and len(start.law) == 1
        return one_gaussian and system.noises > 0 and system.mean_field is None and not system.rules.alters

    def density(self, output: int) -> Answer:
        if not (gap := self._test.gap(self.paths.index)) < _NEARLY_LINEAR:
            return Declined("the paths stray from their linearisations")
        try:
            self._flow.advance(np.array([self.paths.time]))
        except DivergedError:
            self._test.hopeless = True
            return Declined("the drift has no slope somewhere on the central path")
        assert isinstance(self.scenario.start, GaussianStart)
        law, error = self._flow.predicted(Gaussians.of(self.scenario.start.law)), gap + self._flow.error
        if not error < _NEARLY_LINEAR or not is_regular(law.covariances):
            return Declined("the linearised law is flat, or did not settle")
        return Density(law.log_density(self.simulation.returned()), error, law, notes={"density_source": "linearised"})

    @cached_property
    def _flow(self) -> LinearFlow:
        return self.simulation.linear_flow(self._test.centre)


class _LinearityTest:
    def __init__(self, scenario: Scenario, plan: Plan, run: Run) -> None:
        generator, noise = randomness(scenario, Stream.LINEARITY)
        count = 256 if scenario.system.dimension < 32 else 1024
        self._mean, self._start = scenario.start.moments()[0][:, None], scenario.request.start_time
        offsets = scenario.start.sample(count, generator) - self._mean

        def scaled(share: float, count: int, instants: Array | None = None) -> Ensemble:
            points, weights = self._mean + share * offsets[:, :count], np.full(count, 1 / count)
            return Ensemble(plan.stepper, plan.grid, points, weights, noise._replace(scale=share), run, instants)

        instants = plan.grid.instants(max(64, 2**16 // scenario.system.dimension**2))
        self._runs = [scaled(0.0, 1, instants), *(scaled(share, count) for share in (1.0, _SHARE, -_SHARE))]
        self.hopeless = False

    def gap(self, stop: int) -> float:
        """The mean distance between the paths and their linearisations after `stop` steps, in standard deviations."""
        if self.hopeless:
            return np.inf
        try:
            for paths in self._runs:
                paths.advance(stop)
        except PathError:
            self.hopeless = True
            return np.inf
        centre, real, above, below = (paths.points for paths in self._runs)
        linear = centre + (above - below) / (2 * _SHARE)
        frame = Frame.of_cloud(linear, self._runs[1].weights)
        gap = np.linalg.norm(frame.whiten @ (real - linear), axis=0).mean() if frame.rank == len(real) else np.inf
        self.hopeless = not gap < _HOPELESS
        return float(gap)

    def centre(self, times: Array) -> Array:
        """The path without noise, at times that it has passed."""
        paths = self._runs[0]
        passed = paths.history()
        known, points = (
            np.r_[self._start, passed.times, paths.time],
            np.hstack([self._mean, passed.mean.T, paths.points]),
        )
        return np.array([np.interp(times, known, row) for row in points])

"""The linear noise approximation: one Gaussian about the path without noise, with P′ = AP + PAᵀ + ggᵀ.

It is tested by running paths beside their linearisations: the path without noise, plus the response to a small
share of the same noise, scaled back up.
"""

from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.method import Density, Simulation
from proxflow.densities.optional import DeclinedError
from proxflow.densities.sources.base import Answer, Source
from proxflow.errors import DivergedError
from proxflow.gaussians.linear_flow import LinearFlow
from proxflow.gaussians.square_root import Gaussians
from proxflow.laws.gaussians import Frame, is_regular
from proxflow.laws.initial import GaussianStart
from proxflow.paths.failures import PathError
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.scenario import Scenario

_SHARE = 1e-3
"""This share of the noise is small enough to respond linearly, and large enough to stand clear of rounding."""
_NEARLY_LINEAR = 0.01
"""Under this gap between paths and their linearisations, a fit would do no better."""
_HOPELESS = 0.1
"""A gap this wide does not close again, so the test stops."""


class Linearised(Source):
    """It serves a cloud over which the equation is as good as linear, such as that of a well known satellite."""

    name = "linearised"
    may_decline = True

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        self._test = _LinearityTest(simulation)

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        system = scenario.system
        start = scenario.start
        one_gaussian = isinstance(start, GaussianStart) and len(start.law) == 1
        return one_gaussian and system.noises > 0 and system.mean_field is None and not system.rules.alters

    def density(self, output: int, best: Density | None = None) -> Answer:
        if not (gap := self._test.gap(self.paths.index)) < _NEARLY_LINEAR:
            raise DeclinedError("the paths stray from their linearisations")
        try:
            self._flow.advance(np.array([self.paths.time]))
        except DivergedError:
            self._test.hopeless = True
            raise DeclinedError("the drift has no slope somewhere on the central path") from None
        assert isinstance(self.scenario.start, GaussianStart)
        law = self._flow.predicted(Gaussians.of(self.scenario.start.law))
        error = gap + self._flow.error
        if not error < _NEARLY_LINEAR or not is_regular(law.covariances):
            raise DeclinedError("the linearised law is flat, or did not settle")
        return Density(law.log_density(self.simulation.returned()), error, law, notes={"density_source": "linearised"})

    @cached_property
    def _flow(self) -> LinearFlow:
        return self.simulation.linear_flow(self._test.centre)


class _LinearityTest:
    """It runs a few paths, their linearisations and the path without noise."""

    def __init__(self, simulation: Simulation) -> None:
        scenario = simulation.scenario
        generator, noise = randomness(scenario, Stream.LINEARITY)
        count = 256 if scenario.system.dimension < 32 else 1024
        self._mean = scenario.start.moments()[0][:, None]
        self._start = scenario.request.start_time
        offsets = scenario.start.sample(count, generator) - self._mean
        instants = simulation.plan.grid.instants(max(64, 2**16 // scenario.system.dimension**2))
        self._runs = [simulation.launch(self._mean, instants=instants)]
        for share in (1.0, _SHARE, -_SHARE):
            self._runs.append(simulation.launch(self._mean + share * offsets, noise._replace(scale=share)))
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
        known = np.r_[self._start, passed.times, paths.time]
        points = np.hstack([self._mean, passed.mean.T, paths.points])
        return np.array([np.interp(times, known, row) for row in points])

"""The projected density of a whole job: it is advanced once through all output times, and checked at some."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.propagation import GaussianPropagator
from proxflow.densities.method import Simulation
from proxflow.densities.optional import DeclinedError, optional
from proxflow.densities.projection.covariates import covariates_of
from proxflow.densities.projection.equation import Equation
from proxflow.densities.projection.features import Features, quadratics
from proxflow.densities.projection.march import Effort, March
from proxflow.densities.projection.reverse_paths import ErrorEstimate, estimate_error
from proxflow.densities.projection.surface import Surface
from proxflow.densities.projection.tracers import HELD_OUT, Tracers
from proxflow.densities.warping import Warped
from proxflow.expressions.graph import VARYING, switch_test, walk
from proxflow.laws.gaussians import is_regular
from proxflow.laws.initial import GaussianStart, SampledStart
from proxflow.models.discontinuities import any_change
from proxflow.models.system import System
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.scenario import Scenario

_MOST_STATES = 32
MOST_BREAKS = 32
_MOST_CHECKS = 6
"""The error is estimated at so many output times. Each estimate runs all the way back to the start."""
_ALL_PAIRS = 10
"""With more states, only those that the equation links begin with a product."""
_HEAD_START = 0.01
"""A singular start is as good as Gaussian after this share of the first span, or of the quickest time scale.
The reverse paths cannot see what that misses."""
_PLANAR = Effort(goal=4e-3, cheap_features=80, most_features=320, points_per_feature=16, work=3e8)
_SPATIAL = Effort(goal=4e-3, cheap_features=250, most_features=1200, points_per_feature=9, work=1e9)
"""They are for up to two states, and for more. `five_generators` takes all the features, and half a minute."""
_FINEST_GOAL = 2e-4
_FINER = 2
"""A step that only just sees a pulse in time is too long to take differences over."""


class Outcome(NamedTuple):
    """The series at one output time, with its error and its diagnostics."""

    surface: Surface
    estimate: ErrorEstimate
    notes: dict[str, int]


def goal_for(tolerance: float) -> float:
    return float(np.clip(tolerance / 4, _FINEST_GOAL, _PLANAR.goal))


def can_project(scenario: Scenario) -> bool:
    """The equation for log ρ must hold everywhere, and the start must be smooth or one Gaussian."""
    system = scenario.system
    start = scenario.start
    if not system.noises or system.rules.alters or system.mean_field or system.dimension > _MOST_STATES:
        return False
    is_one_gaussian = isinstance(start, GaussianStart) and len(start.law) == 1
    if isinstance(start, SampledStart) or not (start.has_density or is_one_gaussian):
        return False
    return not scenario.is_discontinuous([*system.drift, *system.amplitudes], any_change)


class Projection:
    """It begins when first asked. `failures` says why it stopped, or has no error estimate."""

    def __init__(self, simulation: Simulation, warped: Warped, tolerance: float) -> None:
        self._simulation = simulation
        self._warped = warped
        self._scenario, self._plan, _, self._run = simulation
        self.failures: list[str] = []
        usual = _PLANAR if self._scenario.system.dimension <= 2 else _SPATIAL
        self._effort = usual._replace(goal=goal_for(tolerance))
        self._progress = self._outputs()
        self._estimates: dict[int, ErrorEstimate | None] = {}
        self._reached: dict[int, tuple[int, Array]] = {}
        """For each output: the steps that lead to it, and the points that were held out there."""

    def at(self, output: int) -> Outcome | None:
        """Returns None if the steps fail before it. They go on to the next output that is checked."""
        times = len(self._scenario.request.times)
        checks = np.linspace(0, times - 1, min(times, _MOST_CHECKS)).round().astype(int).tolist()
        after = min(check for check in checks if check >= output)
        with optional(self._scenario.system.graph, self.failures.append):
            while max(self._reached, default=-1) < after and next(self._progress, None) is not None:
                pass
        if output not in self._reached:
            return None
        before = max(min(self._reached), *(check for check in checks if check <= output))
        after = min(after, max(self._reached))
        if not (one := self._estimate(before)) or not (other := self._estimate(after)):
            return None
        steps = self._reached[output][0]
        estimate = _between(one, other, (output - before) / max(after - before, 1))
        return Outcome(self._march.stages[steps - 1].surface, estimate, {"projection_steps": steps})

    def _outputs(self) -> Iterator[int]:
        forcing = self._plan.forcing
        if len(forcing.breaks) > MOST_BREAKS:
            return
        march = self._march
        for output, time in enumerate(self._scenario.request.times):
            if time <= march.tracers.time:
                continue
            for start, end in pairwise(forcing.edges(march.tracers.time, time).tolist()):
                longest = forcing.longest_step(start, end)
                march.advance(end, longest / _FINER if longest < end - start else longest)
            self._reached[output] = len(march.stages), march.tracers.held_out.copy()
            yield output

    def _estimate(self, output: int) -> ErrorEstimate | None:
        if output not in self._estimates:
            steps, points = self._reached[output]
            self._estimates[output] = None
            with optional(self._scenario.system.graph, self.failures.append):
                generator = randomness(self._scenario, Stream.REVERSE_PATHS)[0]
                stages = self._march.stages[:steps]
                self._estimates[output] = estimate_error(stages, self._march.first_gap, points, generator, self._run)
        return self._estimates[output]

    @cached_property
    def _march(self) -> March:
        scenario = self._scenario
        start = self._warped.start
        system = self._warped.system
        if any(switch_test(node) for node in walk(system.amplitudes, VARYING)):
            raise DeclinedError("it takes two derivatives of the noise, which has a kink")
        time = scenario.request.start_time
        generator = randomness(scenario, Stream.PROJECTION)[0]
        pace = min(next(later for later in scenario.request.times if later > time) - time, 1 / self._quickest_rate())
        if not start.has_density:
            pace *= _HEAD_START
            start = self._spread_out(time + pace)
            time += pace
        points = start.sample(HELD_OUT + self._effort.points(self._effort.most_features), generator)
        tracers = Tracers.of(self._simulation, self._warped.warp, generator, time, points)
        equation = Equation(system, covariates_of(scenario, self._warped))
        features = Features(quadratics(_linked(system)), len(equation.covariates), equation.pairs)
        pace = min(pace, _pace(equation, tracers))
        return March(equation, tracers, features, start, pace, self._effort, self._run)

    def _spread_out(self, end: float) -> GaussianStart:
        """Returns a singular start, once the noise has given it a density."""
        start = self._warped.start
        time = self._scenario.request.start_time
        if not isinstance(start, GaussianStart):
            raise DeclinedError("the start has no density, and is not Gaussian")
        propagator = GaussianPropagator(self._warped.system, self._simulation.paths.values_at, self._plan.forcing)
        law = propagator.propagate(start.law, time, end, (end - time) / 8)
        if not (np.isfinite(law.covariances).all() and is_regular(law.covariances)):
            raise DeclinedError("the noise does not give the start a density")
        return GaussianStart(law)

    def _quickest_rate(self) -> float:
        """Returns that of the drift, at the mean of the start."""
        system = self._warped.system
        time = self._scenario.request.start_time
        slopes = system.program([entry for row in system.jacobian for entry in row])
        matrix = slopes(self._warped.start.moments()[0][:, None], np.array([time, time])).reshape(system.dimension, -1)
        return float(np.abs(np.linalg.eigvals(matrix)).max()) + 1e-300


def _pace(equation: Equation, tracers: Tracers) -> float:
    """The time in which the drift or the noise changes the cloud's shape."""
    drift, spreading = equation.drift_and_spreading(tracers.plain, tracers.time)
    whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(tracers.plain))))
    return float(1 / (np.linalg.eigvalsh(whiten @ spreading @ whiten.T)[-1] + (whiten @ drift).std(axis=1).max()))


def _linked(system: System) -> Array:
    """The pairs of states whose product is a feature from the start."""
    if system.dimension <= _ALL_PAIRS:
        return np.ones((system.dimension, system.dimension), bool)
    linked = np.array([[not entry.is_number(0) for entry in row] for row in system.jacobian])
    return linked | linked.T


def _between(one: ErrorEstimate, other: ErrorEstimate, share: float) -> ErrorEstimate:
    """Interpolates to a time that was not checked."""
    spread = abs(other.shift - one.shift) * share * (1 - share)
    return ErrorEstimate(
        one.shift + share * (other.shift - one.shift), float(np.hypot(max(one.error, other.error), spread))
    )

"""The projected density of a whole job: marched once through all output times, and audited at some."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.carry import Carrier
from proxflow.densities.method import Simulation
from proxflow.densities.projection.atoms import atoms_of
from proxflow.densities.projection.audit import Verdict, audit
from proxflow.densities.projection.equation import Equation
from proxflow.densities.projection.features import Features, quadratics
from proxflow.densities.projection.march import AbandonedError, Effort, March
from proxflow.densities.projection.surface import Surface
from proxflow.densities.projection.tracers import Tracers
from proxflow.densities.warping import Warped
from proxflow.errors import LimitError, SolveError
from proxflow.expressions.graph import VARYING, switch_test, walk
from proxflow.laws.gaussians import is_regular
from proxflow.laws.initial import GaussianStart
from proxflow.models.discontinuities import any_change
from proxflow.models.system import System
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.scenario import Scenario

_FAILURES = (AbandonedError, np.linalg.LinAlgError, SolveError, LimitError)
_MOST_STATES, _MOST_BREAKS, _MOST_AUDITS = 32, 32, 6
_ALL_PAIRS = 10
"""With more states, only those that the equation links begin with a product."""
_HEAD_START = 0.01
"""Of the first span or the quickest time scale. A singular start is as good as Gaussian after it."""
_WORK = 1e9


class Outcome(NamedTuple):
    surface: Surface
    verdict: Verdict
    steps: int


def can_project(scenario: Scenario) -> bool:
    """The equation for log ρ must hold everywhere, and the start must be smooth or one Gaussian."""
    system, start = scenario.system, scenario.start
    if not system.noises or system.rules.alters or system.mean_field or system.dimension > _MOST_STATES:
        return False
    if not (start.has_density or (isinstance(start, GaussianStart) and len(start.law) == 1)):
        return False
    return not scenario.is_discontinuous([*system.drift, *system.amplitudes], any_change)


class Projection:
    def __init__(self, simulation: Simulation, warped: Warped, tolerance: float) -> None:
        self._simulation, self._warped, (self._scenario, self._plan, _, self._run) = simulation, warped, simulation
        few = self._scenario.system.dimension <= 2
        goal = float(np.clip(tolerance / 4, 2e-4, 4e-3))
        self._effort = Effort(goal, 80, 320, 16, _WORK / 3) if few else Effort(goal, 250, 1200, 9, _WORK)

    def at(self, output: int) -> Outcome | None:
        """None if the march did not get that far in good order."""
        return self._outcomes.get(output)

    @cached_property
    def _outcomes(self) -> dict[int, Outcome]:
        reached: dict[int, tuple[int, Array]] = {}
        if len(self._plan.forcing.breaks) > _MOST_BREAKS:
            return {}
        try:
            march, first = self._begin()
        except _FAILURES:
            return {}
        with suppress(*_FAILURES):
            for output in self._outputs(march):
                reached[output] = len(march.stages), march.tracers.held_out
        verdicts = dict(self._audits(march, first, reached))
        return {
            output: Outcome(march.stages[steps - 1].surface, _between(verdicts, output), steps)
            for output, (steps, _) in reached.items()
            if output <= max(verdicts, default=-1)
        }

    def _outputs(self, march: March) -> Iterator[int]:
        forcing = self._plan.forcing
        for output, time in enumerate(self._scenario.request.times):
            if time <= march.tracers.time:
                continue
            edges = forcing.edges(march.tracers.time, time).tolist()
            for start, end in pairwise(edges):
                if start in forcing.switches:
                    march.restart()
                march.advance(end, forcing.longest_step(start, end))
            yield output

    def _audits(
        self, march: March, first: Callable[[Array], Array], reached: dict[int, tuple[int, Array]]
    ) -> Iterator[tuple[int, Verdict]]:
        outputs, generator = list(reached), randomness(self._scenario, Stream.AUDIT)[0]
        with suppress(*_FAILURES):
            for place in np.unique(np.linspace(0, len(outputs) - 1, min(len(outputs), _MOST_AUDITS)).round()):
                steps, points = reached[output := outputs[int(place)]]
                yield (
                    output,
                    audit(
                        march.stages[:steps],
                        lambda ends: first(ends) - march.first.value(ends),
                        points,
                        generator,
                        self._run,
                    ),
                )

    def _begin(self) -> tuple[March, Callable[[Array], Array]]:
        scenario, start, system = self._scenario, self._warped.start, self._warped.system
        if any(switch_test(node) for node in walk(system.amplitudes, VARYING)):
            raise AbandonedError  # The equation takes two derivatives of the noise.
        time, generator = scenario.request.start_time, randomness(scenario, Stream.PROJECTION)[0]
        pace = min(next(later for later in scenario.request.times if later > time) - time, 1 / self._quickest_rate())
        if not start.has_density:
            assert isinstance(start, GaussianStart)
            pace *= _HEAD_START
            law = Carrier(system, self._simulation.paths.values_at, self._plan.forcing).carry(
                start.law, time, time + pace, pace / 8
            )
            if not (np.isfinite(law.covariances).all() and is_regular(law.covariances)):
                raise AbandonedError
            start, time = GaussianStart(law), time + pace
        tracers = Tracers.drawn(
            self._simulation,
            self._warped.warp,
            generator,
            time,
            self._effort.points(self._effort.most_features),
            lambda count: start.sample(count, generator),
        )
        equation = Equation(system, atoms_of(scenario, self._warped))
        features = Features(quadratics(_linked(system, tracers.plain)), len(equation.atoms), equation.pairs)

        def first(points: Array) -> Array:
            return start.log_density(points.T)

        pace = min(pace, _pace(equation, tracers))
        return March(equation, tracers, features, first, pace, self._effort, self._run), first

    def _quickest_rate(self) -> float:
        """Of the drift, at the mean of the start."""
        system, time = self._warped.system, self._scenario.request.start_time
        slopes = system.program([entry for row in system.jacobian for entry in row])
        matrix = slopes(self._warped.start.moments()[0][:, None], np.array([time, time])).reshape(system.dimension, -1)
        return float(np.abs(np.linalg.eigvals(matrix)).max()) + 1e-300


def _pace(equation: Equation, tracers: Tracers) -> float:
    """The time in which the drift or the noise changes the cloud's shape."""
    drift, spreading = equation.drift_and_spreading(tracers.plain, tracers.time)
    whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(tracers.plain))))
    return float(1 / (np.linalg.eigvalsh(whiten @ spreading @ whiten.T)[-1] + (whiten @ drift).std(axis=1).max()))


def _linked(system: System, points: Array) -> Array:
    """The pairs of states whose product is a feature from the start."""
    if system.dimension <= _ALL_PAIRS:
        return np.ones((system.dimension, system.dimension), bool)
    linked = np.array([[not entry.is_number(0) for entry in row] for row in system.jacobian])
    partial = np.linalg.inv(np.corrcoef(points))
    return linked | linked.T | (np.abs(partial) > 0.08 * np.sqrt(np.outer(partial.diagonal(), partial.diagonal())))


def _between(verdicts: dict[int, Verdict], output: int) -> Verdict:
    """At a time that was not audited, from those on either side."""
    before, after = max(one for one in verdicts if one <= output), min(one for one in verdicts if one >= output)
    one, other = verdicts[before], verdicts[after]
    share = (output - before) / max(after - before, 1)
    doubt = abs(other.shift - one.shift) * share * (1 - share)
    return Verdict(one.shift + share * (other.shift - one.shift), float(np.hypot(max(one.error, other.error), doubt)))

"""Takes a filter's paths from one stop to the next.

A pilot for each interval would cost more than the interval, and one for the whole job would see the law as it is
with no readings. So a few intervals ahead are planned from the law of the moment, ever more rarely. In between, each
interval is checked for stiffness, and taken again with shorter steps if the equation has become too stiff for them.
"""

from bisect import bisect
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.densities.method import Simulation
from proxflow.errors import DivergedError
from proxflow.kernels.bootstrap import StepChecks
from proxflow.kernels.machine import Noise
from proxflow.laws.initial import ParticleStart, SampledStart, Start
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.failures import EventError, PathError
from proxflow.paths.grid import Grid
from proxflow.paths.particles import Particles
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.attempts import follow_plan
from proxflow.paths.planning.bias import Bias
from proxflow.paths.planning.diagnosis import explain_event
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.planner import make_plan
from proxflow.paths.planning.scheme import Scheme
from proxflow.paths.planning.stiffness import SAMPLED, Stiffness, most_stiffness, needed_refinement
from proxflow.paths.rounds import THREAD_WORK
from proxflow.paths.seeds import Stream, new_key, randomness
from proxflow.requests.budget import check_work
from proxflow.requests.scenario import Scenario
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Change, postponed_times, stop_times

Found = TypeVar("Found")
_AHEAD = 8
"""Intervals in a plan, and the factor by which the time to the next plan grows."""
_LONG = 4
"""An interval that is so many times as long as all that were planned together gets a plan of its own."""
_MOST_REFINING = 8
"""Past this factor another integrator may do better, so a pilot chooses again."""
_TAIL_REFINING = 4
"""Without it, the likelihood of a square-root rate's move of five standard deviations is 6% too high."""
_NARROWING = 8
"""A step's bias is judged against the spread, so a pilot runs again once that has shrunk by this factor."""
ONE_THREAD_WORK = 2 * THREAD_WORK
"""Up to this work in an interval, `Ensemble` would not share it out either."""
_MOST_VALUES = 2**20
"""About the most numbers that a kernel is given for the steps of one plan."""


class Propagator:
    """Holds the schemes that the pilots chose, and the stream of the paths' noise."""

    def __init__(self, scenario: Scenario, setup: Setup, moves: bool = True) -> None:
        """Unless it `moves` paths, it only stands them at the output times."""
        self._scenario = scenario
        self._run = setup.run
        self._stops = stop_times(scenario) if moves else np.array(scenario.request.times)
        whole = scenario.part(scenario.start, scenario.request.start_time, self._stops.tolist())
        self.analysis = Analysis(whole, scenario.system, setup.run)
        # The paths' noise has a stream of its own, so that jobs with one seed share it whatever else they draw.
        self._generator = randomness(scenario, Stream.FILTER)[0].spawn(1)[0]
        self._key = int(self._generator.integers(2**63))
        """The key of the next interval's noise. Each takes the one after that of the last."""
        self._reused = bool(setup.schemes) and all(one.suits(self.analysis) for one in setup.schemes)
        self.schemes = list(setup.schemes) if self._reused else []
        """Each holds from the start of its grid until the next one begins."""
        self._next_pilot = 0
        self._planned_spreads = np.zeros(scenario.system.dimension)
        self._replanned_at = np.nan
        """The start of the last interval that was so much too stiff that a pilot chose again."""
        self.steps = 0
        self.substeps = 1.0
        self.last_work = 0.0
        """The work of the last interval, in instructions times paths."""
        self.postponed = postponed_times(scenario)
        self._keeps_density = scenario.start.has_density and not any(one.resets for one in scenario.sensors)

    @property
    def warnings(self) -> list[Notice]:
        return [notice for scheme in self.schemes for notice in scheme.warnings]

    def launch(self) -> Ensemble:
        """The whole ensemble, at the start."""
        start = self._scenario.request.start_time
        return self.plan(start, start).launch(self._scenario, self._run, start in self.postponed)

    def begun(self, points: Array) -> Array:
        """The rows of paths that start at these points, after the walls and events have acted there."""
        start = self._scenario.request.start_time
        noise = Noise(new_key(self._generator))
        plan = self.plan(start, start)
        weights = np.ones(points.shape[1])
        postpones = start in self.postponed
        return Ensemble(plan.stepper, plan.grid, points, weights, noise, self._run, postpones=postpones).state

    def changed(self, particles: Particles, change: Change) -> Particles:
        """The paths after a change, and after the events that it sets off."""
        scenario = self._scenario
        state = particles.state.copy()
        time = change.time
        points = state[: scenario.system.dimension]
        instants = self.plan(time, time).stepper.instants
        if change.sensor:
            points[:] = scenario.system.region.wrapped(change.sensor.reset(points, change.row, particles.weights))
        if instants:
            fired = scenario.system.rules.fired_at_start if time == scenario.request.start_time else ()
            instants.reseed(state, new_key(self._generator))
            try:
                instants.settle(state, np.array([time, time]), instants.timed if change.sensor else fired)
            except EventError as failure:
                raise explain_event(failure, scenario) from None
        return Particles(state, particles.weights, time)

    def lose_density(self) -> None:
        """Notes that an exact reading has taken the law's density, until noise gives it one again."""
        self._keeps_density = False

    def standing(self, particles: Particles, law: Start | None = None) -> Simulation:
        """Paths that take no step, as the densities and the report read them."""
        plan = self.plan(particles.time, particles.time)
        time = particles.time
        paths = Ensemble(plan.stepper, plan.grid, particles.state, particles.weights, Noise(np.uint64(0)), self._run)
        return Simulation(self._scenario.part(law or self.law_of(particles), time, [time]), plan, paths, self._run)

    def law_of(self, particles: Particles) -> SampledStart:
        points = particles.state[: self._scenario.system.dimension].T
        return SampledStart(ParticleStart(points, particles.weights), self._keeps_density)

    def plan(self, start: float, end: float) -> Plan:
        """The steps between two times, by the scheme that holds at the first."""
        if self.schemes:
            return self.schemes[self._index(start)].plan(self.analysis, start, end)
        analysis = self.analysis
        return Plan(
            analysis.stepper(analysis.usual), Grid.at(end), analysis.request.step or 0.0, None, analysis.forcing
        )

    def plan_for_tails(self, start: float, end: float) -> Plan:
        """A pilot judges the bulk of the law. Far out, the skew that a step leaves out of its noise matters more."""
        plan = self.plan(start, end)
        is_kept = self._scenario.request.step or self._scenario.system.has_additive_noise
        return plan if is_kept else replace(plan, grid=plan.grid.refined(_TAIL_REFINING))

    def move(self, particles: Particles, plan: Plan, grid: Grid | None = None) -> Ensemble:
        """Moves paths along the plan's grid or a part of it, with no check of the step. It may raise PathError."""
        paths = self._resumed(particles, plan, grid or plan.grid)
        paths.advance(paths.grid.steps)
        return paths

    def advance(
        self, particles: Particles, law: Start, end: float, instants: Array, follow: Callable[[Simulation], Found]
    ) -> tuple[Simulation, Found]:
        """`follow` moves new paths, which begin as these do. It is called again if they fail, or need shorter steps."""
        scenario = self._scenario.part(law, particles.time, [end])

        def attempt(plan: Plan) -> tuple[Simulation, Found]:
            due = plan.grid.nearest(instants)
            due = due[due < plan.grid.steps]
            simulation = Simulation(scenario, plan, self._resumed(particles, plan, plan.grid, due), self._run)
            return simulation, follow(simulation)

        if self._needs_pilot(particles, end):
            self._plan_ahead(particles, law, end)
        while True:
            simulation, found = self._try(scenario, attempt)
            if not self.refine_steps(particles, simulation.paths.particles):
                break
        steps = simulation.plan.grid.steps
        effort = simulation.paths.effort
        self.count(steps, steps * effort.cost * len(particles.weights), effort.substeps)
        return simulation, found

    def count(self, steps: int, last_work: float, substeps: float) -> None:
        """Notes steps that were taken, with the work and the substeps of their last interval."""
        self.steps += steps
        self.last_work = last_work
        self.substeps = substeps
        check_work(self._scenario, self.steps)

    def skip(self, intervals: int) -> None:
        """Moves on from the noise of so many intervals."""
        self._key += intervals

    def noise(self, ahead: int = 0) -> Noise:
        """The noise of the interval that is so many after the next."""
        return Noise(np.uint64(self._key + ahead))

    def plain_plan(self, start: float, ends: Array) -> Plan | None:
        """A plan through as many of these stops as need no pilot, no timed event and no second thread, if any do."""
        if not self.schemes or self.last_work > ONE_THREAD_WORK or ends[0] == start or self._scenario.system.mean_field:
            return None
        index = self._index(start)
        timed = self._scenario.system.rules.times
        starts = np.r_[start, ends[:-1]]
        edges = self.schemes[index].grid.edges
        later = self.schemes[index + 1 : index + 2]
        is_plain = ends < timed[timed > start].min(initial=np.inf)
        is_plain &= starts < (later[0].grid.edges[0] if later else np.inf)
        if not self._scenario.request.step:
            is_plain &= (start >= edges[0]) & ((start >= edges[-1]) | (ends <= edges[-1]))
        if self._may_replan:
            is_plain &= (self._stops.searchsorted(ends) < self._next_pilot) & ~self._is_long(start, ends - starts)
        ends = ends[np.logical_and.accumulate(is_plain)]
        while len(ends):
            plan = self.plan(start, float(ends[-1]))
            lengths = np.diff(plan.grid.index_of(ends), prepend=0) * plan.stepper.cost * self._scenario.ensemble
            values = plan.grid.steps * (plan.stepper.changing + 64)
            if lengths.max() <= ONE_THREAD_WORK and values <= _MOST_VALUES:
                return plan
            ends = ends[: np.argmax(lengths > ONE_THREAD_WORK) if values <= _MOST_VALUES else len(ends) // 2]
        return None

    def step_checks(self, start: float) -> StepChecks:
        """The checks that `advance` makes, for a kernel."""
        scheme = self.schemes[self._index(start)]
        is_kept = self._scenario.request.step and (self._reused or self.warnings)
        least = self._planned_spreads / _NARROWING * self._may_replan
        return StepChecks(
            least,
            self._stiffness.rates.routine(),
            self._stiffness.shares,
            np.inf if is_kept else most_stiffness(scheme),
        )

    def refine_steps(self, before: Particles, after: Particles) -> bool:
        """Shortens the steps from the first of these times on, if they were too long. Returns whether it did."""
        scheme = self.schemes[self._index(before.time)]
        stiffness = self._stiffness.between(before.state, after.state, before.time, after.time)
        if (factor := needed_refinement(scheme, stiffness)) == 1:
            return False
        if given := self._scenario.request.step:  # It is kept, and only a pilot can say whether to warn.
            if not self._reused and not self.warnings:
                self._plan_ahead(after._replace(time=before.time), self.law_of(after), after.time, stiffness)
        elif factor > _MOST_REFINING and not self._reused and before.time != self._replanned_at:
            self._plan_ahead(before, self.law_of(before), after.time)
            self._replanned_at = before.time
            self._next_pilot = 0
        else:
            finer = replace(scheme, grid=self.plan(before.time, after.time).grid).refined(factor)
            check_work(self._scenario, self.steps + finer.grid.steps)
            self._adopt(replace(finer, stiffness=stiffness))
        return not given

    def _resumed(self, particles: Particles, plan: Plan, grid: Grid, instants: Array | None = None) -> Ensemble:
        noise = self.noise()
        self.skip(1)
        return Ensemble.resumed(
            plan.stepper, grid, particles, noise, self._run, instants, grid.edges[-1] in self.postponed
        )

    def _try(self, scenario: Scenario, attempt: Callable[[Plan], tuple[Simulation, Found]]) -> tuple[Simulation, Found]:
        """Makes the attempt by the scheme that holds, or else by a plan for this interval alone."""
        start = scenario.request.start_time
        end = scenario.request.times[-1]
        try:
            if self.schemes and not (self._may_replan and self._is_long(start, end - start)):
                return attempt(self.plan(start, end))
        except EventError as failure:
            raise explain_event(failure, scenario) from None
        except PathError:
            pass
        with self._run.clock("setup"):
            simulation, found = follow_plan(Analysis(scenario, scenario.system, self._run), None, attempt)
        self._adopt(Scheme.of(simulation.plan, self._pilot_stiffness(simulation.plan, simulation.paths.state)))
        self._next_pilot = 0
        return simulation, found

    @property
    def _may_replan(self) -> bool:
        """Whether pilots go on choosing the step."""
        return not self._reused and not self._scenario.request.step

    def _is_long(self, start: float, lengths: Array | float) -> Array:
        """Whether intervals of these lengths are too long for the scheme that holds at the start."""
        edges = self.schemes[self._index(start)].grid.edges
        return np.asarray(lengths > _LONG * _AHEAD * (edges[-1] - edges[0]))

    def _needs_pilot(self, particles: Particles, end: float) -> bool:
        if self._reused or (self.schemes and self._scenario.request.step):
            return False
        narrowed = (_NARROWING * self._spreads(particles) < self._planned_spreads).any()
        return bool(narrowed or self._stops.searchsorted(end) >= self._next_pilot)

    def _plan_ahead(self, particles: Particles, law: Start, end: float, stiffness: float = 0.0) -> None:
        start = particles.time
        index = int(self._stops.searchsorted(end))
        stops = self._stops[index : index + _AHEAD]
        # The first reading can change the law most, so the first plan is only for the way to it.
        alone = not self.schemes and not self._scenario.request.step
        stops = stops[:1] if alone else stops[stops - start <= _LONG * _AHEAD * (end - start)]
        growth = 1 if alone else _AHEAD if index < _AHEAD**3 else 2
        self._next_pilot = max(index + 1, growth * index)
        self._planned_spreads = self._spreads(particles)
        scenario = self._scenario.part(law, start, stops.tolist())
        is_series = self._is_smooth and len(self._stops) > 1
        share = len(stops) / min(len(self._stops), _AHEAD) if is_series else 1
        try:
            with self._run.clock("setup"):
                plan = make_plan(Analysis(scenario, scenario.system, self._run, is_series, share))
        except DivergedError:  # With no readings to hold it, it may.
            return
        usual = np.quantile(plan.grid.sizes, 0.5, weights=plan.grid.counts, method="inverted_cdf")
        bias = plan.bias and replace(plan.bias, estimate=plan.bias.estimate.max(keepdims=True))
        stiffness = max(stiffness, self._pilot_stiffness(plan, particles.state))
        self._adopt(Scheme.of(replace(plan, step=self._scenario.request.step or float(usual), bias=bias), stiffness))

    def _pilot_stiffness(self, plan: Plan, state: Array) -> float:
        last = plan.bias.last.state if isinstance(plan.bias, Bias) else state
        return self._stiffness.between(state, last, *plan.grid.edges[[0, -1]])

    def _adopt(self, scheme: Scheme) -> None:
        start = scheme.grid.edges[0]
        earlier = [one for one in self.schemes if one.grid.edges[0] < start]
        self.schemes = [*earlier, scheme, *(one for one in self.schemes if one.grid.edges[0] > start)]

    def _index(self, time: float) -> int:
        return max(bisect(self.schemes, time, key=lambda scheme: scheme.grid.edges[0]) - 1, 0)

    def _spreads(self, particles: Particles) -> Array:
        """Each state's standard deviation, or 0 where that is only rounding, as after an exact reading."""
        points = particles.state[: self._scenario.system.dimension, :SAMPLED]
        spreads = points.std(axis=1)
        return np.where(spreads > 1e-12 * np.abs(points[:, 0]), spreads, 0.0)

    @cached_property
    def _is_smooth(self) -> bool:
        """Whether Heun's step has its second order. Over many intervals it then beats Euler's in cost and error."""
        system = self._scenario.system
        is_free = self._scenario.request.integrator is None
        return is_free and system.has_additive_noise and not system.rules and not self.analysis.has_steep_regions

    @cached_property
    def _stiffness(self) -> Stiffness:
        return Stiffness(self.analysis)

"""Takes a filter's paths from one stop to the next.

A pilot run for each leg would cost more than the leg, and one for the whole job would see the law as it is with no
observations. So a few legs ahead are planned from the law of the moment, ever more rarely, and their step is kept.
It is far finer than those legs may need, which is the margin for an equation that stiffens before the next plan.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.method import Simulation
from proxflow.errors import DivergedError
from proxflow.kernels.machine import Noise
from proxflow.laws.initial import ParticleStart, SampledStart, Start
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.failures import EventError, PathError
from proxflow.paths.grid import Grid
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.attempts import plan_and_follow
from proxflow.paths.planning.diagnosis import explain_event
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.planner import make_plan
from proxflow.requests.scenario import Scenario

Found = TypeVar("Found")
_AHEAD = 8
"""Legs in a plan, and the factor by which the time to the next plan grows."""
_LONG = 4
"""A leg that is so many times as long as all that were planned together gets a plan of its own."""


class Legs:
    """`stops` are the times of the outputs and the observations."""

    def __init__(self, scenario: Scenario, stops: list[float], generator: np.random.Generator, run: Run) -> None:
        self._scenario, self._stops, self._generator, self._run = scenario, stops, generator, run
        self.analysis = Analysis(
            scenario.part(scenario.start, scenario.request.start_time, stops), scenario.system, run
        )
        self._plan: Plan | None = None
        self._planned_span, self._next_plan = 0.0, 0
        self.warnings: list[Notice] = []

    def scenario(self, start: Start, first: float, leg: int) -> Scenario:
        return self._scenario.part(start, first, [self._stops[leg]])

    def law_of(self, paths: Ensemble) -> SampledStart:
        return SampledStart(ParticleStart(paths.points.T, paths.weights), self._scenario.start.has_density)

    def cross(
        self, leg: int, paths: Ensemble, start: Start, instants: Array, follow: Callable[[Simulation], Found]
    ) -> tuple[Simulation, Found]:
        """`follow` moves new paths, which begin as these are. It may be called again if they fail."""
        scenario, noise = self.scenario(start, paths.time, leg), Noise(self._generator.integers(2**64, dtype=np.uint64))

        def attempt(plan: Plan) -> tuple[Simulation, Found]:
            grid = plan.grid
            due = grid.nearest(instants)
            moving = Ensemble(plan.stepper, grid, paths.state, paths.weights, noise, self._run, due[due < grid.steps])
            simulation = Simulation(scenario, plan, moving, self._run)
            self.warnings += plan.warnings
            return simulation, follow(simulation)

        try:
            with self._run.clock("setup"):
                plan = self._usual_plan(leg, scenario)
            if plan:
                return attempt(plan)
        except EventError as failure:
            raise explain_event(failure, scenario) from None
        except PathError:
            pass
        with self._run.clock("setup"):
            return plan_and_follow(scenario, scenario.system, self._run, attempt)

    def _usual_plan(self, leg: int, scenario: Scenario) -> Plan | None:
        first, end = scenario.request.start_time, self._stops[leg]
        if leg >= self._next_plan and end > first:
            self._plan_ahead(leg, scenario.start, first)
        if end == first:
            return Plan(self.analysis.stepper(self.analysis.usual), Grid.at(end), 0.0, None, self.analysis.forcing)
        if self._plan is None or (end - first > _LONG * self._planned_span and not scenario.request.step):
            return None
        return replace(self._plan, grid=self._plan.grid.between(first, end))

    def _plan_ahead(self, leg: int, start: Start, first: float) -> None:
        given, stops = self._scenario.request.step, np.array(self._stops[leg : leg + _AHEAD])
        # The first observation can change the law most, so the first plan is only for the way to it.
        stops = (
            stops[:1]
            if self._plan is None and not given
            else stops[stops - first <= _LONG * _AHEAD * (stops[0] - first)]
        )
        self._next_plan = len(self._stops) if given else max(leg + 1, _AHEAD * leg) if leg < _AHEAD**3 else 2 * leg
        try:
            ahead = make_plan(
                Analysis(self._scenario.part(start, first, stops.tolist()), self._scenario.system, self._run)
            )
        except DivergedError:  # With no observations to hold it, it may.
            return
        usual = np.quantile(ahead.grid.sizes, 0.5, weights=ahead.grid.counts, method="inverted_cdf")
        step = given or min(float(usual), self.analysis.longest)
        grid = replace(self.analysis.grid_of(step), fineness=ahead.grid.fineness)
        stepper = self.analysis.stepper(ahead.stepper.integrator.name, ahead.stepper.care.hazards is not None)
        bias = ahead.bias and replace(ahead.bias, estimate=ahead.bias.estimate.max(keepdims=True))
        self._plan, self._planned_span = Plan(stepper, grid, step, bias, self.analysis.forcing), stops[-1] - first
        self.warnings += ahead.warnings

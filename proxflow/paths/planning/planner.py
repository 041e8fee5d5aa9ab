"""Chooses the integrator and the time grid."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.errors import DivergedError, SolveError
from proxflow.models.system import System
from proxflow.paths.ensemble import PathError
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.paths.integrators import INTEGRATORS
from proxflow.paths.planning.pilot import Bias, Pilot, fastest_rate
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.refinement import TOLERANCE, Trial, grade, refine
from proxflow.paths.seeds import Stream, randomness
from proxflow.paths.stepper import Stepper
from proxflow.requests.budget import FEWEST_AUTOMATIC_STEPS, check_work, most_steps
from proxflow.requests.scenario import Scenario

_PLAIN_STEPS = 2**13
"""Past this many even steps of the usual integrator, it pays to look for something better."""
_MOST_AUTOMATIC_STEPS = 2**24
_FEWEST_TO_AN_OUTPUT = 32


class Planner:
    def __init__(self, scenario: Scenario, system: System, run: Run, integrator: str | None = None) -> None:
        self.scenario, self.request, self.system, self.run = scenario, scenario.request, system, run
        self.times = np.array(self.request.times)
        start, end = self.request.start_time, self.request.times[-1]
        self.span, self.forcing = end - start, Forcing(system, start, end)
        self.edges = np.unique(np.r_[start, self.times, self.forcing.switches])
        self.longest = self.forcing.longest_step(start, end)
        generator, self.noise = randomness(scenario, Stream.PILOT)
        self.points = scenario.start.sample(256 if self.request.step else 512, generator)
        if not system.noises:
            self.points = self.points[:, :128]
        self.fixed = integrator or self.request.integrator
        self.usual = self.fixed or ("euler" if system.noises else "rk4")
        self._pilots: dict[str, Pilot] = {}

    def plan(self) -> Plan:
        if self.span == 0:
            grid = Grid.of_counts(self.edges, np.empty(0))
            return Plan(self._pilot(self.usual).stepper, grid, self.request.step or 0.0, None, self.forcing)
        if not np.isfinite(self._rates).all():
            raise DivergedError(
                f"The drift or the diffusion is not finite at t = {self.request.start_time:.6g}, on the initial law. "
                "Look for the root or logarithm of a negative number, or a division by zero, "
                "and guard it with max() or where(), or narrow the initial law."
            )
        return self._given(self.request.step) if self.request.step else self._automatic()

    def _given(self, step: float) -> Plan:
        pilot, grid = self._pilot(self.usual), Grid.of_step(self.edges, step)
        check_work(self.scenario, grid.steps)
        try:
            bias = pilot.measure(grid, self.times)
        except PathError:
            bias = None
        warnings = []
        if reason := self._objection_to(grid, bias):
            message = f"The step {step:.6g} is too coarse: {reason}. Reduce `step`, or leave it out."
            warnings.append(Notice(code="coarse_step", message=message))
        return Plan(pilot.stepper, grid, step, bias, self.forcing, warnings)

    def _objection_to(self, grid: Grid, bias: Bias | None) -> str | None:
        if bias is None:
            return "a pilot run with it did not stay finite"
        worst = np.maximum(bias.at_least, bias.of_integrals)
        if worst.max() > TOLERANCE:
            index = int(np.argmax(worst))
            size = max(bias.estimate[index], bias.of_integrals[index])
            return f"it biases the result by about {100 * size:.3g}% of the spread at t = {self.times[index]:.6g}"
        if grid.largest_step > 2 * self.longest:
            return f"it can miss features in time that need a step of {self.longest:.3g}"
        if bias.at_most.max() > 5 * TOLERANCE and grid.largest_step * (rate := fastest_rate(bias.last)) > 0.1:
            return f"the equation changes paths on a time scale of {1 / rate:.3g}"
        return None

    def _automatic(self) -> Plan:
        limit = min(most_steps(self.scenario), _MOST_AUTOMATIC_STEPS)
        failure: PathError | None = None
        failed: set[str] = set()
        for budget, attempts in self._rounds(limit):
            best: tuple[str, Trial] | None = None
            for name, graded in attempts:
                try:
                    trial = None if name in failed else self._search(name, graded, budget)
                except PathError as error:
                    failure, trial = failure or error, None
                    failed.add(name)
                if trial is not None:
                    best, budget = (name, trial), trial.grid.steps * INTEGRATORS[name].cost / 1.5
            if best is not None:
                return self._accept(*best)
        raise failure or SolveError(
            f"No step keeps the bias under 1% of the spread in {limit:,} steps or fewer. Give `step` to accept "
            "some bias, or use an earlier last time, a smaller ensemble or another `integrator`.",
            "step_not_found",
        )

    def _rounds(self, limit: int) -> Iterator[tuple[float, list[tuple[str, bool]]]]:
        """Growing budgets of work, each with the integrators to try and whether their grid is graded."""
        plain = _PLAIN_STEPS + 2 * len(self.edges)
        yield min(plain, limit) * INTEGRATORS[self.usual].cost, [(self.usual, False)]
        names = [self.usual]
        # The paper's recursion is stated for Euler-Maruyama steps.
        if self.fixed is None and self.request.method.type != "stepwise":
            if INTEGRATORS["exponential"].objection(self.system) is None:
                yield min(plain, limit) * INTEGRATORS["exponential"].cost, [("exponential", False)]
            names = ["heun", "euler", "implicit"] if self.system.noises else ["rk4", "implicit"]
        for power in range(1 + max(0, math.ceil(math.log(limit / plain, 8)))):
            yield 8.0 ** (power + 1) * plain, [(name, True) for name in names]

    def _search(self, name: str, graded: bool, work: float) -> Trial | None:
        steps = min(work / INTEGRATORS[name].cost, most_steps(self.scenario), _MOST_AUTOMATIC_STEPS)
        if graded:
            return grade(self._pilot(name), self.edges, self.times, self.forcing, steps)
        first = min(self.span / FEWEST_AUTOMATIC_STEPS, self.longest)
        # An early output gets enough steps for its law to take shape, even where its moments need fewer.
        elapsed = self.times[np.searchsorted(self.times, self.edges[1:])] - self.edges[0]

        def grid_for(factor: float) -> Grid:
            return Grid.of_step(self.edges, np.minimum(first / factor, elapsed / _FEWEST_TO_AN_OUTPUT))

        return refine(self._pilot(name), grid_for, self.times, steps)

    def _accept(self, name: str, trial: Trial) -> Plan:
        stepper, drift = self._pilot(name).stepper, trial.bias.along_paths
        warnings = []
        if stepper.order > 2 and drift.max() > TOLERANCE:
            message = (
                f"From t = {self.times[np.argmax(drift > TOLERANCE)]:.6g} on, single paths change with the step "
                "however small it is, as in chaos. Rely on the statistics of a spread of paths, not on any one."
            )
            warnings.append(Notice(code="chaotic_paths", message=message))
        return Plan(stepper, trial.grid, trial.grid.largest_step, trial.bias, self.forcing, warnings)

    def _pilot(self, name: str) -> Pilot:
        if name not in self._pilots:
            scales = self._scales() if name == "tamed" else np.zeros(0)
            self._pilots[name] = Pilot(
                Stepper(self.system, INTEGRATORS[name], scales), self.points, self.noise, self.run
            )
        return self._pilots[name]

    @cached_property
    def _rates(self) -> Array:
        """The drift and the diffusion's varying entries at the pilot's first points."""
        return self.system.coefficients(self.points, self._first_values())

    def _first_values(self) -> Array:
        just_after = self.request.start_time + 1e-9 * (self.edges[1] - self.edges[0] if self.span else 0)
        return self.system.values(just_after, self.points, np.full(self.points.shape[1], 1 / self.points.shape[1]))

    def _scales(self) -> Array:
        """A small size for each state in its own units, from its noise and its start, or else its drift."""
        size = self.system.dimension
        amplitudes = self.system.program(self.system.amplitudes)(self.points, self._first_values())
        reach = (amplitudes**2).mean(axis=1).reshape(len(self.system.states), -1).sum(axis=1)[:size] * self.span
        scales = np.sqrt((self.points**2).mean(axis=1) / 400 + reach)
        return np.where(scales > 0, scales, np.abs(self._rates[:size]).mean(axis=1) * self.span)

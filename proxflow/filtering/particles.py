"""The filter for any model: weighted paths, which are drawn afresh from kernels where a measurement is sharp."""

from functools import partial

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.fit.error import MEAN_DEVIATION
from proxflow.densities.method import Density, Simulation
from proxflow.densities.mixture import MixtureMethod
from proxflow.expressions.graph import uses
from proxflow.filtering import posterior
from proxflow.filtering.launch import first_simulation
from proxflow.filtering.legs import Legs
from proxflow.filtering.likelihoods import likelihood_of
from proxflow.filtering.lineage import Lineage
from proxflow.filtering.log import FilterLog
from proxflow.filtering.update import Update, Weighing, retained
from proxflow.laws.gaussians import Frame
from proxflow.laws.initial import Start
from proxflow.outputs.report import Report
from proxflow.outputs.solution import Solution
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.budget import check_work
from proxflow.requests.scenario import Scenario

_FEWEST = 30
"""Effective paths under which the result warns."""
_MOST_FITS = 16
"""With more observations than this, a sharp one takes quick cells in the place of a whole fit."""


class ParticleFilter:
    def __init__(self, scenario: Scenario, run: Run) -> None:
        assert scenario.sensor
        self._scenario, self._run, request = scenario, run, scenario.request
        self._observed = {time: index for index, time in enumerate(scenario.sensor.times.tolist())}
        self._outputs, self._stops = set(request.times), sorted({*request.times, *self._observed})
        generator = randomness(scenario, Stream.FILTER)[0]
        # The paths' noise has a stream of its own, so that jobs with one seed share it whatever else they draw.
        self._legs, self._log = Legs(scenario, self._stops, generator.spawn(1)[0], run), FilterLog(scenario.sensor)
        first = first_simulation(self._legs.analysis)._replace(scenario=scenario)
        self._paths, self._report = first.paths, Report(first)
        self._likelihood = likelihood_of(scenario.sensor, scenario.system)
        self._lineage = Lineage(first.paths.weights, _forgets(scenario), generator)
        self._fits = request.method.type == "mixture" and len(self._observed) <= _MOST_FITS
        self._update = Update(scenario, self._likelihood, self._lineage, generator, self._fits)
        self._instants = self._log.instants(request.start_time, request.times[-1])
        self._has_density, self._is_conditioned, self._steps = request.method.type == "mixture", False, 0

    def solve(self) -> Solution:
        with self._run.clock("paths"):
            for leg, time in enumerate(self._stops):
                self._cross(leg, time)
                self._run.report(0.98 * (leg + 1) / len(self._stops))
        self._log.warnings += self._legs.warnings
        diagnostics = {
            "filter": "particle",
            "steps": self._steps,
            "resamplings": self._lineage.resamplings,
            "kernel_updates": self._update.redrawn,
        }
        stderr = self._lineage.log_likelihood_stderr(self._paths.weights)
        return self._report.solution(self._log.account(stderr, diagnostics, self._scenario.system.dimension))

    def _cross(self, leg: int, time: float) -> None:
        index, wanted = self._observed.get(time), self._has_density and time in self._outputs
        instants = self._instants[slice(*np.searchsorted(self._instants, [self._paths.time, time], "right"))]
        cross = partial(self._legs.cross, leg, self._paths, self._law(), instants)
        simulation, density = cross(_fitted if wanted else _moved)
        if index is not None:
            weighing = self._update.weigh(index, simulation.paths)
            if weighing.is_sharp and not wanted and self._fits:
                simulation, density = cross(_fitted)
                weighing = self._update.weigh(index, simulation.paths)
            density = self._observe(index, simulation, weighing, density, wanted)
        elif wanted:
            density = posterior.with_doubt(density, self._doubt(simulation))
        self._paths, self._steps = simulation.paths, self._steps + simulation.plan.grid.steps
        check_work(self._scenario, self._steps)
        self._remember(instants, time)
        if time in self._outputs:
            stderr = partial(self._lineage.stderr, self._paths.weights) if self._is_conditioned else None
            self._report.turn_to(simulation, stderr)
            self._report.add(density)

    def _law(self) -> Start:
        at_start = not self._is_conditioned and self._paths.time == self._scenario.request.start_time
        return self._scenario.start if at_start else self._legs.law_of(self._paths)

    def _observe(
        self, index: int, simulation: Simulation, weighing: Weighing, predicted: Density, wanted: bool
    ) -> Density:
        paths, conditioned = simulation.paths, None
        if not self._likelihood.is_given(index):
            self._log.add(index, 0.0, self._lineage.distinct(paths.weights), weighing.sight.predicted)
            return posterior.with_doubt(predicted, self._doubt(simulation)) if wanted else Density()
        with self._run.clock("proximal"):
            doubt = self._doubt(simulation) if wanted else 0.0
            prior = Frame.of(*paths.moments()[:2]) if wanted else None
            if predicted.mixture and not predicted.is_bounded and not paths.system.rules.alters:
                conditioned = self._update.condition(index, paths, predicted.mixture)
        outcome = self._update.apply(index, paths, weighing, conditioned)
        self._log.add(index, outcome.log, outcome.effective, weighing.sight.predicted, outcome.shift)
        self._is_conditioned = True
        if outcome.effective < min(_FEWEST, len(paths.weights) / 10) and not self._log.warnings:
            self._log.warnings.append(_depleted(paths.time, outcome.effective))
        if prior is None:
            return Density()
        with self._run.clock("proximal"):
            logs, share = partial(self._likelihood.logs, index), retained(prior, paths) ** 0.5
            found = posterior.from_kernels(simulation, predicted, conditioned, logs, share) if conditioned else None
            return posterior.best(simulation, self._legs.law_of(paths), found, share * doubt)

    def _doubt(self, simulation: Simulation) -> float:
        """The error of log density from noise that paths share, and which a fit to them therefore cannot see."""
        if not self._is_conditioned:
            return 0.0
        paths = simulation.paths
        mean, covariance, points = paths.moments()
        white = Frame.of(mean, covariance).inward(points)
        variances = [
            self._lineage.stderr(paths.weights, row) ** 2 - paths.weights**2 @ row**2
            for row in (*white, *((white**2 - 1) / 2))
        ]
        return MEAN_DEVIATION * float(np.sqrt(max(sum(variances), 0)))

    def _remember(self, instants: Array, time: float) -> None:
        if not len(instants):
            return
        paths, passed = self._paths, self._paths.history()
        for row in zip(passed.times, passed.mean, passed.covariance, strict=True):
            self._log.add_moments(*row)
        if len(passed.times) < len(instants):
            self._log.add_moments(time, *paths.moments()[:2])


def _moved(simulation: Simulation) -> Density:
    simulation.move(simulation.plan.grid.steps)
    return Density()


def _fitted(simulation: Simulation) -> Density:
    with simulation.run.clock("proximal"):
        follower = MixtureMethod(simulation.scenario).follow(simulation)
        follower.move(simulation.plan.grid.steps)
        return follower.density(0)


def _forgets(scenario: Scenario) -> bool:
    """Whether noise or jumps reach every state that is uncertain. They do not reach an unknown parameter."""
    system = scenario.system
    reached = {i for i, row in enumerate(system.diffusion) if not all(g.is_number(0) for g in row)}
    reached |= {state for event in system.rules.events for state in event.resets if system.rules.is_random}
    while fed := {
        i for i, f in enumerate(system.drift) if i not in reached and uses([f], [system.states[j] for j in reached])
    }:
        reached |= fed
    return not np.delete(np.diag(scenario.start.moments()[1]), list(reached)).any()


def _depleted(time: float, effective: float) -> Notice:
    return Notice(
        code="depleted_ensemble",
        message=f"After the observation at t = {time:.10g} the ensemble is worth only {effective:.0f} paths, so the "
        "law and its standard errors are unreliable from there on. Raise `ensemble`.",
    )

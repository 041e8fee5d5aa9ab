"""With no noise, log ρ changes by −∫div f dt along each path, and nothing needs fitting."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.comparison import Comparison
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.method import Density, Simulation
from proxflow.densities.sources.base import Answer, Source
from proxflow.densities.thin.flows import CHECKS, Flows, divergence, has_flow, pulled_back
from proxflow.densities.thin.pieces import Pieces
from proxflow.kernels.machine import Noise
from proxflow.laws.function import PulledBack
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import GaussianStart
from proxflow.models.discontinuities import change_of_flux
from proxflow.models.edges import rooted_states
from proxflow.models.system import System
from proxflow.paths.ensemble import Ensemble
from proxflow.requests.scenario import Scenario

_PROBES, _SCOUTS = 256, 32
_AGREED, _MOST_FUNCTION_ERROR = 1e-7, 0.05
"""Gaps between the function and the values along the paths."""
_MOST_MIXTURE_ERROR = 0.3
"""Beyond this a later job does better to start from the points."""


class AlongPaths(Source):
    """It needs paths of the system `with_volume`."""

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        count = max(self.scenario.particles, _PROBES)
        self._first_logs = self.scenario.start.log_density(self.paths.points[:, :count].T, self.paths.region)
        self._flows = Flows(simulation) if has_flow(self.scenario) else None
        first = self.paths.state[:, :_SCOUTS]
        self._scouts = Ensemble(
            self.plan.stepper, self.plan.grid, first, self.paths.weights[:_SCOUTS], Noise(np.uint64(0)), self.run
        )
        """Copies of some paths, which go ahead to the next time at which the flow is tried."""
        self._gaps: dict[int, float] = {}

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        """Not if the flow changes speed abruptly across a surface, or runs into an edge, which div f does not show."""
        system = scenario.system
        if system.noises or scenario.sensors or not scenario.start.has_density or rooted_states(scenario.edges):
            return False
        rules = system.rules
        is_periodic = all(scenario.probe.is_periodic(system.drift, state) for state in rules.periods)
        if rules.mirrors or rules.resets or rules.moves_at_random or not is_periodic:
            return False
        return not scenario.is_discontinuous(system.drift, change_of_flux)

    def density(self, output: int) -> Answer:
        volumes, bias = self.paths.state[self.scenario.system.dimension, : len(self._first_logs)], self.plan.bias
        error = 1.0 if bias is None else float(bias.of_integrals[output] + bias.along_paths[output])
        logs = self._first_logs - volumes
        density = Density(logs[: self.scenario.particles], error, notes={"density_source": "along_paths"})
        if self._flows:
            self._add_function(density, self._flows, output)
            self._add_mixture(density, output, logs[:_PROBES], error)
        return density

    def _add_function(self, density: Density, flows: Flows, output: int) -> None:
        start = self.scenario.start
        assert density.log_density is not None
        if not isinstance(start, GaussianStart | IndependentStart) or not (trial := flows.trial(output, start)):
            return
        if (checked := flows.check_after(output)) not in self._gaps:
            self._gaps[checked] = self._gap(
                flows, pulled_back(start, replace(trial.flow, end=self.scenario.request.times[checked])), checked
            )
        if not (gap := self._gaps[checked]) + trial.error < _MOST_FUNCTION_ERROR:
            return
        density.function, density.error = pulled_back(start, trial.flow), max(density.error or 0, gap)
        # Each output time would need a trip back of its own, so many keep the values of the paths.
        if gap > _AGREED and len(self.scenario.request.times) <= CHECKS:
            logs = density.function.log_density(self.simulation.returned(), flows.rates)
            density.log_density = np.where(np.abs(logs - density.log_density) < 1, logs, density.log_density)
            density.error = trial.error

    def _gap(self, flows: Flows, function: PulledBack, output: int) -> float:
        """From the values along the paths. A cloud can be thinner than the error of their steps."""
        self._scouts.advance(self.plan.stops(self.scenario)[output])
        logs = self._first_logs[:_SCOUTS] - self._scouts.state[self.scenario.system.dimension]
        return Comparison.of(function.log_density(self._scouts.points.T, flows.rates), logs).gap

    def _add_mixture(self, density: Density, output: int, logs: Array, error: float) -> None:
        if not self._pieces or not (mixture := self._pieces.at(output)):
            return
        gap = Comparison.of(logs, mixture.log_density(self.paths.points[:, : len(logs)].T)).gap
        if gap < _MOST_MIXTURE_ERROR:
            density.mixture, density.notes["mixture_error"] = mixture, float(np.hypot(gap, error))

    @cached_property
    def _pieces(self) -> Pieces | None:
        start, flows = self.scenario.start, self._flows
        if not flows or not isinstance(start, GaussianStart):
            return None
        return Pieces(self.simulation, start.law, flows.checks_from(0), flows.generator)


def with_volume(system: System) -> System:
    """The system with one more state, ∫div f dt."""
    return system.with_integral(divergence(system))

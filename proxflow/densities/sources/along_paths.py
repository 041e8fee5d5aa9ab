"""The method of characteristics for Liouville's equation: with no noise, log ρ changes by −∫div f dt along a path."""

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
from proxflow.laws.function import PulledBack
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import GaussianStart
from proxflow.models.discontinuities import change_of_flux
from proxflow.models.edges import rooted_states
from proxflow.models.system import System
from proxflow.requests.scenario import Scenario

_PROBES = 256
_COPIES = 32
_AGREED = 1e-7
"""Past this gap from the function, the values along the paths are replaced by it, as on a halo orbit."""
_MOST_FUNCTION_ERROR = 0.05
"""Past this the function is not stored. Chaos soon makes a cloud thinner than the error of the steps."""
_MOST_MIXTURE_ERROR = 0.3
"""Beyond this a later job does better to start from the points."""


class AlongPaths(Source):
    """The density at the points, with nothing fitted. It needs paths of the system `with_volume`."""

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        count = max(self.scenario.particles, _PROBES)
        self._first_logs = self.scenario.start.log_density(self.paths.points[:, :count].T, self.paths.region)
        self._flows = Flows(simulation) if has_flow(self.scenario) else None
        self._copies = simulation.launch(self.paths.state[:, :_COPIES])
        """Copies of some paths, which go ahead to the next time at which the flow is checked."""
        self._gaps: dict[int, float] = {}

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        """It does not if the flow jumps across a surface, or runs into an edge, which div f does not show."""
        system = scenario.system
        if system.noises or scenario.sensors or not scenario.start.has_density or rooted_states(scenario.edges):
            return False
        rules = system.rules
        is_periodic = all(scenario.probe.is_periodic(system.drift, state) for state in rules.periods)
        if rules.mirrors or rules.resets or rules.moves_at_random or not is_periodic:
            return False
        return not scenario.is_discontinuous(system.drift, change_of_flux)

    def density(self, output: int, best: Density | None = None) -> Answer:
        volumes = self.paths.state[self.scenario.system.dimension, : len(self._first_logs)]
        bias = self.plan.bias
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
        if not isinstance(start, GaussianStart | IndependentStart) or not (trip := flows.round_trip(output, start)):
            return
        if (checked := flows.check_after(output)) not in self._gaps:
            later = replace(trip.flow, end=self.scenario.request.times[checked])
            self._gaps[checked] = self._gap(flows, pulled_back(start, later), checked)
        if not (gap := self._gaps[checked]) + trip.error < _MOST_FUNCTION_ERROR:
            return
        density.function = pulled_back(start, trip.flow)
        density.error = max(density.error or 0, gap)
        # Each output time would need a trip back of its own, so many keep the values of the paths.
        if gap > _AGREED and len(self.scenario.request.times) <= CHECKS:
            logs = density.function.log_density(self.simulation.returned(), flows.rates)
            density.log_density = np.where(np.abs(logs - density.log_density) < 1, logs, density.log_density)
            density.error = trip.error

    def _gap(self, flows: Flows, function: PulledBack, output: int) -> float:
        """Returns the mean gap between the function and the values along the paths."""
        self._copies.advance(self.plan.stops(self.scenario)[output])
        logs = self._first_logs[:_COPIES] - self._copies.state[self.scenario.system.dimension]
        return Comparison.of(function.log_density(self._copies.points.T, flows.rates), logs).gap

    def _add_mixture(self, density: Density, output: int, logs: Array, error: float) -> None:
        if not self._pieces or not (mixture := self._pieces.at(output)):
            return
        gap = Comparison.of(logs, mixture.log_density(self.paths.points[:, : len(logs)].T)).gap
        if gap < _MOST_MIXTURE_ERROR:
            density.mixture = mixture
            density.notes["mixture_error"] = float(np.hypot(gap, error))

    @cached_property
    def _pieces(self) -> Pieces | None:
        if not self._flows or not isinstance(self.scenario.start, GaussianStart):
            return None
        return Pieces(self.simulation, self.scenario.start.law, self._flows, 0)


def with_volume(system: System) -> System:
    """The system with one more state, ∫div f dt."""
    return system.with_integral(divergence(system))

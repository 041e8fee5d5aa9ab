"""With no noise, log ρ changes by −∫div f dt along each path, and nothing needs fitting."""

import numpy as np

from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.method import Density, Simulation
from proxflow.densities.sources.base import Answer, Source
from proxflow.expressions.graph import substitute
from proxflow.models.discontinuities import change_of_flux
from proxflow.models.edges import rooted_states
from proxflow.models.system import System
from proxflow.requests.scenario import Scenario


class AlongPaths(Source):
    """It needs paths of the system `with_volume`."""

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        self._first_logs = self.scenario.start.log_density(simulation.returned(), self.paths.region)

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        """Not if the flow changes speed abruptly across a surface, or runs into an edge, which div f does not show."""
        system = scenario.system
        if system.noises or not scenario.start.has_density or rooted_states(scenario.edges):
            return False
        rules = system.rules
        if rules.mirrors or rules.resets or rules.moves_at_random or not _is_periodic(scenario):
            return False
        return not scenario.is_discontinuous(system.drift, change_of_flux)

    def density(self, output: int) -> Answer:
        volumes, bias = self.paths.state[self.scenario.system.dimension, : self.scenario.particles], self.plan.bias
        error = 1.0 if bias is None else float(bias.of_integrals[output] + bias.along_paths[output])
        return Density(self._first_logs - volumes, error, notes={"density_source": "along_paths"})


def _is_periodic(scenario: Scenario) -> bool:
    """Whether the drift is the same at both ends of each periodic range."""
    system = scenario.system
    for state, bounds in system.rules.periods.items():
        ends = [substitute(system.drift, {system.states[state]: system.graph.wrap(end)}) for end in bounds]
        here, low, high = np.split(
            scenario.probe.function([*system.drift, *ends[0], *ends[1]])(scenario.probe.points), 3
        )
        if not (np.abs(high - low) <= 1e-9 * (np.abs(here) + np.abs(low)).max(axis=1, keepdims=True)).all():
            return False
    return True


def with_volume(system: System) -> System:
    """The system with one more state, ∫div f dt."""
    return system.with_integral(system.graph.total(row[i] for i, row in enumerate(system.jacobian)))

"""With no noise, log ρ changes by −∫div f dt along each path, and nothing needs fitting."""

from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.method import Density, Simulation
from proxflow.densities.sources.base import Answer, Source
from proxflow.models.discontinuities import change_of_flux
from proxflow.models.edges import rooted_states
from proxflow.models.system import System
from proxflow.requests.scenario import Scenario


class AlongPaths(Source):
    """It needs paths of the system `with_volume`."""

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        assert self.scenario.start.density is not None
        self._first_logs = self.scenario.start.density.log_density(simulation.returned())

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        """Not if the flow changes speed abruptly across a surface, or runs into an edge, which div f does not show."""
        system = scenario.system
        if system.noises or scenario.start.density is None or rooted_states(scenario.edges):
            return False
        return not scenario.is_discontinuous(system.drift, change_of_flux)

    def density(self, output: int) -> Answer:
        volumes, bias = self.paths.state[self.scenario.system.dimension, : self.scenario.particles], self.plan.bias
        error = 1.0 if bias is None else float(bias.of_integrals[output] + bias.along_paths[output])
        return Density(self._first_logs - volumes, error, notes={"density_source": "along_paths"})


def with_volume(system: System) -> System:
    """The system with one more state, ∫div f dt."""
    return system.with_integral(system.graph.total(row[i] for i, row in enumerate(system.jacobian)))

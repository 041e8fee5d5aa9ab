"""What the filters that move no paths share. Their outputs are fresh draws from the belief."""

from abc import abstractmethod
from typing import Any

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Density, Simulation
from proxflow.densities.mixture import no_density
from proxflow.densities.reduction import with_fewer_components
from proxflow.densities.sources.sections import FittedSection, section_of
from proxflow.laws.gaussians import Mixture
from proxflow.outputs.report import Output
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.particles import Drawn, Particles
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Filter, plain_stderr
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Stop


class PathlessFilter(Filter):
    """A filter that holds its law in closed form. Its belief has a `time`, and may have been `drawn` already."""

    most_instants = 40
    """The history has up to so many instants in one interval, since each costs a step."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        self.propagator = Propagator(scenario, setup, moves=False)
        self.generator = randomness(scenario, Stream.FILTER)[0]

    @abstractmethod
    def draw(self, belief: Any) -> Drawn: ...

    @abstractmethod
    def mixture(self, belief: Any) -> Mixture:
        """The belief as Gaussians, for a later job to start from."""

    @abstractmethod
    def density(self, belief: Any, law: Mixture, simulation: Simulation) -> Density: ...

    def launch(self) -> Ensemble:
        return self.propagator.launch()

    def instants(self, stop: Stop) -> Array:
        """Those of the history at which it finds the moments. Each costs a step of its own."""
        return stop.instants[:: -(-len(stop.instants) // self.most_instants) or 1]

    def particles(self, belief: Any) -> Particles:
        points, counts, firsts = belief.drawn or self.draw(belief)
        state = self.propagator.plan(belief.time, belief.time).stepper.state_of(points, counts, firsts)
        return Particles(state, np.full(points.shape[1], 1 / points.shape[1]), belief.time)

    def density_error(self, belief: Any) -> float | None:
        """The error of its Gaussians, if they can stand for the law of any of the states."""
        return None

    def _section(self, belief: Any, law: Mixture, simulation: Simulation) -> Density:
        error = self.density_error(belief)
        found = (
            FittedSection(simulation, None).density(0)
            if error is None
            else section_of(law, error, self.name, simulation)
        )
        return found if isinstance(found, Density) else Density(warnings=[no_density(found.reason, belief.time)])

    def output(self, belief: Any, index: int) -> Output:
        with self.setup.run.clock("paths"):
            simulation = self.propagator.standing(self.particles(belief))
        with self.setup.run.clock("proximal"):
            law = self.mixture(belief)
            density = Density()
            if self.scenario.density_states:
                density = self._section(belief, law, simulation)
            elif self.scenario.request.method.type == "mixture":
                density = with_fewer_components(self.density(belief, law, simulation), simulation)
        density.moments = self.moments(belief)
        if density.mixture is None:
            density.chained = law
        return Output(simulation, density, plain_stderr)

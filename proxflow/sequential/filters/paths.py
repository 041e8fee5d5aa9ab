"""What the filters that move paths share: the prediction, and the density of the paths at an output."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.error import MEAN_DEVIATION
from proxflow.densities.method import Density, Simulation
from proxflow.densities.mixture import MixtureMethod
from proxflow.laws.gaussians import Frame
from proxflow.laws.initial import Start
from proxflow.outputs.events import Stderr
from proxflow.outputs.report import Output
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.particles import Particles
from proxflow.paths.planning.scheme import Scheme
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Filter, Moments, Setup
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.timeline import Stop


@dataclass(frozen=True)
class PathBelief:
    particles: Particles
    law: Start | None
    """The law that the paths were drawn from, for as long as they have not moved."""
    arrival: tuple[Simulation, Density] | None
    """How they came here and the density that this gave, until a reading changes them."""


Belief = TypeVar("Belief", bound=PathBelief)


class PathFilter(Filter):
    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        self.propagator, self.generator = Propagator(scenario, setup), randomness(scenario, Stream.FILTER)[0]
        self.size, self._fits = scenario.system.dimension, scenario.request.method.type == "mixture"

    @abstractmethod
    def stderr(self, belief: Any) -> Stderr | None:
        """None while the paths are those of a plain forecast."""

    @property
    def schemes(self) -> Sequence[Scheme]:
        return self.propagator.schemes

    def launch(self) -> Ensemble:
        return self.propagator.launch()

    def predict(self, belief: Belief, stop: Stop) -> tuple[Belief, list[Moments]]:
        particles = belief.particles
        if stop.time == particles.time:
            return belief, []
        # A density at the end of the interval is best fitted with the way there, unless a reading then changes it.
        fits = self._fits and stop.output is not None and not any(reading.count for reading in stop.readings)
        law = belief.law or self.propagator.law_of(particles)
        with self.setup.run.clock("paths"):
            arrival = self.propagator.advance(particles, law, stop.time, stop.instants, _fitted if fits else _moved)
        paths, passed = arrival[0].paths, []
        if len(stop.instants):
            history = paths.history()
            passed = list(zip(history.times, history.mean, history.covariance, strict=True))
        return replace(belief, particles=paths.particles, law=None, arrival=arrival), passed

    def moments(self, belief: PathBelief) -> tuple[Array, Array]:
        return self.scenario.system.region.moments(belief.particles.state[: self.size], belief.particles.weights)[:2]

    def output(self, belief: PathBelief, index: int) -> Output:
        if belief.arrival:
            simulation, density = belief.arrival
        else:
            simulation = self.propagator.standing(belief.particles, belief.law)
            density = _fitted(simulation) if self._fits else Density()
        if (stderr := self.stderr(belief)) and density.error is not None:
            density.error = float(np.hypot(density.error, _shared_error(simulation.paths, stderr)))
        return Output(simulation, density, stderr)

    def diagnostics(self) -> dict[str, Any]:
        return {"filter": self.name, "steps": self.propagator.steps, "substeps": self.propagator.substeps}


def _moved(simulation: Simulation) -> Density:
    simulation.move(simulation.plan.grid.steps)
    return Density()


def _fitted(simulation: Simulation) -> Density:
    with simulation.run.clock("proximal"):
        follower = MixtureMethod(simulation.scenario).follow(simulation)
        follower.move(simulation.plan.grid.steps)
        return follower.density(0)


def _shared_error(paths: Ensemble, stderr: Stderr) -> float:
    """The error of log density from noise that paths share, and which a fit to them therefore cannot see."""
    mean, covariance, points = paths.moments()
    white = Frame.of(mean, covariance).inward(points)
    variances = [stderr(row) ** 2 - paths.weights**2 @ row**2 for row in (*white, *((white**2 - 1) / 2))]
    return MEAN_DEVIATION * float(np.sqrt(max(sum(variances), 0)))

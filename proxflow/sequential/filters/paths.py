"""What the filters that move paths share: the prediction, and the density of the paths at an output."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.error import MEAN_DEVIATION
from proxflow.densities.method import Density, Simulation
from proxflow.densities.mixture import MixtureMethod, no_density
from proxflow.laws.gaussians import Frame
from proxflow.laws.initial import Start
from proxflow.outputs.report import Output
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.particles import Particles
from proxflow.paths.planning.scheme import Scheme
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Filter, Moments
from proxflow.sequential.particles.posterior import conditioned_density
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.readings import Reading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Change, Stop

_CLOSE = 0.02
"""A density's error that a fit to the paths alone would not beat."""
_REFUTED = 4
"""The paths refute a density whose mean is so many standard errors from theirs."""


@dataclass(frozen=True)
class PathBelief:
    """A law that is held as weighted paths, with what its density can be made from."""

    particles: Particles
    law: Start | None
    """The law that the paths were drawn from, for as long as they have not moved."""
    arrival: tuple[Simulation, Density] | None
    """How they came here and the density that this gave, until a reading changes them."""
    predicted: Density | None = field(default=None, kw_only=True)
    """That density, even then."""
    taken: tuple[Reading, ...] = field(default=(), kw_only=True)
    """The readings that have changed them at this instant."""
    weighted: Particles | None = field(default=None, kw_only=True)
    """The paths before they were resampled, if they have just been."""
    error_covariance: Callable[[Array], Array] | None = field(default=None, kw_only=True)
    """For smoothed paths, what stands in for the filter's `covariance`."""

    def changed(self, **fields: Any) -> Self:
        """Does what `dataclasses.replace` does, in a tenth of the time. Each reading calls it five times."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **fields)
        return other


Belief = TypeVar("Belief", bound=PathBelief)


class PathFilter(Filter):
    """The base of the particle filter and the ensemble Kalman filter."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        self.propagator = Propagator(scenario, setup)
        self.generator = randomness(scenario, Stream.FILTER)[0]
        self.size = scenario.system.dimension
        self._fits = scenario.request.method.type == "mixture"

    @abstractmethod
    def covariance(self, belief: Any, offsets: Array) -> Array:
        """The covariance of the errors in some means over the paths, from rows of the values' offsets from them."""

    @abstractmethod
    def is_plain(self, belief: Any) -> bool:
        """Whether the paths are still those of a plain forecast."""

    @property
    def schemes(self) -> Sequence[Scheme]:
        return self.propagator.schemes

    def launch(self) -> Ensemble:
        return self.propagator.launch()

    def predict(self, belief: Belief, stop: Stop) -> tuple[Belief, list[Moments]]:
        particles = belief.particles
        if stop.time == particles.time:
            return belief, []
        fits = (
            self._fits
            and stop.output is not None
            and not (stop.readings and self.scenario.system.rules.alters)
            and stop.time not in self.propagator.postponed
        )
        law = belief.law or self.propagator.law_of(particles)
        with self.setup.run.clock("paths"):
            follow = _fitted if fits else _moved
            simulation, density = self.propagator.advance(particles, law, stop.time, stop.instants, follow)
        paths = simulation.paths
        passed = []
        density = self._with_shared_error(density, belief.changed(particles=paths.particles)) if fits else density
        if len(stop.instants):
            history = paths.history()
            passed = list(zip(history.times, history.mean, history.covariance, strict=True))
        return belief.changed(
            particles=paths.particles,
            law=None,
            arrival=(simulation, density),
            predicted=density,
            taken=(),
            weighted=None,
        ), passed

    def change(self, belief: Belief, change: Change) -> Belief:
        with self.setup.run.clock("paths"):
            particles = self.propagator.changed(belief.particles, change)
            # No output follows a `then`, so no density is fitted to the paths from before resampling.
            weighted = (
                self.propagator.changed(belief.weighted, change) if belief.weighted and not change.sensor else None
            )
        return belief.changed(particles=particles, law=None, arrival=None, predicted=None, taken=(), weighted=weighted)

    def moments(self, belief: PathBelief) -> tuple[Array, Array]:
        return self.scenario.system.region.moments(belief.particles.state[: self.size], belief.particles.weights)[:2]

    def output(self, belief: PathBelief, index: int) -> Output:
        if belief.arrival:
            simulation, density = belief.arrival
        else:
            simulation = self.propagator.standing(belief.particles, belief.law)
            with self.setup.run.clock("proximal"):
                density = self._density(belief, simulation) if self._fits else Density()
        frame, means, squares = self._errors(belief)
        errors = frame.colour @ means @ frame.colour.T, float(squares.diagonal().sum() / max(frame.rank, 1))
        stderr = None if not belief.error_covariance and self.is_plain(belief) else partial(self._stderr, belief)
        return Output(simulation, density, stderr, errors)

    def _covariance(self, belief: PathBelief, offsets: Array) -> Array:
        return belief.error_covariance(offsets) if belief.error_covariance else self.covariance(belief, offsets)

    def _stderr(self, belief: PathBelief, offsets: Array) -> float:
        return float(np.sqrt(max(self._covariance(belief, offsets[None])[0, 0], 0)))

    def _errors(self, belief: PathBelief) -> tuple[Frame, Array, Array]:
        """The cloud's frame, and in it the covariances of the errors in the means and in the standardised squares."""
        weights = belief.particles.weights
        mean, covariance, points = self.scenario.system.region.moments(belief.particles.state[: self.size], weights)
        frame = Frame.of(mean, covariance)
        white = frame.inward(points)
        squares = white**2 - 1
        squares /= np.sqrt(np.maximum(squares**2 @ weights, 1e-9))[:, None]
        return frame, self._covariance(belief, white), self._covariance(belief, squares)

    def _with_shared_error(self, density: Density, belief: PathBelief) -> Density:
        if density.error is None or (not belief.error_covariance and self.is_plain(belief)):
            return density
        frame, means, squares = self._errors(belief)
        own = belief.particles.weights @ belief.particles.weights
        variance = np.trace(means) + np.trace(squares) / 2 - 1.5 * frame.rank * own
        return replace(density, shared_error=MEAN_DEVIATION * float(np.sqrt(max(variance, 0))))

    def _density(self, belief: PathBelief, simulation: Simulation) -> Density:
        """The predicted density given the readings, unless a fit to the paths does better or the paths refute it."""
        if self.scenario.density_states:
            return self._with_shared_error(_fitted(self._unrepeated(belief) or simulation), belief)
        if any(reading.is_exact for reading in belief.taken):
            return Density(warnings=[no_density("it has just been read exactly", belief.particles.time)])
        found = belief.predicted and conditioned_density(simulation, belief.predicted, belief.taken)
        if found and found.mixture:
            frame, means, _ = self._errors(belief)
            gaps = frame.inward(found.mixture.moments()[0][:, None])[:, 0]
            found = (
                None if (gaps**2 > _REFUTED**2 * (means.diagonal() + (found.whole_error or 0) ** 2)).any() else found
            )
        if found and (found.whole_error or 0) <= _CLOSE:
            return found
        fitted = self._with_shared_error(_fitted(self._unrepeated(belief) or simulation), belief)
        return found if found and not (fitted.whole_error or np.inf) < (found.whole_error or 0) else fitted

    def _unrepeated(self, belief: PathBelief) -> Simulation | None:
        """To a fit, copies would look like atoms. The returned points go first, with no weight, to get its density."""
        if (weighted := belief.weighted) is None:
            return None
        returned = belief.particles.state[:, : self.scenario.particles]
        weights = np.r_[np.zeros(returned.shape[1]), weighted.weights]
        return self.propagator.standing(Particles(np.hstack([returned, weighted.state]), weights, weighted.time))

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

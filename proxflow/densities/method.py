"""What a method is: something that follows the ensemble to each output time, and gives the density there."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from api_schemas.result import History, Notice
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.gaussians.linear_flow import LinearFlow, Reference
from proxflow.kernels.machine import Noise
from proxflow.laws.confined import Confined
from proxflow.laws.function import DensityFunction
from proxflow.laws.gaussians import Mixture
from proxflow.models.system import System
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.grid import Grid
from proxflow.paths.planning.plan import Plan
from proxflow.paths.stepper import Stepper
from proxflow.requests.scenario import Scenario

PATH_COPIES = 5
"""How many arrays the size of the ensemble it takes to move the paths and to sum them up."""
NO_NOISE = Noise(np.uint64(0), 0.0)


@dataclass
class Density:
    """What a method found at one time."""

    log_density: Array | None = None
    """At the returned points."""
    error: float | None = None
    mixture: Mixture | None = None
    moments: tuple[Array, Array] | None = None
    """The exact mean and covariance, where they are known."""
    notes: dict[str, Any] = field(default_factory=dict)
    """For the diagnostics, where each name gets a list with one entry for each output time."""
    warnings: list[Notice] = field(default_factory=list)
    is_bounded: bool = False
    """Whether it was fitted within the ends of the initial law, in the states that never move."""
    cuts: Array | None = None
    """The tangent planes of the mixture's `Region`."""
    function: DensityFunction | None = None
    """The density, where it is something better than the mixture."""
    evaluate: Callable[[Array], Array] | None = None
    """The quickest way to that function's logarithm at n×d points, for choosing between densities."""
    chained: Mixture | None = None
    """The start for a later job, where that is not the mixture."""
    shared_error: float = 0.0
    """Besides `error`, from noise that the paths share, and which a fit to them therefore cannot see."""
    section: Confined | None = None
    """Under `method.states`, the law of those. There is then no `mixture`."""

    @property
    def whole_error(self) -> float | None:
        return None if self.error is None else math.hypot(self.error, self.shared_error)


@dataclass(frozen=True)
class Account:
    """What a method or a filter has to say about a whole run."""

    settings: dict[str, Any] = field(default_factory=dict)
    """The options that it resolved."""
    diagnostics: dict[str, Any] = field(default_factory=dict)
    history: History | None = None
    """The exact moments, where they are known, or a filter's."""
    warnings: list[Notice] = field(default_factory=list)
    log_likelihood_stderr: float = 0.0


class Simulation(NamedTuple):
    """A scenario's paths, on their way by a plan."""

    scenario: Scenario
    plan: Plan
    paths: Ensemble
    run: Run

    def move(self, stop: int) -> None:
        with self.run.clock("paths"):
            self.paths.advance(stop)

    def linear_flow(self, reference: Reference | None = None) -> LinearFlow:
        """Returns a flow that stands at the start."""
        start = Mixture.single(*self.scenario.start.moments())
        time = self.scenario.request.start_time
        return LinearFlow(self.paths.system, self.plan.forcing, self.run, start, time, reference)

    def launch(
        self,
        points: Array,
        noise: Noise = NO_NOISE,
        grid: Grid | None = None,
        stepper: Stepper | None = None,
        instants: Array | None = None,
    ) -> Ensemble:
        """Starts other paths of equal weight from d×n points, by the plan unless a grid or a stepper is given."""
        weights = np.full(points.shape[1], 1 / points.shape[1])
        return Ensemble(
            stepper or self.plan.stepper, grid or self.plan.grid, points, weights, noise, self.run, instants
        )

    def returned(self) -> Array:
        """The n×d points that the result will hold."""
        return self.paths.points[:, : self.scenario.particles].T


class Follower(Protocol):
    """A method at work on one simulation."""

    def move(self, stop: int) -> None:
        """Takes the paths to step `stop`."""

    def density(self, output: int) -> Density:
        """Answers for the output time with this index, which the paths have reached."""

    def account(self) -> Account: ...


class Method(Protocol):
    """A way to solve a scenario. It is made on submission, so it is quick. It may refuse with RequestError."""

    system: System
    """The equation that the paths are to follow."""
    copies: int
    """How many arrays the size of the ensemble a run holds at most."""

    def follow(self, simulation: Simulation) -> Follower: ...

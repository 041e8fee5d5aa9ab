"""What a method is: something that takes the ensemble to each output time and gives the density there."""

from dataclasses import dataclass, field
from typing import Any

from proxflow.arrays import Array
from proxflow.gaussians import Mixture
from proxflow.models.system import System
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planner import Plan
from proxflow.problem import Problem
from proxflow.result import History
from proxflow.run import Run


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


class Method:
    """As it stands, this is the `samples` method, which gives no density."""

    @property
    def copies(self) -> int:
        """How many arrays the size of the ensemble a run holds at most."""
        return 5

    def __init__(self, problem: Problem) -> None:
        """Raises RequestError if the method cannot solve the problem. It runs at submission, so it is quick."""
        self.problem = problem

    def system(self) -> System:
        """The equation that the paths are to follow."""
        return self.problem.system

    def begin(self, paths: Ensemble, plan: Plan, run: Run) -> None:
        self.paths, self.plan, self.run = paths, plan, run

    def advance(self, output: int, stop: int) -> Density:
        """Takes the paths to step `stop`, which is output time number `output`."""
        self.move(stop)
        return Density()

    def move(self, stop: int) -> None:
        with self.run.clock("paths"):
            self.paths.advance(stop)

    def exact_history(self) -> History | None:
        return None

    def settings(self) -> dict[str, Any]:
        return self.problem.request.method.model_dump()

    def diagnostics(self) -> dict[str, Any]:
        return {}

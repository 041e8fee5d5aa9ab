"""How the paths are to be moved."""

from dataclasses import dataclass, field, replace

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.kernels.machine import Noise
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.paths.planning.bias import Bias
from proxflow.paths.seeds import Stream, randomness
from proxflow.paths.stepper import Stepper
from proxflow.requests.budget import HISTORY_INSTANTS, most_steps
from proxflow.requests.scenario import Scenario


@dataclass(frozen=True)
class Plan:
    stepper: Stepper
    grid: Grid
    step: float
    bias: Bias | None
    """What the pilot found, unless it failed on a step that the user gave."""
    forcing: Forcing
    warnings: list[Notice] = field(default_factory=list)
    pinched: list[float] = field(default_factory=list)
    """The output times at which a pole in time leaves the law no width."""

    def refined(self, factor: float) -> "Plan":
        return replace(self, grid=self.grid.refined(factor), step=self.step / factor)

    def stops(self, scenario: Scenario) -> list[int]:
        """How many steps lead to each output time."""
        return self.grid.index_of(scenario.request.times).tolist()

    def launch(self, scenario: Scenario, run: Run) -> Ensemble:
        """The whole ensemble, at the start."""
        with run.clock("paths"):
            points, weights, noise = draw_start(scenario)
            instants, stopped = self.grid.instants(HISTORY_INSTANTS), scenario.start.stopped_among(len(weights))
            paths = Ensemble(self.stepper, self.grid, points, weights, noise, run, instants, stopped)
        paths.on_progress = run.towards(0.98)
        paths.most_rounds = min(paths.most_rounds, most_steps(scenario) / max(self.grid.steps, 1))
        return paths


def draw_start(scenario: Scenario) -> tuple[Array, Array, Noise]:
    """The whole ensemble's points and weights, and its noise."""
    generator, noise = randomness(scenario, Stream.ENSEMBLE)
    return *scenario.start.ensemble(scenario.ensemble, generator), noise

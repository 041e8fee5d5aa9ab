"""How the paths are to be moved."""

from dataclasses import dataclass, field, replace

from api_schemas.result import Notice
from proxflow.common.run import Run
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.paths.planning.pilot import Bias
from proxflow.paths.seeds import Stream, randomness
from proxflow.paths.stepper import Stepper
from proxflow.requests.budget import HISTORY_INSTANTS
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

    def refined(self, factor: float) -> "Plan":
        return replace(self, grid=self.grid.refined(factor), step=self.step / factor)

    def stops(self, scenario: Scenario) -> list[int]:
        """How many steps lead to each output time."""
        return self.grid.index_of(scenario.request.times).tolist()

    def launch(self, scenario: Scenario, run: Run) -> Ensemble:
        """The whole ensemble, at the start."""
        with run.clock("paths"):
            generator, noise = randomness(scenario, Stream.ENSEMBLE)
            points, weights = scenario.start.ensemble(scenario.ensemble, generator)
            paths = Ensemble(self.stepper, self.grid, points, weights, noise, run, self.grid.instants(HISTORY_INSTANTS))
        paths.on_progress = lambda fraction: run.report(0.98 * fraction)
        return paths

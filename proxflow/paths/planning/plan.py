"""How the paths of one scenario are to be moved."""

from dataclasses import dataclass, field, replace

import numpy as np

from api_schemas.initial import ParticleLaw
from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.kernels.machine import Noise
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.paths.planning.bias import BiasFigures
from proxflow.paths.seeds import Stream, randomness
from proxflow.paths.stepper import Stepper
from proxflow.requests.budget import HISTORY_INSTANTS, most_steps
from proxflow.requests.scenario import Scenario


@dataclass(frozen=True)
class Plan:
    """The step and the grid that were chosen, with their measured bias and any warnings."""

    stepper: Stepper
    grid: Grid
    step: float
    bias: BiasFigures | None
    """What the pilot found, unless it failed on a step that the user gave."""
    forcing: Forcing
    warnings: list[Notice] = field(default_factory=list)
    collapsed_times: list[float] = field(default_factory=list)
    """The output times at which a pole in time leaves the law no width."""
    spares_weightless: bool = False
    """Whether paths that have no weight start as copies of one that has, since one of them has failed."""

    def refined(self, factor: float) -> "Plan":
        return replace(self, grid=self.grid.refined(factor), step=self.step / factor)

    def stops(self, scenario: Scenario) -> list[int]:
        """How many steps lead to each output time."""
        return self.grid.index_of(scenario.request.times).tolist()

    def launch(self, scenario: Scenario, run: Run, postpones: bool = False) -> Ensemble:
        """The whole ensemble, at the start."""
        with run.clock("paths"):
            points, weights, noise = draw_start(scenario)
            if self.spares_weightless:
                points = np.where(weights > 0, points, points[:, [weights.argmax()]])
            instants = self.grid.instants(HISTORY_INSTANTS)
            past = past_of(scenario)
            paths = Ensemble(self.stepper, self.grid, points, weights, noise, run, instants, past, postpones)
        paths.on_progress = run.towards(0.98)
        paths.most_rounds = min(paths.most_rounds, most_steps(scenario) / max(self.grid.steps, 1))
        return paths


def past_of(scenario: Scenario) -> Array | None:
    """For the whole ensemble: a row that marks the paths which have stopped already, and one for each event."""
    law = scenario.request.initial
    events = scenario.system.rules.events
    if not isinstance(law, ParticleLaw) or not scenario.system.rules.stopped_at_start:
        return None
    past = np.zeros((1 + len(events), len(law.points)), bool)
    past[0] = law.stopped
    for row, event in zip(past[1:], events, strict=True):
        row[(law.stopped_by or {}).get(event.name, []) if event.stops else []] = True
    return np.tile(past & past[0], scenario.ensemble // len(law.points))


def draw_start(scenario: Scenario) -> tuple[Array, Array, Noise]:
    """The whole ensemble's points and weights, and its noise."""
    generator, noise = randomness(scenario, Stream.ENSEMBLE)
    return *scenario.start.ensemble(scenario.ensemble, generator), noise

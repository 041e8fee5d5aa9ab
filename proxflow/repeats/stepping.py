"""The steps on which a repeat runs, and its twin: a copy with the same noise on steps twice as long.

The gap between the two shows the bias of the step, as in multilevel Monte Carlo (Giles, 2008).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.kernels.machine import Noise
from proxflow.laws.scores import Draws, ScoredStart
from proxflow.models.system import System
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.attempts import follow_plan
from proxflow.paths.planning.plan import Plan, past_of
from proxflow.paths.planning.scheme import Scheme
from proxflow.paths.seeds import new_key, seed_of_part
from proxflow.requests.model import Model
from proxflow.requests.scenario import Scenario
from proxflow.sequential.runner import started

Found = TypeVar("Found")


@dataclass(frozen=True)
class Stepping:
    """A scheme and how often its steps are halved. It is plain data, so a part can take it to another worker."""

    scheme: Scheme
    halvings: int = 0
    """A twin needs at least one."""
    changes: dict[str, Any] = field(default_factory=dict)
    """These changes to the request make it a forecast from the last reading."""

    @property
    def steps(self) -> int:
        return max(self.scheme.grid.steps, 1) << self.halvings

    def scenario(self, job: Model, run: Run) -> Scenario:
        return started(job.changed(**self.changes) if self.changes else job, run)

    def follow(self, scenario: Scenario, system: System, run: Run, work: Callable[["Launcher"], Found]) -> Found:
        """Paths that go far out may fail on the scheme's steps. Then `work` is done again, on mended ones."""
        analysis = Analysis(scenario, system, run, second_order=True)
        plan = self.scheme.plan(analysis, *analysis.breaks[[0, -1]]) if self.scheme.suits(analysis) else None
        return follow_plan(analysis, plan, lambda plan: work(Launcher(scenario, plan, self.halvings)))


class Launcher:
    """It starts paths, and their twin, on the steps of one plan."""

    def __init__(self, scenario: Scenario, plan: Plan, halvings: int) -> None:
        self.scenario = scenario
        self.stepper = plan.stepper
        self.start = ScoredStart(scenario.start)
        coarse = plan.grid.refined(2 ** max(halvings - 1, 0))
        self._grids = [coarse.refined(2), coarse] if halvings else [coarse]
        self._past = past_of(scenario)

    def generator(self, *place: int) -> np.random.Generator:
        return np.random.default_rng(seed_of_part(self.scenario, *place))

    def launch(self, draws: Draws, generator: np.random.Generator, run: Run, twin: bool) -> list[Ensemble]:
        """Returns the paths, and their twin if it is asked for."""
        points = self.start.points(draws)
        noise = Noise(new_key(generator))
        weights = np.full(len(draws.slots), 1 / len(draws.slots))
        past = None if self._past is None else self._past[:, draws.slots]
        return [
            Ensemble(self.stepper, grid, points, weights, noise._replace(merged=1 + index), run, past=past)
            for index, grid in enumerate(self._grids[: 1 + twin])
        ]

    def stops(self, times: Array) -> Array:
        """Returns, for each time, the steps that the paths and their twin take to meet there."""
        steps = self._grids[-1].steps_to(times)
        return np.c_[len(self._grids) * steps, steps]


def advance(pair: list[Ensemble], stops: Array) -> None:
    for paths, stop in zip(pair, stops.tolist(), strict=False):
        paths.advance(stop)

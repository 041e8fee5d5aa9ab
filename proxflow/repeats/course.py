"""The steps on which a repeat runs, and its twin on steps twice as long, whose gap from it shows the bias."""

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
from proxflow.paths.seeds import seed_of_part
from proxflow.requests.model import Model
from proxflow.requests.scenario import Scenario
from proxflow.sequential.runner import started

Found = TypeVar("Found")


@dataclass(frozen=True)
class Course:
    scheme: Scheme
    halvings: int = 0
    """Of the scheme's steps. A twin needs at least one."""
    changes: dict[str, Any] = field(default_factory=dict)
    """To the request, which make it a forecast from the last reading."""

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
    def __init__(self, scenario: Scenario, plan: Plan, halvings: int) -> None:
        self.scenario, self.stepper, self.start = scenario, plan.stepper, ScoredStart(scenario.start)
        coarse = plan.grid.refined(2 ** max(halvings - 1, 0))
        self._grids, self._past = [coarse.refined(2), coarse] if halvings else [coarse], past_of(scenario)

    def generator(self, *place: int) -> np.random.Generator:
        return np.random.default_rng(seed_of_part(self.scenario, *place))

    def launch(self, draws: Draws, generator: np.random.Generator, run: Run, twin: bool) -> list[Ensemble]:
        """The paths, and their twin if it is asked for."""
        points, noise = self.start.points(draws), Noise(generator.integers(2**64, dtype=np.uint64))
        weights = np.full(len(draws.slots), 1 / len(draws.slots))
        past = None if self._past is None else self._past[:, draws.slots]
        return [
            Ensemble(self.stepper, grid, points, weights, noise._replace(merged=1 + index), run, past=past)
            for index, grid in enumerate(self._grids[: 1 + twin])
        ]

    def stops(self, times: Array) -> Array:
        """For each time, the steps to it of the paths and of their twin. They meet there."""
        steps = self._grids[-1].steps_to(times)
        return np.c_[len(self._grids) * steps, steps]


def advance(pair: list[Ensemble], stops: Array) -> None:
    for paths, stop in zip(pair, stops.tolist(), strict=False):
        paths.advance(stop)

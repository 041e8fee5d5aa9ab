"""Plain Monte Carlo, in batches that bound its memory."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.paths.ensemble import Ensemble
from proxflow.repeats.stepping import Launcher, Stepping, advance
from proxflow.repeats.sums import Batch, Sums
from proxflow.repeats.targets import Reader, Target, targets_of
from proxflow.requests.budget import HISTORY_INSTANTS
from proxflow.requests.model import Model
from proxflow.requests.scenario import Scenario

_NUMBERS = 2**19
"""A batch holds so many numbers, which is 4 MB."""


@dataclass(frozen=True)
class PlainPaths:
    """A part of a job that runs `count` independent paths and sums up the targets on them."""

    stepping: Stepping
    targets: list[int]
    place: tuple[int, ...]
    """Its seeds come from this place in the job."""
    count: int
    twin: bool

    def solve(self, job: Model, run: Run) -> Batch:
        scenario = self.stepping.scenario(job, run)
        with run.clock("paths"):
            return self.stepping.follow(scenario, scenario.system, run, partial(self._batches, run))

    def _batches(self, run: Run, launcher: Launcher) -> Batch:
        every = targets_of(launcher.scenario)
        targets = [every[index] for index in self.targets]
        found = []
        count = -(-self.count // max(_NUMBERS // (launcher.stepper.rows + len(targets)), 1024))
        for index, size in enumerate(np.diff(self.count * np.arange(count + 1) // count).tolist()):
            generator = launcher.generator(*self.place, index)
            pair = launcher.launch(launcher.start.draw(size, generator), generator, run, self.twin)
            found.append(_batch(launcher, targets, pair))
            run.report((index + 1) / count)
        return reduce(Batch.merged, found)


def curve_times(scenario: Scenario) -> Array:
    return np.linspace(scenario.request.start_time, scenario.request.times[-1], HISTORY_INSTANTS)


def _batch(launcher: Launcher, targets: list[Target], pair: list[Ensemble]) -> Batch:
    read = Reader(launcher.scenario, targets)
    values = []
    gaps = []
    for stops in launcher.stops(np.array(launcher.scenario.request.times)):
        advance(pair, stops)
        values.append(Sums.of(own := read(pair[0])))
        gaps += [Sums.of(read(twin) - own) for twin in pair[1:]]
    instants = curve_times(launcher.scenario)
    events = launcher.scenario.system.rules.events
    curves = np.zeros((len(targets), len(instants)))
    for curve, target in zip(curves, targets, strict=True):
        if target.event:
            firsts = np.minimum(pair[0].tally.first_times[events.index(target.event)], instants[-1])
            curve[:] = np.bincount(instants.searchsorted(firsts), minlength=len(instants) + 1)[:-1].cumsum()
    size = len(pair[0].weights)
    return Batch(Sums.stacked(values), Sums.stacked(gaps) if gaps else Sums(), Sums(size, curves / size))

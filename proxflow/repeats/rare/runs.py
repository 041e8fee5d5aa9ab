"""Independent runs by a guide, whose scatter gives the standard error; and example paths."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from api_schemas.result import Examples
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.models.system import System
from proxflow.repeats.plain import curve_times
from proxflow.repeats.rare.splitting import Guide, SplittingRun
from proxflow.repeats.stepping import Launcher, Stepping
from proxflow.repeats.sums import Batch, Sums
from proxflow.repeats.targets import targets_of
from proxflow.requests.model import Model

PATHS = 4096
"""One run has so many. With half as many, a long oscillation now and then gives a run ten times the mean."""
EXAMPLES = 20
"""So many example paths are returned."""
_EXAMPLE_RUNS = 5
"""They come from several runs, since the paths of one share their ancestors."""
_EXAMPLE_INSTANTS = 200
"""Each is given at up to so many times."""
_TIME = 0.85
"""After this share of the job's time, only one run gives examples."""


@dataclass(frozen=True)
class GuidedRuns:
    """A part of a job that makes `count` independent runs of the weighted ensemble."""

    stepping: Stepping
    target: int
    guide: Guide
    place: tuple[int, ...]
    """Its seeds come from this place in the job."""
    count: int
    twin: bool

    def solve(self, job: Model, run: Run) -> Batch:
        scenario = self.stepping.scenario(job, run)
        with run.clock("paths"):
            return self.stepping.follow(
                scenario, self.guide.tilt.applied(scenario.system), run, partial(self._runs, run)
            )

    def _runs(self, run: Run, launcher: Launcher) -> Batch:
        scenario = launcher.scenario
        times = self.guide.times[1:]
        splitting = SplittingRun(launcher, targets_of(scenario)[self.target], self.guide)

        def gains(index: int) -> Array:
            moves = splitting.moves(PATHS, launcher.generator(*self.place, index), Run(threads=1), self.twin)
            return np.cumsum([move.gains.sum(axis=1) for move in moves], axis=0).T

        found = np.stack(run.map(gains, range(self.count)), axis=-1)
        at_outputs = found[:, times.searchsorted(scenario.request.times)]
        curve = np.interp(curve_times(scenario), np.r_[self.guide.times[0], times], np.r_[0, found[0].mean(axis=1)])
        gaps = Sums.of(at_outputs[1:] - at_outputs[0]) if self.twin else Sums()
        return Batch(Sums.of(at_outputs[:1]), gaps, Sums(self.count, curve[None]))


def examples(stepping: Stepping, target: int, guide: Guide, job: Model, run: Run) -> Examples:
    """Each is traced back from a path that reached the event, drawn by its weight. It is then held where it fired."""
    scenario = stepping.scenario(job, run)
    event = scenario.system.rules.events.index(targets_of(scenario)[target].event)  # type: ignore[arg-type]
    system = _recording(guide.tilt.applied(scenario.system), event)
    return stepping.follow(scenario, system, run, partial(_examples, target, event, guide, run))


def _recording(system: System, event: int) -> System:
    events = list(system.rules.events)
    states = system.states[: system.dimension]
    events[event] = replace(events[event], records=events[event].records | dict(enumerate(states)))
    return replace(system, rules=replace(system.rules, events=events))


def _examples(target: int, event: int, guide: Guide, run: Run, launcher: Launcher) -> Examples:
    splitting = SplittingRun(launcher, targets_of(launcher.scenario)[target], guide)
    stages = len(guide.times) - 1
    kept = np.unique(np.linspace(0, stages, _EXAMPLE_INSTANTS).round().astype(np.int64))
    found = [
        one
        for index in range(_EXAMPLE_RUNS)
        if not index or not run.has_used(_TIME)
        for one in _traced(splitting, event, set(kept.tolist()), launcher.generator(target, 0, 2, index), run)
    ]
    points = np.array([path for path, _ in found]).reshape(len(found), len(kept), launcher.scenario.system.dimension)
    return Examples(guide.times[kept], points.swapaxes(0, 1), np.array([time for _, time in found]))


def _traced(
    splitting: SplittingRun, event: int, kept: set[int], generator: np.random.Generator, run: Run
) -> list[tuple[Array, float]]:
    parents = []
    points = dict[int, Array]()
    hits = []
    for stage, move in enumerate(splitting.moves(PATHS, generator, run), 1):
        parents.append(move.parents)
        points |= {0: splitting.first_points} | ({stage: move.paths.points.copy()} if stage in kept else {})
        tally = move.paths.tally
        rows = np.flatnonzero(move.gains[0])
        there = [tally.recorded(event, state)[rows] for state in range(len(move.paths.points))]
        hits.append(np.array([move.gains[0, rows], rows, 0 * rows + stage, tally.first_times[event, rows], *there]))
    gains, rows, stages, times, *there = np.hstack(hits)
    count = min(EXAMPLES // _EXAMPLE_RUNS, len(gains))
    found = []
    for hit in generator.choice(len(gains), count, replace=False, p=gains / gains.sum()) if count else ():
        row = int(rows[hit])
        path = dict.fromkeys(kept, np.array([one[hit] for one in there]))
        for stage in range(int(stages[hit]) - 1, -1, -1):
            row = parents[stage][row]
            path |= {stage: points[stage][:, row]} if stage in kept else {}
        found.append((np.array([path[stage] for stage in sorted(kept)]), float(times[hit])))
    return found

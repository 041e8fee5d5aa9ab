"""Finds a `Guide` to a rare outcome, from the request alone."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.laws.scores import Draws
from proxflow.repeats.course import Course, Launcher, advance
from proxflow.repeats.rare.goal import Goal, distance, faces_of, goal_of, routes_of
from proxflow.repeats.rare.proposal import find_proposal
from proxflow.repeats.rare.score import Gauge, fit_forecasts
from proxflow.repeats.rare.splitting import Guide, Pilot
from proxflow.repeats.rare.tilting import Tilt
from proxflow.repeats.targets import targets_of
from proxflow.requests.model import Model

FEWEST_STAGES, MOST_STAGES = 48, 1024
_MOVE = 0.5
"""Of a gap's spread, by which it changes over a stage."""
_FIRST_PATHS, _SCOUTS, _PILOT_PATHS, _NUMBERS = 512, 4096, 2**14, 2**24
_MOST_ROUTES = 8


@dataclass(frozen=True)
class FirstLook:
    """At plain paths: what to tilt, and how many stages it takes."""

    course: Course
    target: int

    def solve(self, job: Model, run: Run) -> tuple[Tilt, int]:
        scenario = self.course.scenario(job, run)
        return self.course.follow(scenario, scenario.system, run, partial(self._look, run))

    def _look(self, run: Run, launcher: Launcher) -> tuple[Tilt, int]:
        scenario, generator = launcher.scenario, launcher.generator(self.target, 0, 0)
        system, count = scenario.system, min(self.course.steps >> bool(self.course.halvings), MOST_STAGES // 4)
        gauge = Gauge(system, goal_of(targets_of(scenario)[self.target].node, system))
        (paths,), rows = launcher.launch(launcher.start.draw(_FIRST_PATHS, generator), generator, run, False), []
        for stop in launcher.stops(np.linspace(scenario.request.start_time, scenario.request.times[-1], count + 1)):
            advance([paths], stop)
            rows.append(gauge(paths)[0][-len(gauge.faces) :])
        moves, spreads = np.diff(rows, axis=0).std(axis=2), np.std(rows, axis=2).max(axis=0)
        pace = (np.sqrt((moves**2).mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)).max() / _MOVE
        # A gap moves with the root of the time where noise acts on it, and else with the time.
        stages = count * max(pace, pace**2) if system.is_random else 0
        return Tilt.of(system, paths.tally.counts.mean(axis=1).tolist()), int(
            np.clip(stages, FEWEST_STAGES, MOST_STAGES)
        )


@dataclass(frozen=True)
class Scouting:
    course: Course
    target: int
    tilt: Tilt
    stages: int

    def solve(self, job: Model, run: Run) -> Guide | None:
        """None if no path of the pilot came to the outcome."""
        scenario = self.course.scenario(job, run)
        with run.clock("paths"):
            return self.course.follow(scenario, self.tilt.applied(scenario.system), run, partial(self._guide, run))

    def _guide(self, run: Run, launcher: Launcher) -> Guide | None:
        scenario, generator = launcher.scenario, launcher.generator(self.target, 0, 1)
        system, target, request = scenario.system, targets_of(scenario)[self.target], scenario.request
        times = np.union1d(np.linspace(request.start_time, request.times[-1], self.stages + 1), request.times)
        times = np.r_[request.start_time, times[1:] if len(times) > 1 else times]
        scout = _Scout(launcher, Gauge(system, goal_of(target.node, system)), times, generator, run)
        routes = [partial(scout.distances, route) for route in routes_of(scout.gauge.goal)[:_MOST_ROUTES]]
        guide = Guide(times, self.tilt, find_proposal(launcher.start, routes, system.is_random, generator), [])
        if not system.is_random or not times[-1] > times[0]:
            return guide
        pilot = Pilot(launcher, target, guide, fit_forecasts(scout.plain, scout.is_open))
        stages = pilot.stages(_PILOT_PATHS, generator, run)
        return guide._replace(stages=stages) if stages else None


class _Scout:
    def __init__(
        self, launcher: Launcher, gauge: Gauge, times: Array, generator: np.random.Generator, run: Run
    ) -> None:
        self._launcher, self.gauge, self._times, self._generator, self._run = launcher, gauge, times, generator, run
        count = int(np.clip(_NUMBERS // (len(times) * (launcher.stepper.rows + len(gauge.faces))), 512, _SCOUTS))
        self.plain, self.is_open = self._trace(launcher.start.draw(count, generator))[0], gauge.is_open(times)
        """The features of plain paths, by stage."""
        gaps = self._least_gaps(self.plain)
        self._units = np.where(gaps.std(axis=1) > 0, gaps.std(axis=1), np.abs(gaps).mean(axis=1) + 1e-300)

    def distances(self, route: Goal, draws: Draws) -> Array:
        """How near the paths from these come, in the spreads of plain paths."""
        trace, met = self._trace(draws, len(self.gauge.faces))
        gaps = self._least_gaps(trace) / self._units[:, None]
        gaps = np.where(met, np.minimum(gaps, 0), gaps)
        return distance(route, (gaps[self.gauge.faces.index(face)] for face in faces_of(route)))

    def _least_gaps(self, trace: Array) -> Array:
        gaps = trace[:, trace.shape[1] - len(self.gauge.faces) :]
        is_open = (self.is_open | ~self.is_open.any(axis=1, keepdims=True)).T[:, :, None]
        return np.asarray(gaps.min(axis=0, where=is_open, initial=np.inf))

    def _trace(self, draws: Draws, last: int = 0) -> tuple[Array, Array]:
        """The features by stage, or so many `last` ones, and which faces have been met by the end."""
        pair, rows = self._launcher.launch(draws, self._generator, self._run, False), []
        for stop in self._launcher.stops(self._times):
            advance(pair, stop)
            features, met = self.gauge(pair[0])
            rows.append(features[-last:].copy())
        return np.array(rows), met

"""Finds a `Guide` to a rare outcome, from the request alone."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.laws.scores import Draws
from proxflow.repeats.course import Course, Launcher, advance
from proxflow.repeats.rare.goal import Goal, distance, faces_of, goal_of, routes_of, thresholds_of
from proxflow.repeats.rare.proposal import find_proposal
from proxflow.repeats.rare.score import Gauge, fit_forecasts
from proxflow.repeats.rare.splitting import Guide, Pilot, gauge_of
from proxflow.repeats.rare.tilting import Tilt
from proxflow.repeats.targets import targets_of
from proxflow.requests.model import Model

FEWEST_STAGES, MOST_STAGES = 48, 1024
_MOVE = 0.5
"""Of a gap's spread, by which it changes over a stage."""
_FIRST_PATHS, _SCOUTS, _PILOT_PATHS, _NUMBERS = 512, 4096, 2**14, 2**24
_MOST_ROUTES, _MOST_THRESHOLDS = 8, 4
_SELDOM, _OUT_OF_REACH = 0.01, 30
"""The share of the plain paths that meet a threshold, and its distance in their spreads."""


class Outline(NamedTuple):
    tilt: Tilt
    thresholds: list[int]
    stages: int


@dataclass(frozen=True)
class FirstLook:
    """At plain paths."""

    course: Course
    target: int

    def solve(self, job: Model, run: Run) -> Outline:
        scenario = self.course.scenario(job, run)
        return self.course.follow(scenario, scenario.system, run, partial(self._look, run))

    def _look(self, run: Run, launcher: Launcher) -> Outline:
        scenario, generator = launcher.scenario, launcher.generator(self.target, 0, 0)
        system, count = scenario.system, min(self.course.steps >> bool(self.course.halvings), MOST_STAGES // 4)
        gauge = Gauge(system, goal_of(targets_of(scenario)[self.target].node, system), thresholds_of(system))
        (paths,), rows = launcher.launch(launcher.start.draw(_FIRST_PATHS, generator), generator, run, False), []
        for stop in launcher.stops(np.linspace(scenario.request.start_time, scenario.request.times[-1], count + 1)):
            advance([paths], stop)
            rows.append(gauge(paths)[0][-len(gauge.faces) :])
        gaps, own = np.array(rows), len(gauge.faces) - len(gauge.thresholds)
        chosen = _unmet(gauge, gaps[:, own:], gauge(paths)[1][own:]) if gauge.thresholds else []
        pace = _pace(gaps[:, [*range(own), *(own + index for index in chosen)]] if own else gaps)
        # A gap moves with the root of the time where noise acts on it, and else with the time.
        stages = np.clip(count * max(pace, pace**2) * system.is_random, FEWEST_STAGES, MOST_STAGES)
        return Outline(Tilt.of(system, paths.tally.counts.mean(axis=1).tolist()), chosen, int(stages))


def _unmet(gauge: Gauge, gaps: Array, met: Array) -> list[int]:
    """The nearest thresholds that plain paths move towards and hardly ever meet."""
    least, own = gaps.min(axis=0), {face.gap for face in faces_of(gauge.goal)}
    distances = least.mean(axis=1) / gaps.std(axis=2).max(axis=0)
    is_unmet = (((least < 0) | (met > 0)).mean(axis=1) < _SELDOM) & (distances > 0) & (distances < _OUT_OF_REACH)
    order = [
        index for index in np.argsort(distances).tolist() if is_unmet[index] and gauge.thresholds[index].gap not in own
    ]
    return order[:_MOST_THRESHOLDS]


def _pace(gaps: Array) -> float:
    """The stages that the fastest needs from one of these instants to the next."""
    moves, spreads = np.diff(gaps, axis=0).std(axis=2), gaps.std(axis=2).max(axis=0)
    return float((np.sqrt((moves**2).mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)).max() / _MOVE)


@dataclass(frozen=True)
class Scouting:
    course: Course
    target: int
    outline: Outline

    def solve(self, job: Model, run: Run) -> Guide | None:
        """None if no path of the pilot came to the outcome."""
        scenario = self.course.scenario(job, run)
        with run.clock("paths"):
            return self.course.follow(
                scenario, self.outline.tilt.applied(scenario.system), run, partial(self._guide, run)
            )

    def _guide(self, run: Run, launcher: Launcher) -> Guide | None:
        scenario, generator = launcher.scenario, launcher.generator(self.target, 0, 1)
        system, target, request = scenario.system, targets_of(scenario)[self.target], scenario.request
        times = np.union1d(
            np.linspace(request.start_time, request.times[-1], min(self.outline.stages, self.course.steps) + 1),
            request.times,
        )
        times = np.r_[request.start_time, times[1:] if len(times) > 1 else times]
        tilt, thresholds, _ = self.outline
        scout = _Scout(launcher, gauge_of(system, target, thresholds), times, generator, run)
        routes = [(route, system.is_random) for route in routes_of(scout.gauge.goal)[:_MOST_ROUTES]]
        routes += [(face, True) for face in scout.gauge.thresholds]
        ways = [(partial(scout.distances, route), goes_on) for route, goes_on in routes]
        guide = Guide(times, tilt, thresholds, find_proposal(launcher.start, ways, generator), [])
        if not system.is_random or not times[-1] > times[0]:
            return guide
        pilot = Pilot(launcher, target, guide, fit_forecasts(scout.gauge, scout.plain, scout.is_open))
        stages = pilot.stages(_PILOT_PATHS * (2 + len(thresholds)) // 2, generator, run)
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

"""Pilot runs that find the settings of the weighted ensemble, its `Guide`, from the request alone."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.laws.scores import Draws
from proxflow.repeats.rare.goal import Goal, distance, faces_of, goal_of, routes_of, thresholds_of
from proxflow.repeats.rare.proposal import find_proposal
from proxflow.repeats.rare.score import FeatureReader, fit_forecasts
from proxflow.repeats.rare.splitting import Guide, Pilot, reader_of
from proxflow.repeats.rare.tilting import Tilt
from proxflow.repeats.stepping import Launcher, Stepping, advance
from proxflow.repeats.targets import targets_of
from proxflow.requests.model import Model

FEWEST_STAGES = 48
"""With so many, a chance of 1e-12 needs a factor of under two from each."""
MOST_STAGES = 1024
"""This bounds the size of a guide, and the cost of resampling."""
_MOVE = 0.5
"""A stage is as long as it takes a gap to change by this share of its spread."""
_FIRST_PATHS = 512
"""So many plain paths show how fast the gaps move."""
_SCOUTS = 4096
"""The score is fitted to so many plain paths."""
_PILOT_PATHS = 2**14
"""The pilot has so many, which gives each cell about a hundred."""
_NUMBERS = 2**24
"""The plain paths' features at all stages are held in so many numbers, which is 128 MB."""
_MOST_ROUTES = 8
"""So many routes get their own importance sampling of the start."""
_MOST_THRESHOLDS = 4
"""So many are explored, and each adds half to the pilot."""
_SELDOM = 0.01
"""A threshold is explored if under this share of the plain paths meet it."""
_OUT_OF_REACH = 30
"""It must also lie within so many of their spreads."""


class Outline(NamedTuple):
    """What plain paths have shown: the jumps to make common, the thresholds to explore, and the number of stages."""

    tilt: Tilt
    thresholds: list[int]
    stages: int


@dataclass(frozen=True)
class Survey:
    """A part of a job that runs a few plain paths for an `Outline`."""

    stepping: Stepping
    target: int

    def solve(self, job: Model, run: Run) -> Outline:
        scenario = self.stepping.scenario(job, run)
        return self.stepping.follow(scenario, scenario.system, run, partial(self._look, run))

    def _look(self, run: Run, launcher: Launcher) -> Outline:
        scenario = launcher.scenario
        generator = launcher.generator(self.target, 0, 0)
        system = scenario.system
        count = min(self.stepping.steps >> bool(self.stepping.halvings), MOST_STAGES // 4)
        reader = FeatureReader(system, goal_of(targets_of(scenario)[self.target].node, system), thresholds_of(system))
        (paths,) = launcher.launch(launcher.start.draw(_FIRST_PATHS, generator), generator, run, False)
        rows = []
        for stop in launcher.stops(np.linspace(scenario.request.start_time, scenario.request.times[-1], count + 1)):
            advance([paths], stop)
            rows.append(reader(paths)[0][-len(reader.faces) :])
        gaps = np.array(rows)
        own = len(reader.faces) - len(reader.thresholds)
        chosen = _unmet(reader, gaps[:, own:], reader(paths)[1][own:]) if reader.thresholds else []
        pace = _pace(gaps[:, [*range(own), *(own + index for index in chosen)]] if own else gaps)
        # A gap moves with the root of the time where noise acts on it, and else with the time.
        stages = np.clip(count * max(pace, pace**2) * system.is_random, FEWEST_STAGES, MOST_STAGES)
        return Outline(Tilt.of(system, paths.tally.counts.mean(axis=1).tolist()), chosen, int(stages))


def _unmet(reader: FeatureReader, gaps: Array, met: Array) -> list[int]:
    """The nearest thresholds that plain paths move towards and hardly ever meet."""
    least = gaps.min(axis=0)
    own = {face.gap for face in faces_of(reader.goal)}
    distances = least.mean(axis=1) / gaps.std(axis=2).max(axis=0)
    is_unmet = (((least < 0) | (met > 0)).mean(axis=1) < _SELDOM) & (distances > 0) & (distances < _OUT_OF_REACH)
    order = [
        index for index in np.argsort(distances).tolist() if is_unmet[index] and reader.thresholds[index].gap not in own
    ]
    return order[:_MOST_THRESHOLDS]


def _pace(gaps: Array) -> float:
    """Returns the stages that the fastest gap needs from one of these instants to the next."""
    moves = np.diff(gaps, axis=0).std(axis=2)
    spreads = gaps.std(axis=2).max(axis=0)
    return float((np.sqrt((moves**2).mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)).max() / _MOVE)


@dataclass(frozen=True)
class Scouting:
    """A part of a job that fits the score, finds the start's proposal, and runs the pilot."""

    stepping: Stepping
    target: int
    outline: Outline

    def solve(self, job: Model, run: Run) -> Guide | None:
        """Returns None if no path of the pilot came to the outcome."""
        scenario = self.stepping.scenario(job, run)
        with run.clock("paths"):
            return self.stepping.follow(
                scenario, self.outline.tilt.applied(scenario.system), run, partial(self._guide, run)
            )

    def _guide(self, run: Run, launcher: Launcher) -> Guide | None:
        scenario = launcher.scenario
        generator = launcher.generator(self.target, 0, 1)
        system = scenario.system
        target = targets_of(scenario)[self.target]
        request = scenario.request
        times = np.union1d(
            np.linspace(request.start_time, request.times[-1], min(self.outline.stages, self.stepping.steps) + 1),
            request.times,
        )
        times = np.r_[request.start_time, times[1:] if len(times) > 1 else times]
        tilt, thresholds, _ = self.outline
        scout = _Scout(launcher, reader_of(system, target, thresholds), times, generator, run)
        routes = [(route, system.is_random) for route in routes_of(scout.reader.goal)[:_MOST_ROUTES]]
        routes += [(face, True) for face in scout.reader.thresholds]
        ways = [(partial(scout.distances, route), goes_on) for route, goes_on in routes]
        guide = Guide(times, tilt, thresholds, find_proposal(launcher.start, ways, generator), [])
        if not system.is_random or not times[-1] > times[0]:
            return guide
        pilot = Pilot(launcher, target, guide, fit_forecasts(scout.reader, scout.plain, scout.is_open))
        stages = pilot.stages(_PILOT_PATHS * (2 + len(thresholds)) // 2, generator, run)
        return guide._replace(stages=stages) if stages else None


class _Scout:
    """It runs plain paths, and measures how near they come to the outcome."""

    def __init__(
        self, launcher: Launcher, reader: FeatureReader, times: Array, generator: np.random.Generator, run: Run
    ) -> None:
        self._launcher = launcher
        self.reader = reader
        self._times = times
        self._generator = generator
        self._run = run
        count = int(np.clip(_NUMBERS // (len(times) * (launcher.stepper.rows + len(reader.faces))), 512, _SCOUTS))
        self.plain = self._trace(launcher.start.draw(count, generator))[0]
        self.is_open = reader.is_open(times)
        """The features of plain paths, by stage."""
        gaps = self._least_gaps(self.plain)
        self._units = np.where(gaps.std(axis=1) > 0, gaps.std(axis=1), np.abs(gaps).mean(axis=1) + 1e-300)

    def distances(self, route: Goal, draws: Draws) -> Array:
        """How near the paths from these come, in the spreads of plain paths."""
        trace, met = self._trace(draws, len(self.reader.faces))
        gaps = self._least_gaps(trace) / self._units[:, None]
        gaps = np.where(met, np.minimum(gaps, 0), gaps)
        return distance(route, (gaps[self.reader.faces.index(face)] for face in faces_of(route)))

    def _least_gaps(self, trace: Array) -> Array:
        gaps = trace[:, trace.shape[1] - len(self.reader.faces) :]
        is_open = (self.is_open | ~self.is_open.any(axis=1, keepdims=True)).T[:, :, None]
        return np.asarray(gaps.min(axis=0, where=is_open, initial=np.inf))

    def _trace(self, draws: Draws, last: int = 0) -> tuple[Array, Array]:
        """The features by stage, or so many `last` ones, and which faces have been met by the end."""
        pair = self._launcher.launch(draws, self._generator, self._run, False)
        rows = []
        for stop in self._launcher.stops(self._times):
            advance(pair, stop)
            features, met = self.reader(pair[0])
            rows.append(features[-last:].copy())
        return np.array(rows), met

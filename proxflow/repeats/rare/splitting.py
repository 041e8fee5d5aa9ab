"""The weighted ensemble of Huber and Kim (1996): at each stage, paths are split and merged within cells.

Whatever the cells and their shares of the paths, the weight that reaches the outcome has its chance for a mean. A pilot
gives all cells alike, and so explores. Going back over its moves gives each cell's chance h of the outcome. The repeats
then give a cell of mass m a share that grows with m·sd(h a stage later), after Aristoff and Zuckerman (2020).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.models.system import System
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.seeds import new_key
from proxflow.repeats.rare.cells import DEPTH, Cells, resampled
from proxflow.repeats.rare.goal import goal_of, thresholds_of
from proxflow.repeats.rare.proposal import Proposal
from proxflow.repeats.rare.score import FeatureReader, Forecasts
from proxflow.repeats.rare.tilting import RATIO, Tilt
from proxflow.repeats.stepping import Launcher, advance
from proxflow.repeats.targets import Reader, Target

_EVEN = 0.2
"""All cells get this share of the paths alike, in case the pilot has misjudged one."""
_TEMPERING = 0.5
"""The rest goes by this power of m·sd(h). The best power for exact figures is 1, but the pilot's are noisy."""
_LEAST_MASS = 1e-18
"""The pilot makes no cells for less mass than this."""
_NEGLIGIBLE = 1e-3
"""Nor does it for less than this share of the mass that has reached the outcome."""
_FROM_BAND = 0.02
"""A cell's variance gains this share of its band's and of its own squared mean, since few paths estimate it."""


class Stage(NamedTuple):
    """How paths are sorted into cells at one stage, and what each cell is worth."""

    forecasts: Forecasts
    cells: Cells
    deviations: Array
    """For each cell, the spread of the chance of the outcome a stage later."""


class Guide(NamedTuple):
    """The settings of the weighted ensemble, which all its runs share."""

    times: Array
    """The start, and the end of each stage."""
    tilt: Tilt
    thresholds: list[int]
    """These thresholds of the system are explored too."""
    proposal: Proposal
    stages: list[Stage]
    """There are none where paths from one point never part."""


class Move(NamedTuple):
    """What became of the paths in one stage."""

    parents: Array
    weights: Array
    """They are those with which the paths set out."""
    gains: Array
    """The weight that each has brought to the outcome, with a row for its twin too."""
    paths: Ensemble


def reader_of(system: System, target: Target, thresholds: list[int]) -> FeatureReader:
    every = thresholds_of(system) if thresholds else []
    return FeatureReader(system, goal_of(target.node, system), [every[index] for index in thresholds])


class SplittingRun:
    """One run. A path and its twin are split together, by the cell of the one whose outcome is less certain."""

    def __init__(self, launcher: Launcher, target: Target, guide: Guide) -> None:
        system = launcher.scenario.system
        ledger = launcher.stepper.ledger
        self._launcher = launcher
        self._guide = guide
        self._read = Reader(launcher.scenario, [target])
        self.reader = reader_of(system, target, guide.thresholds)
        self._is_event = target.event is not None
        ratios = [ledger.row(rows[RATIO]) for rows in ledger.records.values() if RATIO in rows]
        self._ratio_rows = [*range(system.dimension, len(launcher.stepper.system.states)), *ratios]

    def moves(self, count: int, generator: np.random.Generator, run: Run, twin: bool = False) -> Iterator[Move]:
        draws, weights = self._guide.proposal.draw(self._launcher.start, count, generator)
        pair = self._launcher.launch(draws, generator, run, twin)
        parents = np.arange(count)
        self.first_points = pair[0].points.copy()
        factors = np.ones((len(pair), count))
        stops = self._launcher.stops(self._guide.times)
        for stage, stop in enumerate(stops[1:]):
            if self._splits and (masses := weights * factors.max(axis=0)).any():
                codes, needs = self.allotted(stage, pair, masses, factors)
                parents, after = resampled(codes, masses, needs, generator)
                factors = factors[:, parents] / factors.max(axis=0)[parents]
                weights = after
                self._copy(pair, parents, generator)
            else:
                parents = np.arange(count)
            advance(pair, stop)
            factors = factors * self._ratios(pair)
            values = self._values(pair, is_last=stage == len(stops) - 2)
            yield Move(parents, weights, weights * factors * values, pair[0])
            if self._is_event:
                factors *= (values == 0) & np.array([paths.tally.moving for paths in pair])

    @property
    def _splits(self) -> bool:
        return bool(self._guide.stages)

    def allotted(self, stage: int, pair: list[Ensemble], masses: Array, factors: Array) -> tuple[Array, Array]:
        """Each path's cell, and each cell's share of the paths."""
        forecasts, cells, deviations = self._guide.stages[stage]
        each = [cells.of(*self._scored(forecasts, paths)) for paths in pair]
        codes = each[0]
        if len(pair) > 1:
            is_twin_s = (factors[1] * deviations[each[1]] > factors[0] * deviations[codes]) | (factors[0] == 0)
            codes = np.where(is_twin_s, each[1], codes)
        held = np.bincount(codes, masses, cells.size)
        needs = (held * deviations) ** _TEMPERING
        return codes, _EVEN / np.count_nonzero(held) + (1 - _EVEN) * needs / (needs.sum() or 1)

    def _scored(self, forecasts: Forecasts, paths: Ensemble) -> tuple[Array, Array]:
        features, met = self.reader(paths)
        standard = forecasts.standardised(features)
        return forecasts.score(self.reader, standard, met), standard[: len(standard) - len(met)]

    def _copy(self, pair: list[Ensemble], parents: Array, generator: np.random.Generator) -> None:
        """A path's noise goes by its place, so copies part. The luck of its events is drawn afresh."""
        key = new_key(generator)
        for paths in pair:
            state = paths.state.take(parents, axis=1)
            if instants := paths.stepper.instants:
                instants.reseed(state, key)
            paths.state[:] = state

    def _ratios(self, pair: list[Ensemble]) -> Array | float:
        """Returns the likelihood ratios of the tilt since they were last taken."""
        if not self._ratio_rows:
            return 1.0
        logs = np.array([paths.state[self._ratio_rows].sum(axis=0) for paths in pair])
        for paths in pair:
            paths.state[self._ratio_rows] = 0
        return np.exp(logs)

    def _values(self, pair: list[Ensemble], is_last: bool) -> Array:
        if self._is_event or is_last:
            return np.concatenate([self._read(paths) for paths in pair])
        return np.zeros((len(pair), 1))


class Pilot(SplittingRun):
    """The first run, which makes the cells as it goes and gives all of them equal shares."""

    def __init__(self, launcher: Launcher, target: Target, guide: Guide, forecasts: list[Forecasts]) -> None:
        super().__init__(launcher, target, guide)
        self._forecasts = forecasts
        self._reached = 0.0
        self._found: list[tuple[Cells, Array, Array]] = []
        """At the start of each stage: the cells, and the cell and the mass of each path."""

    @property
    def _splits(self) -> bool:
        return True

    def stages(self, count: int, generator: np.random.Generator, run: Run) -> list[Stage]:
        """Returns none if no path has reached the outcome."""
        moves = []
        for move in self.moves(count, generator, run):
            moves.append((move.parents.astype(np.int32), move.weights, np.abs(move.gains[0])))
            self._reached += moves[-1][2].sum()
        stages = list[Stage]()
        later = np.zeros(count)
        for forecasts, (cells, codes, masses), move in reversed(
            list(zip(self._forecasts, self._found, moves, strict=False))
        ):
            origins = codes[move[0]]
            weights = move[1]
            gains = move[2]
            worth = (gains + later) / weights
            mean = _means(origins, weights, worth, cells.size)
            deviations = _means(origins, weights, (worth - mean[origins]) ** 2, cells.size) + _FROM_BAND * mean**2
            bands = _means(origins >> DEPTH, weights, deviations[origins], cells.size >> DEPTH).repeat(1 << DEPTH)
            deviations = np.where(
                np.bincount(origins, minlength=cells.size) > 1, deviations + _FROM_BAND * bands, bands + deviations
            )
            stages.append(Stage(forecasts, cells, np.sqrt(deviations).astype(np.float32)))
            later = masses * mean[codes]
        return stages[::-1] + stages[:1] * (len(moves) - len(stages)) if self._reached else []

    def allotted(self, stage: int, pair: list[Ensemble], masses: Array, factors: Array) -> tuple[Array, Array]:
        scores, features = self._scored(self._forecasts[stage], pair[0])
        alive = masses > 0
        least = max(_LEAST_MASS, _NEGLIGIBLE * self._reached)
        cells = Cells.around(scores[alive], np.ascontiguousarray(features[:, alive]), masses[alive], least)
        self._found.append((cells, codes := cells.of(scores, features).astype(np.int16), masses))
        return codes, np.ones(cells.size)


def _means(codes: Array, weights: Array, values: Array, size: int) -> Array:
    masses = np.bincount(codes, weights, size)
    return np.asarray(np.bincount(codes, weights * values, size) / np.where(masses > 0, masses, 1))

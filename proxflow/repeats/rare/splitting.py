"""The weighted ensemble of Huber and Kim (1996): at each stage, paths are split and merged within cells.

Whatever the cells and their shares of the paths, the weight that reaches the outcome has its chance for a mean. A
pilot gives all cells alike, and so explores. Going back over its moves gives each cell's chance of the outcome. The
repeats then put their paths where that is in doubt, after Aristoff and Zuckerman (2020).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.models.system import System
from proxflow.paths.ensemble import Ensemble
from proxflow.repeats.course import Launcher, advance
from proxflow.repeats.rare.cells import DEPTH, Cells, resampled
from proxflow.repeats.rare.goal import goal_of, thresholds_of
from proxflow.repeats.rare.proposal import Proposal
from proxflow.repeats.rare.score import Forecasts, Gauge
from proxflow.repeats.rare.tilting import RATIO, Tilt
from proxflow.repeats.targets import Reader, Target

_EVEN, _TEMPERING = 0.2, 0.5
"""The share of the paths that all cells get alike, and the power of its doubt by which a cell gets of the rest."""
_LEAST_MASS, _NEGLIGIBLE = 1e-18, 1e-3
"""That the pilot follows: at all, and beside what has reached the outcome."""
_FROM_BAND = 0.02


class Stage(NamedTuple):
    forecasts: Forecasts
    cells: Cells
    doubts: Array
    """For each cell, the spread of the chance of the outcome a stage later."""


class Guide(NamedTuple):
    """All that the repeats are told."""

    times: Array
    """The start, and the end of each stage."""
    tilt: Tilt
    thresholds: list[int]
    """Those of the system's that are explored too."""
    proposal: Proposal
    stages: list[Stage]
    """There are none where paths from one point never part."""


class Move(NamedTuple):
    """Of the paths through one stage."""

    parents: Array
    weights: Array
    """As they set out."""
    gains: Array
    """The weight that each has brought to the outcome, with a row for its twin too."""
    paths: Ensemble


def gauge_of(system: System, target: Target, thresholds: list[int]) -> Gauge:
    every = thresholds_of(system) if thresholds else []
    return Gauge(system, goal_of(target.node, system), [every[index] for index in thresholds])


class Walk:
    """One run. A path and its twin are split together, as the one asks that is in more doubt."""

    def __init__(self, launcher: Launcher, target: Target, guide: Guide) -> None:
        system, ledger = launcher.scenario.system, launcher.stepper.ledger
        self._launcher, self._guide, self._read = launcher, guide, Reader(launcher.scenario, [target])
        self.gauge, self._is_event = gauge_of(system, target, guide.thresholds), target.event is not None
        ratios = [ledger.row(rows[RATIO]) for rows in ledger.records.values() if RATIO in rows]
        self._ratio_rows = [*range(system.dimension, len(launcher.stepper.system.states)), *ratios]

    def moves(self, count: int, generator: np.random.Generator, run: Run, twin: bool = False) -> Iterator[Move]:
        draws, weights = self._guide.proposal.draw(self._launcher.start, count, generator)
        pair, parents = self._launcher.launch(draws, generator, run, twin), np.arange(count)
        self.first_points = pair[0].points.copy()
        factors, stops = np.ones((len(pair), count)), self._launcher.stops(self._guide.times)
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
        forecasts, cells, doubts = self._guide.stages[stage]
        each = [cells.of(*self._scored(forecasts, paths)) for paths in pair]
        codes = each[0]
        if len(pair) > 1:
            is_twin_s = (factors[1] * doubts[each[1]] > factors[0] * doubts[codes]) | (factors[0] == 0)
            codes = np.where(is_twin_s, each[1], codes)
        held = np.bincount(codes, masses, cells.size)
        needs = (held * doubts) ** _TEMPERING
        return codes, _EVEN / np.count_nonzero(held) + (1 - _EVEN) * needs / (needs.sum() or 1)

    def _scored(self, forecasts: Forecasts, paths: Ensemble) -> tuple[Array, Array]:
        features, met = self.gauge(paths)
        standard = forecasts.standardised(features)
        return forecasts.score(self.gauge, standard, met), standard[: len(standard) - len(met)]

    def _copy(self, pair: list[Ensemble], parents: Array, generator: np.random.Generator) -> None:
        """A path's noise goes by its place, so copies part. The luck of its events is drawn afresh."""
        seed = generator.integers(2**63)
        for paths in pair:
            paths.state[:] = paths.state.take(parents, axis=1)
            if instants := paths.stepper.instants:
                instants.reseed(paths.state, np.random.default_rng(seed))

    def _ratios(self, pair: list[Ensemble]) -> Array | float:
        """Of the tilt, since they were last taken."""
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


class Pilot(Walk):
    """It makes the cells as it goes."""

    def __init__(self, launcher: Launcher, target: Target, guide: Guide, forecasts: list[Forecasts]) -> None:
        super().__init__(launcher, target, guide)
        self._forecasts, self._reached = forecasts, 0.0
        self._found: list[tuple[Cells, Array, Array]] = []
        """At the start of each stage: the cells, and the cell and the mass of each path."""

    @property
    def _splits(self) -> bool:
        return True

    def stages(self, count: int, generator: np.random.Generator, run: Run) -> list[Stage]:
        """None if no path has reached the outcome."""
        moves = []
        for move in self.moves(count, generator, run):
            moves.append((move.parents.astype(np.int32), move.weights, np.abs(move.gains[0])))
            self._reached += moves[-1][2].sum()
        stages, later = list[Stage](), np.zeros(count)
        for forecasts, (cells, codes, masses), move in reversed(
            list(zip(self._forecasts, self._found, moves, strict=False))
        ):
            origins, weights, gains = codes[move[0]], move[1], move[2]
            worth = (gains + later) / weights
            mean = _means(origins, weights, worth, cells.size)
            doubts = _means(origins, weights, (worth - mean[origins]) ** 2, cells.size) + _FROM_BAND * mean**2
            bands = _means(origins >> DEPTH, weights, doubts[origins], cells.size >> DEPTH).repeat(1 << DEPTH)
            doubts = np.where(
                np.bincount(origins, minlength=cells.size) > 1, doubts + _FROM_BAND * bands, bands + doubts
            )
            stages.append(Stage(forecasts, cells, np.sqrt(doubts).astype(np.float32)))
            later = masses * mean[codes]
        return stages[::-1] + stages[:1] * (len(moves) - len(stages)) if self._reached else []

    def allotted(self, stage: int, pair: list[Ensemble], masses: Array, factors: Array) -> tuple[Array, Array]:
        (scores, features), alive = self._scored(self._forecasts[stage], pair[0]), masses > 0
        least = max(_LEAST_MASS, _NEGLIGIBLE * self._reached)
        cells = Cells.around(scores[alive], np.ascontiguousarray(features[:, alive]), masses[alive], least)
        self._found.append((cells, codes := cells.of(scores, features).astype(np.int16), masses))
        return codes, np.ones(cells.size)


def _means(codes: Array, weights: Array, values: Array, size: int) -> Array:
    masses = np.bincount(codes, weights, size)
    return np.asarray(np.bincount(codes, weights * values, size) / np.where(masses > 0, masses, 1))

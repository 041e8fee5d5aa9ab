"""Cells between two ends that may absorb and may move, for the first passage of one state."""

from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Table as Tape
from proxflow.models.rules import Event
from proxflow.paths.planning.analysis import Analysis
from proxflow.sequential.grids.chain import BeyondGridError
from proxflow.sequential.grids.diffusion import Diffusion
from proxflow.sequential.grids.layout import Bound, Layout
from proxflow.sequential.grids.line import GridLaw

_DEPTH = 22.0
"""The fall of log density at an open end, which about 1e-10 of the mass then reaches."""
_OVERLAP = 1e-6
"""The most mass that may start beyond a threshold. It is taken to start on it."""
_LEAP = 1e-4
"""Of the grid's width: a threshold that moves so far in a billionth of the span has leapt. One like √t has not."""
_FEWEST_CELLS = 12
"""On the coarsest grid. The first that can be accepted has four times as many."""
_SAMPLED_TIMES = 128
"""So many times show how far the law can get."""


class End(NamedTuple):
    """One end of the grid."""

    event: Event | None
    """It is the one whose threshold is the nearest on this side."""
    limit: float
    """The end goes no further out than this, wherever the threshold is."""
    absorbs: bool
    """An open end absorbs too, so that what reaches it is measured."""


class MovingCells:
    """Each cell keeps its share of the way between the ends. They crowd about the start."""

    def __init__(
        self, analysis: Analysis, equation: Diffusion, law: GridLaw, events: list[Event], times: Array
    ) -> None:
        """The thresholds of the `events` are checked at these `times`."""
        system = analysis.system
        walls = [system.rules.flat[event.level.gap] for event in events if event.level]
        self._tape = Tape([system.graph.time, system.graph.middle], [wall.place for wall in walls])
        self._bounds = equation.bounds
        signs = np.array([wall.sign for wall in walls])
        places = self._tape(np.array([times, times]))
        self._rows = [_nearest(sign * places, signs == sign) for sign in (1, -1)]
        thresholds = self.thresholds(times)
        if law.masses @ ((law.points <= thresholds[0, 0]) | (law.points >= thresholds[1, 0])) > _OVERLAP:
            raise BeyondGridError("some paths start on or beyond a threshold")
        bounds = [self._inner_bound(side, thresholds[side]) for side in (0, 1)]
        self.sampled_times = times[1 :: max(len(times) // _SAMPLED_TIMES, 1)]
        layout = Layout(law, analysis.span, partial(equation.extremes, self.sampled_times), bounds, _DEPTH)
        self._outline = layout.marks(1)
        self.ends = []
        for side, row in enumerate(self._rows):
            is_closed = layout.is_closed[side]
            is_threshold = is_closed and bounds[side] is not self._bounds[side]
            limit = (-np.inf, np.inf)[side] if is_threshold else self._outline[-side]
            self.ends.append(End(None if row is None else events[row], limit, is_threshold or not is_closed))
        self._check_ends(times, analysis.forcing.edges(times[0], times[-1]))
        self._start, self._crowding = self._focus(analysis, equation, law, thresholds[:, 0])

    def end_places(self, times: Array) -> Array:
        """Returns a row for each end."""
        lower, upper = self.thresholds(times)
        return np.array([np.maximum(lower, self.ends[0].limit), np.minimum(upper, self.ends[1].limit)])

    def is_on_threshold(self, times: Array) -> Array:
        return np.asarray(self.end_places(times) == self.thresholds(times))

    def shares(self, level: int) -> Array:
        """Returns faces and centres in turn, from 0 to 1. An end that absorbs is a centre, with no way out."""
        first, last = np.arcsinh((np.array([0, 1]) - self._start) / self._crowding)
        halves = 2 * max(_FEWEST_CELLS, len(self._outline) // 16, int(2 * (last - first))) << level
        below, above = (int(end.absorbs) for end in self.ends)
        halves += below != above
        even = (np.arange(-below, halves + above + 1) / halves).clip(0, 1)
        crowded = self._start + self._crowding * np.sinh(first + (last - first) * even)
        marks = np.interp(crowded, np.linspace(0, 1, len(self._outline)), self._outline)
        return np.asarray((marks - marks[0]) / (marks[-1] - marks[0]))

    def thresholds(self, times: Array) -> Array:
        places = self._tape(np.array([times, times]))
        rows = zip(self._rows, (-np.inf, np.inf), strict=True)
        return np.array([np.full(len(times), absent) if row is None else places[row] for row, absent in rows])

    def _inner_bound(self, side: int, threshold: Array) -> Bound:
        """Returns the threshold at the start, or else the wall or the edge, whichever comes first on this side."""
        bound = self._bounds[side]
        is_inside = (1 - 2 * side) * threshold > (1 - 2 * side) * bound.place
        if is_inside.any() != is_inside.all() or (threshold == bound.place)[np.isfinite(threshold)].any():
            raise BeyondGridError("a threshold meets a wall or an edge")
        return Bound(float(threshold[0]), True) if is_inside.all() else bound

    def _check_ends(self, times: Array, breaks: Array) -> None:
        if not ((widths := np.diff(self.end_places(times), axis=0)) > 0).all():
            raise BeyondGridError("its two ends meet")
        instant = np.maximum(1e-9 * (times[-1] - times[0]), 16 * np.spacing(np.abs(breaks)))
        leaps = self.end_places(breaks + instant) - self.end_places(np.maximum(breaks - instant, times[0]))
        if not np.abs(leaps).max() < _LEAP * widths.min():
            raise BeyondGridError("a threshold leaps")

    def _focus(self, analysis: Analysis, equation: Diffusion, law: GridLaw, thresholds: Array) -> tuple[float, float]:
        """Returns the start, and the width about it that must be resolved, as shares of the outline."""
        mean, variance = law.moments()
        soonest = analysis.times[analysis.times > law.time][0]
        spreading = equation.extremes(np.linspace(law.time, soonest, 5)[1:], np.array([mean]))[2][0]
        width = min(np.sqrt(variance + 2 * spreading * (soonest - law.time)), *np.abs(thresholds - mean))
        even = np.linspace(0, 1, len(self._outline))
        below, start, above = np.interp(mean + width * np.array([-1, 0, 1]), self._outline, even)
        if not above > below:
            raise BeyondGridError("the noise vanishes at the start")
        return start, above - below


def _nearest(places: Array, chosen: Array) -> int | None:
    """Returns the chosen row that is the greatest all along, if any is chosen."""
    if not chosen.any():
        return None
    if not np.isfinite(places[chosen]).all():
        raise BeyondGridError("a threshold is not finite")
    row = int(np.where(chosen, places[:, 0], -np.inf).argmax())
    if ((places[chosen] >= places[row]).sum(axis=0) > 1).any():
        raise BeyondGridError("two thresholds meet")
    return row

"""Where the cells for one interval go: as far as the law can get, and as close together as it is narrow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.sequential.grids.chain import BeyondGridError
from proxflow.sequential.grids.line import GridLaw
from proxflow.sequential.grids.table import graded

_BULK = 18.0
"""The law's reach is measured from where its log density is this far under its peak."""
_TAILS = 40.0
"""The law is resolved down to this far under it."""
_OFFSETS = np.r_[0, np.geomspace(1e-2, 1e5, 160)]
"""The reach is looked for at these distances, in units of the noise over the interval."""
_CELLS_PER_WIDTH = 4
"""So many cells span the law's width or the noise, before any are halved."""
_FEWEST_CELLS = 24
"""A law between close walls still gets so many."""
_MOST_CELLS = 20_000
"""With more, paths are quicker."""
_GRADING = 0.3
"""How fast the width that is resolved may grow with the distance."""
_TOUCHING = 1e-3
"""A reach that leaves this share of the way to a wall or an edge goes all the way."""
Coefficients = Callable[[Array], tuple[Array, Array, Array]]
"""From values of the state to the least and the greatest drift during the interval, and the greatest g²/2."""


class Bound(NamedTuple):
    """A wall or an edge on one side, and whether paths can reach it or only come near."""

    place: float
    is_reached: bool


class Layout:
    """The cells for one interval. They leave room for a fall of the log density by `depth`."""

    def __init__(
        self, law: GridLaw, span: float, coefficients: Coefficients, bounds: list[Bound], depth: float
    ) -> None:
        self._span = span
        self._coefficients = coefficients
        self._depth = depth
        self._approached = [bound.place for bound in bounds if not bound.is_reached and np.isfinite(bound.place)]
        places, logs = law.table or (law.points, np.log(law.masses))
        bulk = places[logs > logs.max() - _BULK]
        (below, low), (above, high) = (self._reach(bulk[end], 2 * -end - 1, bounds[end]) for end in (0, -1))
        self.is_closed = low, high
        """Whether each end is a wall or an edge."""
        self._scaffold = np.unique(np.concatenate([below, places, above]))
        self._places = places
        self._widths = np.zeros(len(places))
        if law.table:
            seen = logs > logs.max() - _TAILS
            widths = law.table.widths()
            for end, bound in zip((0, -1), bounds, strict=True):  # A density that ends abruptly has no width there.
                widths[end] *= not seen[end] or places[end] == bound.place
            widest = widths[seen].max()
            self._widths = graded(places, np.where(seen, widths, widest), _GRADING)

    def marks(self, level: int) -> Array:
        """The ends and the quarters of the cells, which are 2^level times as many as at first."""
        marks = self._scaffold
        for _ in range(3):  # Each round finds the spacing on the marks of the one before.
            middles = (marks[1:] + marks[:-1]) / 2
            noise = np.sqrt(2 * self._span * self._coefficients(middles)[2])
            widths = np.interp(middles, self._places, self._widths)
            for edge in self._approached:  # The law can spread over many decades beside it.
                widths = np.minimum(widths, np.abs(middles - edge))
            widths = np.fmax(noise, widths)
            counts = np.r_[0, np.cumsum(np.diff(marks) / widths)]
            if not (cells := max(_CELLS_PER_WIDTH * counts[-1], _FEWEST_CELLS) * 2**level) < _MOST_CELLS:
                raise BeyondGridError("it would need too many nodes")
            marks = np.interp(np.linspace(0, counts[-1], 4 * int(cells) + 1), counts, marks)
        if not (np.diff(marks) > 0).all():
            raise BeyondGridError("it is narrower than the rounding of the state")
        return marks

    def is_smooth(self, marks: Array) -> bool:
        """Whether the cells resolve the law that they start from."""
        cells = np.interp(self._places, marks[2::4], np.diff(marks[::4]))
        return bool((self._widths > 2 * cells).all())

    def _reach(self, start: float, side: int, bound: Bound) -> tuple[Array, bool]:
        """Places from the start out to where time or a barrier stops the paths, and whether that is the bound."""
        span = self._span
        room = abs(bound.place - start)
        least, greatest, spreading = (float(part[0]) for part in self._coefficients(np.array([start])))
        scale = np.sqrt(2 * span * spreading) or span * max(-least, greatest)
        if not 0 < scale < np.inf:
            raise BeyondGridError("the noise vanishes on it, or the equation is not finite")
        if not room:
            return np.array([start]), True
        offsets = min(scale, room) * _OFFSETS
        places = start + side * offsets if room == np.inf else bound.place - side * room * np.exp(-offsets / room)
        lengths = np.abs(np.diff(places))
        drifts = self._coefficients((places[1:] + places[:-1]) / 2)
        outward = side * drifts[side > 0]
        spreadings = drifts[2]
        # The noise's most likely push, held for the whole interval, and the height of the barrier that the drift makes.
        times = np.cumsum(lengths / (np.maximum(outward, 0) + 2 * np.sqrt(spreadings * self._depth / span)))
        barrier = np.cumsum(-outward * lengths / spreadings)
        stopped = ~((times < span) & (barrier < self._depth))
        places = places[: np.argmax(stopped) + 2] if stopped.any() else places
        closed = bound.is_reached and abs(bound.place - places[-1]) < _TOUCHING * room
        return (np.r_[places, bound.place] if closed else places), closed

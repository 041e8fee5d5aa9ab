"""What is kept of an ensemble's way: its moments at some instants, and its mean field."""

from bisect import bisect

import numpy as np

from api_schemas.result import History
from proxflow.common.arrays import Array
from proxflow.kernels import moments
from proxflow.kernels.machine import Stretch
from proxflow.paths.grid import Grid

_FIELD_RECORDS = 1024
"""The mean field is kept at about so many steps, so that memory does not grow with the grid."""


class Records:
    """The moments at some `instants`, which are step indices in order, and the mean field's values along the way."""

    def __init__(self, size: int, grid: Grid, instants: Array | None) -> None:
        self._size = size
        self._grid = grid
        self.instants: list[int] = [] if instants is None else instants[instants > 0].tolist()
        self._moments = [(np.empty((0, size)), np.empty((0, size, size)))]
        self._fields: list[Array] = []

    def last_step(self, first: int, stop: int, most: int) -> int:
        """How far a round may go on towards `stop`, if it has room for `most` instants."""
        beyond = bisect(self.instants, first) + max(most, 1)
        return min(stop, self.instants[beyond] - 1) if beyond < len(self.instants) else stop

    def due(self, first: int, stop: int) -> list[int]:
        return self.instants[bisect(self.instants, first) : bisect(self.instants, stop)]

    def add(self, stretch: Stretch, totals: Array, fields: Array, first: int, stop: int) -> None:
        """What a round found between two of its steps."""
        base, low, high = (bisect(self.instants, index) for index in (stretch.first, first, stop))
        if low < high:
            self._moments.append(moments.merge(np.ascontiguousarray(totals[:, low - base : high - base]), self._size))
        if len(fields) and (kept := np.arange(first, stop) % (self._grid.steps // _FIELD_RECORDS + 1) == 0).any():
            self._fields.append(np.vstack([stretch.times, fields])[:, kept])

    def correct(self, mean: Array, covariance: Array) -> None:
        """The last moments."""
        self._moments[-1][0][-1] = mean
        self._moments[-1][1][-1] = covariance

    def history(self) -> History:
        means, covariances = map(np.concatenate, zip(*self._moments, strict=True))
        return History(self._grid.step_at(np.array(self.instants[: len(means)], np.int64))[0], means, covariances)

    def values_at(self, times: Array | float) -> Array:
        if not self._fields:
            return np.array([times, times])
        self._fields = [records := np.hstack(self._fields)]
        nearest = np.searchsorted((records[0, 1:] + records[0, :-1]) / 2, times)
        return np.concatenate([[times, times], records[1:, nearest]])

"""What is kept of an ensemble's way: its moments at some instants, and its mean field."""

from bisect import bisect

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import moments
from proxflow.laws.history import History
from proxflow.paths.grid import Grid

_FIELD_RECORDS = 1024


class Records:
    """`instants` are step indices, in order."""

    def __init__(self, size: int, grid: Grid, instants: Array | None) -> None:
        self._size, self._grid = size, grid
        self.instants: list[int] = [] if instants is None else instants[instants > 0].tolist()
        self._moments = [(np.empty((0, size)), np.empty((0, size, size)))]
        self._fields: list[Array] = []

    def last_step(self, first: int, stop: int, most: int) -> int:
        """How far a round may go on towards `stop`, if it has room for `most` instants."""
        beyond = bisect(self.instants, first) + max(most, 1)
        return min(stop, self.instants[beyond] - 1) if beyond < len(self.instants) else stop

    def room(self, first: int, steps: int, tasks: int) -> tuple[Array, Array]:
        """The `records` of a `Stretch`, and the totals to which they point."""
        due = self.instants[bisect(self.instants, first) : bisect(self.instants, first + steps)]
        records = np.full(steps, -1)
        records[[instant - 1 - first for instant in due]] = np.arange(len(due))
        return records, moments.new_totals(tasks, len(due), self._size)

    def add(self, totals: Array, indices: Array, times: Array, fields: Array) -> None:
        """After a round of the steps with these indices."""
        if totals.size:
            self._moments.append(moments.merge(totals, self._size))
        if len(fields) and (kept := indices % (self._grid.steps // _FIELD_RECORDS + 1) == 0).any():
            self._fields.append(np.vstack([times, fields])[:, kept])

    def correct(self, mean: Array, covariance: Array) -> None:
        """The last moments."""
        self._moments[-1][0][-1], self._moments[-1][1][-1] = mean, covariance

    def history(self) -> History:
        means, covariances = map(np.concatenate, zip(*self._moments, strict=True))
        return History(self._grid.step_at(np.array(self.instants[: len(means)], np.int64))[0], means, covariances)

    def values_at(self, times: Array | float) -> Array:
        if not self._fields:
            return np.array([times, times])
        self._fields = [records := np.hstack(self._fields)]
        nearest = np.searchsorted((records[0, 1:] + records[0, :-1]) / 2, times)
        return np.concatenate([[times, times], records[1:, nearest]])

"""Keeps the ensemble as it was 1, 2, 4 … steps before each output time. A very long run skips some of those."""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from proxflow.common.arrays import Array
from proxflow.paths.ensemble import Ensemble

_MOST_LAGS = 14
"""Each costs half a copy of the ensemble."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The points at one step, held compactly."""

    time: float
    origin: Array
    scales: Array
    offsets: Array
    """They are in float32, which is ample once the origin and the units are taken out."""
    resets: Array | None
    """How often each path had been reset, if any can be."""

    @classmethod
    def of(cls, paths: Ensemble) -> "Snapshot":
        points = paths.region.about(paths.points, paths.weights).wrapped(paths.points)
        origin = points[:, [int(np.argmax(paths.weights))]]
        offsets = points - origin
        resets = paths.tally.resets.astype(np.int32) if paths.system.rules.resets else None
        scales = np.abs(offsets[:, :1024]).max(axis=1, keepdims=True) + 1e-300
        return cls(paths.time, origin, scales, (offsets / scales).astype(np.float32), resets)

    @property
    def points(self) -> Array:
        return self.offsets * self.scales + self.origin


def lagged_indices(stop: int) -> list[int]:
    """The steps to look back to from step `stop`, nearest first and ending with the start.

    Each is rounded to half of its lag, so that output times close together share their snapshots.
    """
    levels = stop.bit_length()
    lags = [2 ** round(level) for level in np.linspace(0, levels - 1, min(levels, _MOST_LAGS)).tolist()]
    return list(dict.fromkeys([*((stop - lag) // -(-lag // 2) * -(-lag // 2) for lag in lags), 0]))


class Snapshots:
    """It stops the paths wherever a later fit will want to look back."""

    def __init__(self, paths: Ensemble, stops: list[int], views: Sequence[Callable[[], Ensemble]]) -> None:
        """Each of the `views` shows the paths in coordinates of its own."""
        self._paths = paths
        self._views = views
        self._last_use = {index: stop for stop in stops for index in lagged_indices(stop)}
        self._due = sorted(self._last_use, reverse=True)
        self._marks = sorted({*self._due, *stops})
        self._kept: dict[int, list[Snapshot]] = {}

    def advance(self, stop: int) -> None:
        """Takes the paths through the snapshots to `stop`. They go on meanwhile, since a fit leaves threads idle."""
        self._kept = {index: one for index, one in self._kept.items() if self._last_use[index] >= stop}
        marks = self._marks[bisect(self._marks, self._paths.index) : bisect(self._marks, stop)]
        while self._due and self._due[-1] < stop:
            self._paths.foresee(marks)
            self._paths.advance(self._due.pop())
            self._kept[self._paths.index] = [Snapshot.of(view()) for view in self._views]
        self._paths.advance(stop)
        self._paths.foresee(self._marks)

    def behind(self, view: int) -> list[Snapshot]:
        """Returns those behind the paths, nearest first."""
        if not self._paths.index:
            return [Snapshot.of(self._views[view]())]
        return [self._kept[index][view] for index in lagged_indices(self._paths.index)]

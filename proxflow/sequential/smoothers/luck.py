"""The errors of means over smoothed paths, which share the pasts that they were given."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array

Covariance = Callable[[Array], Array]
"""Of the errors in some means over the paths, from rows of the values' offsets from them."""
_NEAREST = 3
"""Cuts on either side of a time that are each counted. Further ones stand for ever longer runs of their neighbours."""


class Cut(NamedTuple):
    """Each array has an entry for each smoothed path."""

    cells: Array
    families: Array
    scales: Array
    """How much a correction beyond the paths of its regression magnifies their luck."""

    def shared(self, offsets: Array) -> Array:
        """What the families add to the covariance. The cell was not a matter of luck, so its mean is taken out."""
        sizes = np.maximum(np.bincount(self.cells), 1)
        left = np.array([row - (np.bincount(self.cells, row) / sizes)[self.cells] for row in offsets]) * self.scales
        sums = np.array([np.bincount(self.families, row) for row in left])
        return (sums @ sums.T - left @ left.T) / offsets.shape[1] ** 2


def covariance_at(index: int, cuts: list[Cut], final: Covariance, remembers: bool, offsets: Array) -> Array:
    """For a time in the segment that the cut with this index ends. Only events remember the earlier segments."""
    if not len(offsets):
        return final(offsets)
    later = ((cuts[index + step], weight) for step, weight in _strides(len(cuts) - index))
    earlier = ((cuts[index - 1 - step], weight) for step, weight in _strides(index * remembers))
    shared = sum((weight * cut.shared(offsets) for cut, weight in (*later, *earlier)), np.zeros((len(offsets),) * 2))
    sizes, axes = np.linalg.eigh(np.nan_to_num(shared))
    return final(offsets) + (axes * np.maximum(sizes, 0)) @ axes.T


def _strides(count: int) -> Iterator[tuple[int, int]]:
    """Some of so many places, each with the length of the run that it stands for."""
    first = 0
    while first < count:
        length = min(1 if first < _NEAREST else 2 * first, count - first)
        yield first + length // 2, length
        first += length

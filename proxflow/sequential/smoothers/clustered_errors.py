"""The Monte Carlo errors of means over smoothed paths, which share the pasts that they were given.

Each cut adds a cluster-robust covariance, Σ_g (Σ_{i∈g} eᵢ)(Σ_{i∈g} eᵢ)ᵀ/n² less the terms of single paths. A cluster g
is the paths with one ancestor, and the residuals e have Bell and McCaffrey's (2002) small-sample factor.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array

Covariance = Callable[[Array], Array]
"""Of the errors in some means over the paths, from rows of the values' offsets from them."""
_NEAREST = 4
"""Cuts on either side of a time that are each counted. Further ones stand for ever longer runs of their neighbours."""
_CLEAR = 2.5
"""In its own standard errors, what a further cut must add. Otherwise the time counts as forgotten from there on."""


@dataclass(frozen=True)
class Cut:
    """How the smoothed paths were matched at the end of one segment. Each array has an entry for each of them."""

    cells: Array
    ancestors: Array
    scales: Array
    """How much a correction beyond the paths of its regression magnifies their error."""

    @cached_property
    def _factors(self) -> Array:
        """They make up for what a cell's mean takes from a cluster's sum, and from one path's value."""
        _, pairs, cluster_sizes = np.unique(self.cells * np.int64(len(self.cells)) + self.ancestors, False, True, True)
        sizes = np.bincount(self.cells)[self.cells]
        left = 1 - np.array([cluster_sizes[pairs], np.ones(len(pairs))]) / sizes
        return (self.scales * (left[0] > 0) / np.sqrt(left.clip(1e-9))).astype(np.float32)

    def shared(self, offsets: Array) -> tuple[Array, bool]:
        """What the clusters add to the covariance, and whether that is significant. The cell itself was not drawn."""
        sizes = np.maximum(np.bincount(self.cells), 1)
        left = np.array([row - (np.bincount(self.cells, row) / sizes).take(self.cells) for row in offsets])
        own = left * self._factors[1]
        sums = np.array([np.bincount(self.ancestors, row) for row in left * self._factors[0]])
        found = sums @ sums.T - own @ own.T
        squares = own * own
        noise = [2 * ((np.bincount(self.ancestors, row) ** 2).sum() - row @ row) for row in squares]
        is_clear = (found.diagonal() > _CLEAR * np.sqrt(np.abs(noise)) + 1e-9 * squares.sum(axis=1)).any()
        return found / offsets.shape[1] ** 2, bool(is_clear)


def covariance_at(index: int, cuts: list[Cut], final: Covariance, remembers: bool, offsets: Array) -> Array:
    """For a time in the segment that the cut with this index ends. Only events remember the earlier segments."""
    if not len(offsets):
        return final(offsets)
    shared = _added(cuts[index:], offsets) + _added(cuts[: index * remembers][::-1], offsets)
    sizes, axes = np.linalg.eigh(np.nan_to_num(shared))
    return final(offsets) + (axes * np.maximum(sizes, 0)) @ axes.T


def _added(cuts: list[Cut], offsets: Array) -> Array:
    total = np.zeros((len(offsets),) * 2)
    for place, length in _strides(len(cuts)):
        found, is_clear = cuts[place].shared(offsets)
        if place >= _NEAREST and not is_clear:
            break
        total += length * found
    return total


def _strides(count: int) -> Iterator[tuple[int, int]]:
    """Some of so many places, each with the length of the run that it stands for."""
    first = 0
    while first < count:
        length = min(1 if first < _NEAREST else first // 2, count - first)
        yield first + length // 2, length
        first += length

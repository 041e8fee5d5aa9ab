"""Tells whether a reading speaks of a state far from all the paths. Under heavy tails their weights do not show it."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.paths.particles import Particles
from proxflow.sequential.readings import Reading

_MISFIT = 8.0
"""By how much, besides 1 for each value, some state's log likelihood must beat the paths' own mean."""
_SEARCHED, _ROUNDS = 256, 12
_SCALES = np.geomspace(0.1, 1e4, _SEARCHED)
"""Of the first steps of the search, in the paths' own spreads."""


class MisfitTest:
    def __init__(self, size: int) -> None:
        self._size, self._usual, self._generator = size, np.inf, np.random.default_rng(0)

    def fails(self, reading: Reading, particles: Particles, is_suspect: bool) -> bool:
        """For paths that have been conditioned on the reading."""
        points, weights = particles.state[: self._size, :_SEARCHED], particles.weights[:_SEARCHED]
        logs = reading.logs(points)
        mean = float(np.where(weights > 0, logs, 0) @ weights / weights.sum())
        # A reading that fits as well as the best one so far did needs no search.
        if not is_suspect and not mean < self._usual - _MISFIT / 2:
            return False
        if is_suspect and not np.ptp(points, axis=1).any():  # Copies of one path have no scale to search by.
            return True
        best = self._highest(reading, points[:, [np.nanargmax(logs)]], points.std(axis=1, keepdims=True), mean)
        self._usual = best if self._usual == np.inf else max(self._usual, best)
        return best - mean > _MISFIT + reading.count

    def _highest(self, reading: Reading, point: Array, spreads: Array, best: float) -> float:
        """By a random search, whose steps span many scales."""
        for _ in range(_ROUNDS):
            tried = point + spreads * _SCALES * self._generator.standard_normal((len(point), _SEARCHED))
            logs = np.nan_to_num(reading.logs(tried), nan=-np.inf, posinf=-np.inf)
            if logs.max() > best:
                point, best = tried[:, [logs.argmax()]], float(logs.max())
        return best

"""A test for prior-data conflict: whether a reading points to a state far from all the paths.

Under heavy tails the weights stay even and do not show it. So the test is a likelihood ratio, for m values:

    maxₓ log p(y | x) − Σ wᵢ log p(y | xᵢ) > margin + m
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.paths.particles import Particles
from proxflow.sequential.readings import Reading

_MARGIN = 8.0
"""The margin of that test."""
_SEARCHED = 256
_ROUNDS = 12
_SCALES = np.geomspace(0.1, 1e4, _SEARCHED)
"""The sizes of the search's steps, in the paths' own spreads."""


class ConflictTest:
    """The test for one sensor. It remembers how well a reading can fit, which spares most readings the search."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._best_so_far = np.inf
        self._generator = np.random.default_rng(0)

    def fails(self, reading: Reading, particles: Particles, is_suspect: bool) -> bool:
        """Whether there is a conflict, for paths that have been conditioned on the reading."""
        points = particles.state[: self._size, :_SEARCHED]
        weights = particles.weights[:_SEARCHED]
        logs = reading.logs(points)
        mean = float(np.where(weights > 0, logs, 0) @ weights / weights.sum())
        # A reading that fits as well as the best one so far did needs no search.
        if not is_suspect and not mean < self._best_so_far - _MARGIN / 2:
            return False
        if is_suspect and not np.ptp(points, axis=1).any():  # Copies of one path have no scale to search by.
            return True
        best = self._highest(reading, points[:, [np.nanargmax(logs)]], points.std(axis=1, keepdims=True), mean)
        self._best_so_far = best if self._best_so_far == np.inf else max(self._best_so_far, best)
        return best - mean > _MARGIN + reading.count

    def _highest(self, reading: Reading, point: Array, spreads: Array, best: float) -> float:
        """Maximises the log likelihood by a random search, whose steps span many scales."""
        for _ in range(_ROUNDS):
            tried = point + spreads * _SCALES * self._generator.standard_normal((len(point), _SEARCHED))
            logs = np.nan_to_num(reading.logs(tried), nan=-np.inf, posinf=-np.inf)
            if logs.max() > best:
                point = tried[:, [logs.argmax()]]
                best = float(logs.max())
        return best

"""The profile likelihood: the most that the other parameters make of each value of one (Venzon and Moolgavkar, 1988).

It gives the intervals, which are then as skewed as the likelihood is, and tells a flat direction from a weak one.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import climb
from proxflow.inference.objective import Grain
from proxflow.inference.peak import Peak

END = 1.959964
"""The root of twice the fall in the log likelihood, at the ends of a 95% interval."""
_FIRST, _FURTHEST = 1.5, 3.5
"""Distances in a coordinate. Past the second, a factor of 33, an end is taken to be open."""
_CLOSE, _MOST_POINTS, _TOLERANCE = 0.12, 8, 0.1
_AS_EXPECTED = 0.04
"""If the root is within this share of a parabola's, the straight ridge is taken to be the true one."""


class Side:
    """Of one parameter's profile. A parameter that is `held` on a bound is walked from there, by its value."""

    def __init__(self, peak: Peak, grain: Grain, free: Array, ridge: Array, index: int, held: float | None) -> None:
        """`ridge` is the move of all coordinates for a distance of 1, and `held` the coordinate at that distance."""
        self._peak, self._grain, self._ridge, self._index, self._held = peak, grain, ridge, index, held
        self._others = free & (np.arange(len(free)) != index)
        self.distances, self.roots = list[float](), list[float]()

    def coordinate(self, distance: Array | float) -> Array:
        sign = self._ridge[self._index]
        if self._held is None:
            return np.asarray(self._peak.point.at[self._index] + sign * distance)
        return np.asarray(self._held + sign * np.log(distance))

    def root(self, distance: float, expected: float, tolerance: float = _TOLERANCE) -> float:
        peak = self._peak
        at = peak.point.at + self._ridge * distance
        at[self._index] = self.coordinate(distance)
        point = peak.function(at)
        if not abs(np.sqrt(2 * max(peak.point.log - point.log, 0)) / expected - 1) < _AS_EXPECTED:
            summit = climb(peak.function, self._grain, point, self._others, tolerance, peak.information)
            point = summit.point._replace(terms=np.array([summit.point.log + min(summit.rise, tolerance)]))
            if self._held is None and np.isfinite(point.log):
                self._ridge = (point.at - peak.point.at) / distance
        self.distances.append(distance)
        self.roots.append(float(np.sqrt(2 * max(peak.point.log - point.log, 1e-6))))
        return self.roots[-1]

    def end(self, stderr: float) -> float:
        """The distance to the end of the interval, by secants in logarithms. It is infinite if none is found."""
        is_held = self._held is not None
        distance, most = (1.0, 30) if is_held else (min(END * stderr, _FIRST), 3)
        self.distances, self.roots = [], []
        for count in range(_MOST_POINTS):
            root = self.root(distance, np.inf if count or is_held else distance / stderr)
            power = self._power() if count else 1 if is_held else 2 - distance / stderr / root
            guess = distance * np.clip((END / root) ** (1 / np.clip(power, 0.3, 3)), 1 / most, most)
            if abs(root / END - 1) < _CLOSE:
                return float(guess)
            if (not is_held and distance == _FURTHEST and root < END) or self.roots.count(np.inf) > 2:
                return np.inf
            low, high = self._bracket()
            distance = guess if low < guess < high else np.sqrt(low * high)
            distance = float(distance if is_held else min(distance, _FURTHEST))
        high = self._bracket()[1]
        return high if high < np.inf and self.roots[self.distances.index(high)] < np.inf else np.inf

    def curve(self, end: float, count: int) -> tuple[Array, Array]:
        """Coordinates from the peak to a little past the end, and the fall of the log likelihood at each."""
        known = np.array([one for one in sorted(zip(self.distances, self.roots, strict=True)) if one[1] < np.inf])
        if not len(known):
            return np.full((2, count), np.nan).tolist()
        distances = np.linspace(1e-9, 1.2 * end if end < np.inf else known[-1, 0], count)
        logs, power = np.log(distances / known[0, 0]), self._power() if len(known) > 1 else 1.0
        roots = np.exp(np.interp(np.log(distances), *np.log(known.T)) + np.minimum(logs, 0))
        return self.coordinate(distances), (roots * np.maximum(distances / known[-1, 0], 1) ** max(power, 0)) ** 2 / 2

    def _power(self) -> float:
        power = np.log(self.roots[-1] / self.roots[-2]) / np.log(self.distances[-1] / self.distances[-2])
        return float(power) if np.isfinite(power) else 1.0

    def _bracket(self) -> tuple[float, float]:
        pairs = list(zip(self.distances, self.roots, strict=True))
        high = min((distance for distance, root in pairs if root > END), default=np.inf)
        return max((distance for distance, root in pairs if root <= END and distance < high), default=0.0), high

"""The profile likelihood: the most that the other parameters make of each value of one (Venzon and Moolgavkar, 1988).

A 95% interval holds the values at which it has fallen by under 1.92. The intervals are then as skewed as the
likelihood is. A profile also tells a flat direction from a weak one.
"""

from functools import partial

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import climb
from proxflow.inference.newton import Mle
from proxflow.inference.objective import Objective

END = 1.959964
"""The root of twice the fall in the log likelihood, at the ends of a 95% interval."""
_FURTHEST = 3.5
"""The distance in a logarithm, a factor of 33, past which an end is taken to be open."""
_OPEN = 10
"""The same for a parameter with no bound, in standard errors."""
_FIRST_SHARE = 0.43
"""A first try goes up to this share of that distance, which in a logarithm is one trust region."""
_MOST_POINTS = 8
"""Secants find a smooth profile's end in two or three. The rest are for bisection."""
_SHOWN = (1, 0.55, 0.1)
_ALSO_SHOWN = (0.25, 0.4, 0.7, 0.85)
"""The shares of the way at which a cheap likelihood is taken for a plot, and those that are added where it bends."""
_STRAIGHT = 0.04
"""If the outer two foretell the middle root this well, the three give every root to a quarter of that."""


class HalfProfile:
    """One parameter's profile on one side of the estimate, as the root of the deviance: r = √(2(ℓ̂ − ℓ)).

    A parameter that is held on a bound is walked from there, by the ratio to its first guess.
    """

    def __init__(self, objective: Objective, mle: Mle, free: Array, index: int, ridge: Array) -> None:
        """`ridge` is the move of all the coordinates for a distance of 1."""
        self._mle = mle
        self._index = index
        self._ridges = {0.0: ridge}
        """That move for each distance, as far as it is known."""
        self._differencing = objective.differencing
        self._held = None if free[index] else float(objective.space.guess[index])
        self._scaling_at = partial(objective.space.scaling, free & (np.arange(len(free)) != index))
        self._is_linear = objective.space.is_linear[index]
        self._is_cheap = objective.tuning.is_cheap
        self._close = 0.005 if self._is_cheap else 0.1
        """Within this share of the end's root, the rest of the way is extrapolated."""
        self.distances = list[float]()
        self.roots = list[float]()
        self.reached = mle.point.at

    def coordinate(self, distance: Array | float) -> Array:
        sign = self._ridges[0][self._index]
        if self._held is None:
            return np.asarray(self._mle.point.at[self._index] + sign * distance)
        return np.asarray(self._held + sign * np.log(distance))

    def root(self, distance: float, tolerance: float) -> float:
        mle = self._mle
        at = mle.point.at + self._ridge(distance) * distance
        at[self._index] = self.coordinate(distance)
        point, _, _, rise = climb(
            mle.function, self._differencing, self._scaling_at, mle.function(at), tolerance, mle.information
        )
        if self._held is None and np.isfinite(point.log):
            self._ridges[distance] = (point.at - mle.point.at) / distance
        self.reached = point.at
        self.distances.append(distance)
        self.roots.append(float(np.sqrt(2 * max(mle.point.log - point.log - min(rise, tolerance), 1e-8))))
        return self.roots[-1]

    def end(self, stderr: float) -> float:
        """The distance to the end of the interval, by secants in logarithms. It is infinite if none is found."""
        is_held = self._held is not None
        furthest = np.inf if is_held else _OPEN * stderr if self._is_linear else _FURTHEST
        distance, most = (1.0, 30) if is_held else (min(END * stderr, _FIRST_SHARE * furthest), 3)
        for count in range(_MOST_POINTS):
            root = self.root(distance, self._close)
            power = self._power() if count else 1 if is_held else 2 - distance / stderr / root
            guess = distance * min(max((END / root) ** (1 / min(max(power, 0.3), 3)), 1 / most), most)
            if abs(root / END - 1) < self._close:
                return float(guess)
            if (distance == furthest and root < END) or self.roots.count(np.inf) > 2:
                return np.inf
            low, high = self._bracket()
            distance = guess if low < guess < high else np.sqrt(low * high)
            distance = float(min(distance, furthest))
        high = self._bracket()[1]
        return high if high < np.inf and self.roots[self.distances.index(high)] < np.inf else np.inf

    def curve(self, end: float, count: int) -> tuple[Array, Array]:
        """Coordinates from the estimate to a little past the end, and the fall of the log likelihood at each."""
        reach = min(1.15 * end, max(self.distances) if end == np.inf else np.inf)
        if self._is_cheap:
            far, middle, near = (self.root(share * reach, self._close) / share for share in _SHOWN)
            for share in () if _SHOWN[1] * abs(middle - (far + near) / 2) < _STRAIGHT else _ALSO_SHOWN:
                self.root(share * reach, self._close)
        known, roots = np.array(sorted(zip(self.distances, self.roots, strict=True))).T
        distances = np.linspace(1e-9 * reach, reach, count)
        is_valid = roots < np.inf
        # On a parabola the root over the distance is constant, and it changes slowly on others.
        slopes = np.interp(distances, known[is_valid], (roots / known)[is_valid]) if is_valid.any() else np.nan
        return self.coordinate(distances), (slopes * distances) ** 2 / 2

    def _ridge(self, distance: float) -> Array:
        """A guess between the nearest that are known, which often leaves the climb nothing to do."""
        low = max(one for one in self._ridges if one <= distance)
        high = min((one for one in self._ridges if one > distance), default=low)
        share = (distance - low) / (high - low) if high > low else 0
        return self._ridges[low] + share * (self._ridges[high] - self._ridges[low])

    def _power(self) -> float:
        power = np.log(self.roots[-1] / self.roots[-2]) / np.log(self.distances[-1] / self.distances[-2])
        return float(power) if np.isfinite(power) else 1.0

    def _bracket(self) -> tuple[float, float]:
        pairs = list(zip(self.distances, self.roots, strict=True))
        high = min((distance for distance, root in pairs if root > END), default=np.inf)
        return max((distance for distance, root in pairs if root <= END and distance < high), default=0.0), high

"""The errors of the estimate at a peak: its covariance, its intervals, and the parameters that have none."""

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.inference.objective import Objective
from proxflow.inference.peak import Peak
from proxflow.inference.problem import Fitted, listed, not_converged
from proxflow.inference.profile import Side

_CURVE_POINTS = 21
_SUSPECT = 3.0
"""The standard error, in lengths, over which a parameter may be flat; and a factor between two ways to find it."""


class Errors:
    def __init__(self, objective: Objective, peak: Peak, outer: Array, free: Array) -> None:
        """`outer` is the sum of the scores' outer products, which a bent ridge does not deceive."""
        self._objective, self._peak, self._free, self._space = objective, peak, free, objective.space
        self._ruler = ruler = objective.space.ruler(free, peak.point.at)
        self._covariance = ruler.inverse(peak.information, peak.floor)
        others = ruler.inverse(outer), ruler.inverse(peak.information, 2 * peak.floor)
        stderr, by_scores, by_floor = (np.sqrt(one.diagonal()) for one in (self._covariance, *others))
        suspects = (stderr > _SUSPECT * ruler.lengths) | (by_scores > _SUSPECT * stderr) | (by_floor < 0.85 * stderr)
        self._flat = np.zeros(len(free), bool)
        for index in np.flatnonzero(suspects).tolist():
            if not self._flat[index]:
                self._flat |= self._flat_with(index)
        self._ends, self.profiles = np.full((len(free), 2), np.nan), np.full((len(free), 2, 2 * _CURVE_POINTS), np.nan)
        for index in range(len(free)) if not peak.trouble else ():
            self._walk(index)

    def fitted(self, trouble: str | None) -> Fitted:
        space, at = self._space, self._peak.point.at
        slopes = np.where(self._free & ~self._flat, np.exp(space.log_slopes(at)), np.nan)
        covariance = self._ruler.inverse(self._peak.information, self._peak.floor, without_flat=any(self._flat))
        covariance *= np.outer(slopes, slopes) * (np.nan if trouble else 1)
        errors = self._peak.errors * slopes if self._objective.grain.is_noisy else np.zeros(len(at))
        warnings = [*self._warnings(), *([not_converged(space.names, trouble)] if trouble else [])]
        return Fitted(space.values(at), covariance, self._ends, errors, self._peak.point.log, warnings)

    def _side(self, index: int, sign: float) -> Side:
        own = self._covariance[index] if self._free[index] else np.eye(len(self._free))[index]
        return Side(self._objective, self._peak, self._free, index, sign * own / own[index])

    def _flat_with(self, index: int) -> Array:
        """Which parameters its profile moves, if that is flat. Straight differences see a bend where there is none."""
        grain, peak, length = self._objective.grain, self._peak, self._ruler.lengths[index]
        stderr, inward = np.sqrt(self._covariance[index, index]), self._space.guess[index] - peak.point.at[index]
        distance = min(1.5 * stderr, 2 * length) if grain.is_noisy else min(stderr, 0.3 * length)
        little = max((distance / stderr) ** 2 / 8, grain.resolution)
        for side in (self._side(index, sign) for sign in ((1, -1) if inward > 0 else (-1, 1))):
            if side.root(distance, little / 4) ** 2 / 2 < little:
                break
        else:
            return np.zeros(len(self._free), bool)
        # Near a bound it may be too small to move the others, so it is taken back as far as its guess.
        spreads = np.sqrt(self._ruler.inverse(peak.information, peak.floor, without_flat=True).diagonal())
        found = np.arange(len(spreads)) == index
        while side.roots[-1] < 0.5 + 2 * grain.is_noisy * np.sqrt(grain.resolution):
            found |= np.abs(side.reached - peak.point.at) > (0.1 + grain.is_noisy) * spreads
            if distance > abs(inward):
                break
            side.root(distance := distance + length, little / 4)
        return found

    def _walk(self, index: int) -> None:
        space, peak = self._space, self._peak
        for column, sign in enumerate((-1, 1)):
            coordinates, falls = np.full((2, _CURVE_POINTS), [[peak.point.at[index]], [0]])
            end = peak.point.at[index]
            if self._free[index] or sign * (space.guess[index] - end) > 0:
                side = self._side(index, sign)
                distance = side.end(np.sqrt(self._covariance[index, index]))
                end, (coordinates, falls) = side.coordinate(distance), side.curve(distance, _CURVE_POINTS)
            values = space.values(np.r_[end, coordinates][:, None] + 0 * peak.point.at)[:, index]
            self._ends[index, column] = values[0] if np.isfinite(values[0]) else np.nan
            part = slice(_CURVE_POINTS - 1, None, -1) if sign < 0 else slice(_CURVE_POINTS, None)
            self.profiles[index, :, part] = values[1:], peak.point.log - np.asarray(falls)

    def _warnings(self) -> list[Notice]:
        names, found = np.array(self._space.names), []
        if self._flat.any():
            message = (
                f"The data do not determine {listed(names[self._flat].tolist())}: other values fit them as well, so "
                "read only the `interval`. Fix one, give priors and use `posterior`, or measure more."
            )
            found.append(Notice(code="not_identified", message=message))
        if not self._free.all():
            message = (
                f"The likelihood is highest on the bound of {listed(names[~self._free].tolist())}, where a standard "
                "error means nothing. Read the `interval`, or widen the bound. The other errors take it as fixed."
            )
            found.append(Notice(code="at_bound", message=message))
        return found

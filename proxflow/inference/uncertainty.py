"""The errors of the estimate: its covariance, its intervals, and the parameters that have none."""

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.inference.newton import Mle
from proxflow.inference.objective import Objective
from proxflow.inference.problem import Fitted, listed, not_converged
from proxflow.inference.profile import HalfProfile

_CURVE_POINTS = 21
"""A profile is returned at so many points on each side, which look smooth in a plot."""
_SUSPECT = 3.0
"""A parameter may be flat if its standard error is so many scales, or if the OPG makes it so many times as large."""


class Uncertainty:
    """The inverse of the observed information, and the profile intervals."""

    def __init__(self, objective: Objective, mle: Mle, opg: Array, free: Array) -> None:
        """`opg` is the sum of the scores' outer products, which a bent ridge does not deceive."""
        self._objective = objective
        self._mle = mle
        self._free = free
        self._space = objective.space
        self._scaling = scaling = objective.space.scaling(free, mle.point.at)
        self._covariance = scaling.inverse(mle.information, mle.floor)
        others = scaling.inverse(opg), scaling.inverse(mle.information, 2 * mle.floor)
        stderr, by_scores, by_floor = (np.sqrt(one.diagonal()) for one in (self._covariance, *others))
        suspects = (stderr > _SUSPECT * scaling.scales) | (by_scores > _SUSPECT * stderr) | (by_floor < 0.85 * stderr)
        self._flat = np.zeros(len(free), bool)
        for index in np.flatnonzero(suspects).tolist():
            if not self._flat[index]:
                self._flat |= self._flat_with(index)
        self._ends = np.full((len(free), 2), np.nan)
        self.profiles = np.full((len(free), 2, 2 * _CURVE_POINTS), np.nan)
        for index in range(len(free)) if not mle.trouble else ():
            self._walk(index)

    def fitted(self, trouble: str | None) -> Fitted:
        space = self._space
        at = self._mle.point.at
        slopes = np.where(self._free & ~self._flat, np.exp(space.log_slopes(at)), np.nan)
        covariance = self._scaling.inverse(self._mle.information, self._mle.floor, without_flat=any(self._flat))
        covariance *= np.outer(slopes, slopes) * (np.nan if trouble else 1)
        errors = self._mle.errors * slopes if self._objective.differencing.is_noisy else np.zeros(len(at))
        warnings = [*self._warnings(), *([not_converged(space.names, trouble)] if trouble else [])]
        return Fitted(space.values(at), covariance, self._ends, errors, self._mle.point.log, warnings)

    def _side(self, index: int, sign: float) -> HalfProfile:
        own = self._covariance[index] if self._free[index] else np.eye(len(self._free))[index]
        return HalfProfile(self._objective, self._mle, self._free, index, sign * own / own[index])

    def _flat_with(self, index: int) -> Array:
        """Which parameters its profile moves, if that is flat. Straight differences see a bend where there is none."""
        mle = self._mle
        differencing = self._objective.differencing
        length = self._scaling.scales[index]
        stderr = np.sqrt(self._covariance[index, index])
        inward = self._space.guess[index] - mle.point.at[index]
        distance = min(1.5 * stderr, 2 * length) if differencing.is_noisy else min(stderr, 0.3 * length)
        little = max((distance / stderr) ** 2 / 8, differencing.resolution)
        for side in (self._side(index, sign) for sign in ((1, -1) if inward > 0 else (-1, 1))):
            if side.root(distance, little / 4) ** 2 / 2 < little:
                break
        else:
            return np.zeros(len(self._free), bool)
        # Near a bound it may be too small to move the others, so it is taken back as far as its guess.
        spreads = np.sqrt(self._scaling.inverse(mle.information, mle.floor, without_flat=True).diagonal())
        found = np.arange(len(spreads)) == index
        while side.roots[-1] < 0.5 + 2 * differencing.is_noisy * np.sqrt(differencing.resolution):
            found |= np.abs(side.reached - mle.point.at) > (0.1 + differencing.is_noisy) * spreads
            if distance > abs(inward):
                break
            side.root(distance := distance + length, little / 4)
        return found

    def _walk(self, index: int) -> None:
        space = self._space
        mle = self._mle
        for column, sign in enumerate((-1, 1)):
            coordinates, falls = np.full((2, _CURVE_POINTS), [[mle.point.at[index]], [0]])
            end = mle.point.at[index]
            if self._free[index] or sign * (space.guess[index] - end) > 0:
                side = self._side(index, sign)
                distance = side.end(np.sqrt(self._covariance[index, index]))
                end = side.coordinate(distance)
                coordinates, falls = side.curve(distance, _CURVE_POINTS)
            values = space.values(np.append(end, coordinates)[:, None] + 0 * mle.point.at)[:, index]
            self._ends[index, column] = values[0] if np.isfinite(values[0]) else np.nan
            part = slice(_CURVE_POINTS - 1, None, -1) if sign < 0 else slice(_CURVE_POINTS, None)
            self.profiles[index, :, part] = values[1:], mle.point.log - np.asarray(falls)

    def _warnings(self) -> list[Notice]:
        names = np.array(self._space.names)
        found = []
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

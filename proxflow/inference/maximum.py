"""Maximum likelihood: the estimate, its errors and its intervals, and what stands in the way of each."""

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.inference.climb import FLAT, Summit
from proxflow.inference.objective import Objective
from proxflow.inference.peak import Peak, exact_peak
from proxflow.inference.problem import Fitted, listed, not_converged
from proxflow.inference.profile import Side
from proxflow.inference.search import search, settled, up_from
from proxflow.inference.space import AT_BOUND
from proxflow.inference.surface import noisy_peak

_MOST_RESTARTS, _CURVE_POINTS = 3, 21
_WEAK = 0.7
"""The standard error of a coordinate over which its bound may be the best value."""
_SUSPECT = 3.0
"""That over which it may be flat; and the factor by which the scores' outer products may give a larger one."""
_REPEATS = 6
"""Of a noisy evaluation, to compare a bound with the summit."""


def maximise(objective: Objective) -> tuple[Fitted, Array]:
    """With the profiles."""
    summit = search(objective)[0]
    for _ in range(_MOST_RESTARTS):
        summit, free = _with_bounds(objective, summit)
        objective.has_outgrown = False
        find = noisy_peak if objective.grain.is_noisy and free.any() else exact_peak
        peak = find(objective, summit, free)
        if peak.trouble and objective.has_outgrown and objective.may_change_filter:
            objective.needs_paths = True
            summit = settled(objective, summit._replace(point=peak.point))
            continue
        found = Errors(objective, peak, summit.outer, free)
        best = objective.best
        if best.log < peak.point.log + 0.01 + 5 * best.noise + objective.grain.is_noisy:
            return found.fitted(peak.trouble), found.profiles
        summit = settled(
            objective, up_from(objective, np.where(np.abs(best.at) < AT_BOUND, best.at, summit.point.at.clip(-20, 20)))
        )
    return best_so_far(objective, "higher points kept turning up. Go on from these estimates."), np.empty(0)


def best_so_far(objective: Objective, cause: str) -> Fitted:
    space, (at, terms, _) = objective.space, objective.best
    unknown, log = np.full(len(at), np.nan), terms[: -1 if space.has_priors else None].sum()
    log = float(log) if np.isfinite(terms.sum()) else np.nan
    warnings = [not_converged(space.names, cause)]
    return Fitted(space.values(at), np.outer(unknown, unknown), np.c_[unknown, unknown], unknown, log, warnings)


def _with_bounds(objective: Objective, summit: Summit) -> tuple[Summit, Array]:
    """Holds each parameter on a bound that is as good as the summit. With which are left free."""
    space, free = objective.space, np.ones(len(summit.point.at), bool)
    repeats, tolerance = (_REPEATS, objective.noise / 2) if objective.grain.is_noisy else (1, 2e-3)

    def log(index: int, coordinate: float) -> float:
        at = np.where(np.arange(len(free)) == index, coordinate, summit.point.at)
        first = objective(at).log
        is_far = first < summit.point.log - 1 - 6 * objective.noise
        return float(np.mean([first, *(objective(at).log for _ in range(0 if is_far else repeats - 1))]))

    for index in np.flatnonzero(summit.information.diagonal() < _WEAK**-2):
        own = summit.point.at[index]
        side = -1 if np.isinf(space.upper[index]) or (own < 0 and np.isfinite(space.lower[index])) else 1
        if np.isinf(space.lower[index] if side < 0 else space.upper[index]):
            continue
        # The model may not be valid on the bound itself.
        edge = next((one for one in (side * AT_BOUND, own + side * 12) if log(index, one) > -np.inf), own)
        top = log(index, own)
        if edge != own and log(index, edge) > top - tolerance > min(
            log(index, _inside(objective, index, own, side) - side * far) for far in (0, 2)
        ):
            free[index] = False
            summit = up_from(objective, np.where(np.arange(len(free)) == index, edge, summit.point.at), free)
    return summit, free


def _inside(objective: Objective, index: int, own: float, side: float) -> float:
    """A coordinate that is well away from the bound on this side."""
    return float(side * min(side * objective.space.guess[index], side * own))


class Errors:
    """Of the estimate at a peak."""

    def __init__(self, objective: Objective, peak: Peak, outer: Array, free: Array) -> None:
        self._objective, self._peak, self._free, self._space = objective, peak, free, objective.space
        self._covariance = _inverse(peak.information, peak.floor, free)
        stderr, by_scores = (np.sqrt(one.diagonal()) for one in (self._covariance, _inverse(outer, 0 * outer, free)))
        by_floor = np.sqrt(_inverse(peak.information, 2 * peak.floor, free).diagonal())
        suspects = free & ((stderr > _SUSPECT) | (by_scores > _SUSPECT * stderr) | (by_floor < 0.85 * stderr))
        self._flat = np.array([is_suspect and self._is_flat(index) for index, is_suspect in enumerate(suspects)], bool)
        if self._flat.any():
            self._covariance = _inverse(peak.information, peak.floor, free, without_flat=True)
        self._ends, self.profiles = np.full((len(free), 2), np.nan), np.full((len(free), 2, 2 * _CURVE_POINTS), np.nan)
        for index in np.flatnonzero(~self._flat) if not peak.trouble else ():
            self._walk(index)

    def fitted(self, trouble: str | None) -> Fitted:
        space, at = self._space, self._peak.point.at
        slopes = np.where(self._free & ~self._flat, np.exp(space.log_slopes(at)), np.nan)
        covariance = self._covariance * np.outer(slopes, slopes) * (np.nan if trouble else 1)
        errors = self._peak.errors * slopes if self._objective.grain.is_noisy else np.zeros(len(at))
        warnings = [*self._warnings(), *([not_converged(space.names, trouble)] if trouble else [])]
        return Fitted(space.values(at), covariance, self._ends, errors, self._peak.point.log, warnings)

    def _side(self, index: int, sign: float) -> Side:
        at, held = self._peak.point.at, None
        if self._free[index]:
            ridge = self._covariance[index] / self._covariance[index, index]
        else:
            ridge, held = 1.0 * (np.arange(len(at)) == index), float(self._space.guess[index])
        return Side(self._peak, self._objective.grain, self._free, sign * ridge, index, held)

    def _is_flat(self, index: int) -> bool:
        """Differences across a ridge that bends show a curvature which following it does not."""
        grain, stderr = self._objective.grain, np.sqrt(self._covariance[index, index])
        distance = min(1.5 * stderr, 2.0) if grain.is_noisy else min(stderr, 0.3)
        little = max((distance / stderr) ** 2 / 8, grain.resolution)
        return any(self._side(index, sign).root(distance, np.inf, little / 4) ** 2 / 2 < little for sign in (1, -1))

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
                "these estimates mean little. Fix one, give priors and use `posterior`, or measure more."
            )
            found.append(Notice(code="not_identified", message=message))
        if not self._free.all():
            message = (
                f"The likelihood is highest on the bound of {listed(names[~self._free].tolist())}, where a standard "
                "error means nothing. Read the `interval`, or widen the bound. The other errors take it as fixed."
            )
            found.append(Notice(code="at_bound", message=message))
        return found


def _inverse(information: Array, floor: Array, free: Array, without_flat: bool = False) -> Array:
    """Over the free coordinates. No direction has less than the floor, or else those that would are left out."""
    block, inverse = np.ix_(free, free), np.zeros(information.shape)
    sizes, vectors = np.linalg.eigh(information[block])
    least = np.maximum(np.diag(vectors.T @ floor[block] @ vectors), FLAT)
    inverse[block] = vectors * ((sizes > least if without_flat else 1) / np.maximum(sizes, least)) @ vectors.T
    return inverse

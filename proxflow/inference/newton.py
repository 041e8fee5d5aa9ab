"""The top of a likelihood that is not random, and its curvature there, by central differences."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import LocalMaximum
from proxflow.inference.objective import Evaluation, Function, Objective
from proxflow.inference.scaling import Scaling

INVALID = "the model is not valid just beside the estimate. Give bounds that keep it valid."
_MOST_ROUNDS = 5
"""Newton's method converges in two from where a climb ends, unless the likelihood is rough."""
_SHARES = (1, 0.2, 0.04)
"""The differences shrink to these shares of their width where they meet a bad value."""
_STILL = 0.05
"""A last step of so many standard errors changes no curvature."""
_BENT = 0.2
"""Beside a ridge that bends, the slope across it may add this share to the least curvature."""
_TOO_WIDE = 3
"""Differences that turn out so many times as wide as was meant are taken again."""


class Mle(NamedTuple):
    """The maximum likelihood estimate, with the observed information there."""

    point: Evaluation
    information: Array
    """p×p, in the coordinates."""
    floor: Array
    """The information under which it cannot be told from none."""
    errors: Array
    """The Monte Carlo errors of the coordinates."""
    function: Function
    """The log likelihood around it."""
    trouble: str | None = None
    """Why it has not converged."""


def by_newton(objective: Objective, maximum: LocalMaximum, scaling: Scaling) -> Mle:
    """Newton's method, which the climb has left with a step or two to take."""
    point = maximum.point
    information = maximum.information
    differencing = objective.differencing
    trouble: str | None = None
    for _ in range(_MOST_ROUNDS if scaling.free.any() else 0):
        axes = scaling.axes(information, differencing.hessian_step, differencing.longest)
        if not (found := _differences(objective, point, axes)):
            trouble = INVALID
            break
        duals = scaling.duals(axes)
        gradient = found[0] @ duals
        information = duals.T @ found[1] @ duals
        step = scaling.newton_step(information, gradient)
        sizes = scaling.principal(information)[0]
        higher = max(point, objective(point.at + step), key=lambda one: one.log)
        rise = higher.log - point.log
        point = higher
        # Beside a ridge that bends, the slope across it passes for a curvature along it.
        is_still = (
            np.sqrt(2 * rise) < min(_STILL, _BENT * sizes[0] / np.sqrt(sizes[-1]))
            or rise < differencing.resolution / 100
        )
        if is_still and found[1].diagonal().max() < (_TOO_WIDE * differencing.hessian_step) ** 2:
            trouble = None if gradient @ step < 0.1 else "the likelihood is not smooth at the estimate."
            break
        trouble = "the likelihood still rises." if rise > _STILL**2 else None
    return Mle(point, information, 0 * information, 0 * point.at, objective, trouble)


def _differences(function: Function, point: Evaluation, axes: Array) -> tuple[Array, Array] | None:
    """The slopes and curvatures along the axes. None if some value around the point is bad, however near."""

    def both_ways(step: Array) -> Array:
        ahead, behind = (function(point.at + side * step).log - point.log for side in (1, -1))
        return np.array([(ahead - behind) / 2, -ahead - behind])

    for share in _SHARES:
        slopes, own = np.array([both_ways(share * axis) for axis in axes]).T
        curvatures = np.diag(own)
        for i, j in combinations(range(len(axes)), 2):
            curvatures[i, j] = curvatures[j, i] = (both_ways(share * (axes[i] + axes[j]))[1] - own[i] - own[j]) / 2
        # Richardson's extrapolation, for the weakest axis: a straight step leaves a ridge that bends.
        wide = both_ways(2 * share * axes[0])
        slopes[0] = (8 * slopes[0] - wide[0]) / 6
        curvatures[0, 0] = (16 * own[0] - wide[1]) / 12
        if np.isfinite(curvatures).all():
            return slopes / share, curvatures / share**2
    return None

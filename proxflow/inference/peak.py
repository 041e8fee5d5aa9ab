"""The top of a likelihood that is not random, and its curvature there, by central differences."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import Summit
from proxflow.inference.objective import Function, Objective, Point
from proxflow.inference.ruler import Ruler

INVALID = "the model is not valid just beside the estimate. Give bounds that keep it valid."
_MOST_ROUNDS, _SHARES = 5, (1, 0.2, 0.04)
_STILL = 0.05
"""In standard errors: a last step that changes no curvature."""
_BENT, _TOO_WIDE = 0.2, 3


class Peak(NamedTuple):
    point: Point
    information: Array
    """p×p, in the coordinates."""
    floor: Array
    """That under which it cannot be told from none."""
    errors: Array
    """Of the coordinates, from the simulation."""
    function: Function
    """The log likelihood around it."""
    trouble: str | None = None
    """Why it has not converged."""


def exact_peak(objective: Objective, summit: Summit, ruler: Ruler) -> Peak:
    """Newton's method, which the climb has left with a step or two to take."""
    point, information, grain = summit.point, summit.information, objective.grain
    trouble: str | None = None
    for _ in range(_MOST_ROUNDS if ruler.free.any() else 0):
        axes = ruler.axes(information, grain.bend_width, grain.longest)
        if not (found := _differences(objective, point, axes)):
            trouble = INVALID
            break
        slopes, information = found[0] @ (duals := ruler.duals(axes)), duals.T @ found[1] @ duals
        step, sizes = ruler.newton_step(information, slopes), ruler.principal(information)[0]
        higher = max(point, objective(point.at + step), key=lambda one: one.log)
        rise, point = higher.log - point.log, higher
        # Beside a ridge that bends, the slope across it passes for a curvature along it.
        is_still = (
            np.sqrt(2 * rise) < min(_STILL, _BENT * sizes[0] / np.sqrt(sizes[-1])) or rise < grain.resolution / 100
        )
        if is_still and found[1].diagonal().max() < (_TOO_WIDE * grain.bend_width) ** 2:
            trouble = None if slopes @ step < 0.1 else "the likelihood is not smooth at the estimate."
            break
        trouble = "the likelihood still rises." if rise > _STILL**2 else None
    return Peak(point, information, 0 * information, 0 * point.at, objective, trouble)


def _differences(function: Function, point: Point, axes: Array) -> tuple[Array, Array] | None:
    """The slopes and curvatures along the axes. None if some value around the point is bad, however near."""

    def both_ways(step: Array) -> Array:
        ahead, behind = (function(point.at + side * step).log - point.log for side in (1, -1))
        return np.array([(ahead - behind) / 2, -ahead - behind])

    for share in _SHARES:
        slopes, own = np.array([both_ways(share * axis) for axis in axes]).T
        bends = np.diag(own)
        for i, j in combinations(range(len(axes)), 2):
            bends[i, j] = bends[j, i] = (both_ways(share * (axes[i] + axes[j]))[1] - own[i] - own[j]) / 2
        # Richardson's extrapolation, for the weakest axis: a straight step leaves a ridge that bends.
        wide = both_ways(2 * share * axes[0])
        slopes[0], bends[0, 0] = (8 * slopes[0] - wide[0]) / 6, (16 * own[0] - wide[1]) / 12
        if np.isfinite(bends).all():
            return slopes / share, bends / share**2
    return None

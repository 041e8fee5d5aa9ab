"""The top of a likelihood that is not random, and its curvature there, by central differences."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import Summit, axes_of, newton_step
from proxflow.inference.objective import Function, Objective, Point

_MOST_ROUNDS, _MOST_SHRINKS = 5, 3
_STILL = 0.05
"""In standard errors: a last step that changes no curvature."""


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


def exact_peak(objective: Objective, summit: Summit, free: Array) -> Peak:
    """Newton's method, which the climb has left with a step or two to take."""
    point, information, grain = summit.point, summit.information, objective.grain
    trouble: str | None = None
    for _ in range(_MOST_ROUNDS if free.any() else 0):
        if not (found := _differences(objective, point, axes_of(information, free, grain.bend_width, grain))):
            trouble = "the model is not valid just beside the estimate. Give bounds that keep it valid."
            break
        slopes, information = found
        step = newton_step(information, slopes, free)
        higher = max(point, objective(point.at + step), key=lambda one: one.log)
        rise, point = higher.log - point.log, higher
        if rise < _STILL**2 / 2 + grain.resolution:
            trouble = None if slopes @ step < 0.1 else "the likelihood is not smooth at the estimate."
            break
        trouble = "the likelihood still rises."
    return Peak(point, information, 0 * information, 0 * point.at, objective, trouble)


def _differences(function: Function, point: Point, axes: Array) -> tuple[Array, Array] | None:
    """The slopes and the information. None if some value around the point is bad, however near."""
    for _ in range(_MOST_SHRINKS):
        changes = np.array([[function(point.at + side * axis).log - point.log for side in (1, -1)] for axis in axes])
        bends = np.diag(-changes.sum(axis=1))
        for i, j in combinations(range(len(axes)), 2):
            both = sum(function(point.at + side * (axes[i] + axes[j])).log - point.log for side in (1, -1))
            bends[i, j] = bends[j, i] = (-both - bends[i, i] - bends[j, j]) / 2
        if np.isfinite(bends).all():
            duals = axes / (axes**2).sum(axis=1, keepdims=True)
            return (changes[:, 0] - changes[:, 1]) / 2 @ duals, duals.T @ bends @ duals
        axes = axes / 5
    return None

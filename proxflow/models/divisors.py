"""Tells the divisors that make an equation steep from those that do not, such as 1 + exp(x) or the |v| in v/|v|."""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.calculus import gradient
from proxflow.expressions.factors import pole_factors
from proxflow.expressions.graph import VARYING, Node
from proxflow.models.probe import Probe

_HALVINGS = 30
"""The half steps of Newton's method towards a divisor's zero."""
_LAST = 10
"""Growth is judged over so many of them, at the end."""
_FALL = 0.8
"""A divisor is followed for as long as each step takes it under this share."""
_NEAR_ZERO = 1e-4
"""Under this share of its first size, it nears a zero."""
_PEAK = 8
"""A coefficient is steep if it passes its usual size by this factor."""
_GROWTH = 1.2
"""It is steep too if it grows by this factor in the last halvings, as even a logarithm's pole does."""


def steep_divisors(probe: Probe, most: int) -> list[Node]:
    everything = list(dict.fromkeys([*probe.system.drift, *probe.system.amplitudes]))
    levels = [level for level in pole_factors(everything) if level.rank == VARYING][:most]
    if not levels:
        return []
    coefficients = probe.function(everything)
    around = probe.points + probe.scales[:, None] * np.random.default_rng(0).standard_normal(probe.points.shape)
    usual = np.quantile(np.nan_to_num(np.abs(coefficients(np.c_[probe.points, around]))), 0.9, axis=1)
    return [level for level in levels if _is_steep(*_descent(level, probe), coefficients, usual)]


def _descent(level: Node, probe: Probe) -> tuple[Array, Array]:
    """The probe's points on their way to where the level is least, and its size there, by halves of Newton's step."""
    function = probe.function([level, *gradient(level, probe.system.states)])
    scales = probe.scales[:, None]
    points = [probe.points]
    found = [function(probe.points)]
    for _ in range(_HALVINGS):
        slopes = found[-1][1:] * scales
        ahead = points[-1] - found[-1][0] / 2 * scales * slopes / (slopes**2).sum(axis=0)
        there = function(ahead)
        falls = np.abs(there[0]) < _FALL * np.abs(found[-1][0])
        points.append(np.where(falls, ahead, points[-1]))
        found.append(np.where(falls, there, found[-1]))
    return np.hstack(points), np.abs(np.array(found)[:, 0])


def _is_steep(points: Array, levels: Array, coefficients: Callable[[Array], Array], usual: Array) -> bool:
    sizes = np.nan_to_num(np.abs(coefficients(points))).reshape(-1, *levels.shape)
    nearing = (levels[-1] < _NEAR_ZERO * levels[0]) & (levels[-1] < levels[-2])
    if nearing.any():
        before, after = sizes[:, [-1 - _LAST, -1]][:, :, nearing].max(axis=2).T
        return bool((after > _GROWTH * np.maximum(before, usual)).any())
    return bool((sizes.max(axis=(1, 2)) > _PEAK * usual).any())

"""Uphill, by the method of Berndt, Hall, Hall and Hausman (1974), and near the top by BFGS.

BHHH steps by (Σ sₖsₖᵀ)⁻¹ Σ sₖ, where sₖ is the score of reading k. This outer product of gradients (OPG) stands for the
information. It comes free with the gradient, and gives each direction its scale from the first step on, which a general
optimiser would take many evaluations to learn.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.objective import Differencing, Evaluation, Function
from proxflow.inference.scaling import LONGEST_STEP, Scaling

_FIRST_INFORMATION = 50.0
"""It sets only the width of the first differences: a standard error is a seventh of a scale."""
_NEAR = 1.0
"""After a rise under this, the gradient's own changes tell the information better than the scores do."""
_AGREEING = 0.3
"""If one step could explain this share of the scores, the readings all pull one way."""
_NARROW = 1e4
"""The condition number of the information over which a straight step may soon leave a ridge."""
_MOST_STEPS = 100
_MOST_TRIES = 8
"""In a climb, and in each of its line searches. They only end one that would never converge."""


class LocalMaximum(NamedTuple):
    """The end of a climb. The matrices are p×p, and mean nothing in the rows that were not free."""

    point: Evaluation
    information: Array
    opg: Array
    """The sum of the scores' outer products."""
    rise: float
    """The predicted gain of one more Newton step."""


def climb(
    function: Function,
    differencing: Differencing,
    scaling_at: Callable[[Array], Scaling],
    point: Evaluation,
    tolerance: float,
    known: Array | None = None,
) -> LocalMaximum:
    """Goes on until the predicted gain is under the tolerance. With a `known` information, it needs no scores."""
    scaling = scaling_at(point.at)
    information = opg = np.diag(_FIRST_INFORMATION / scaling.scales.clip(1) ** 2) if known is None else known
    width = differencing.gradient_step
    rise = 0.0
    stalls = 0
    last = None
    for count in range(_MOST_STEPS if scaling.free.any() and point.log > -np.inf else 0):
        scaling = scaling_at(point.at) if count else scaling
        axes = scaling.axes(information, width, differencing.longest * width / differencing.hessian_step)
        scores = _changes(function, differencing, point, axes, known is None) @ scaling.duals(axes)
        gradient = scores.sum(axis=0)
        opg = scores.T @ scores
        if last and not differencing.is_noisy:
            information = _bfgs(information, point.at - last[0], last[1] - gradient)
        elif known is None:
            information = _from_scores(scores, point.terms, scaling)
        step = scaling.newton_step(information, gradient)
        slope = float(gradient @ step)
        if not (rise := slope - float(step @ information @ step) / 2) > tolerance:
            break
        sizes = scaling.principal(information)[0]
        is_narrow = sizes[-1] > _NARROW * max(sizes[0], 1) and not differencing.is_noisy
        walked = partial(_on_ridge, function, point, scaling.axes(information, 1, 1)[1:]) if is_narrow else function
        higher = _line_search(walked, point, step, slope, LONGEST_STEP / scaling.size(step), differencing) or point
        gain = higher.log - point.log
        if (stalls := 0 if gain > tolerance else stalls + 1) == 2:
            return LocalMaximum(higher, information, opg, 0.0)
        is_near = known is not None or (gain < _NEAR and not is_narrow)
        last = (point.at, gradient) if gain > 0 and is_near else None
        point = higher
    return LocalMaximum(point, information, opg, rise)


def _from_scores(scores: Array, terms: Array, scaling: Scaling) -> Array:
    """Where the readings all pull one way, they are far off, and their squared scores overstate the information.

    Each is then divided by about its squared residual, 2(ℓₘₐₓ − ℓₖ), which gives the Gauss-Newton method.
    """
    opg = scores.T @ scores
    gradient = scores.sum(axis=0)
    if gradient @ scaling.inverse(opg) @ gradient < _AGREEING * len(scores):
        return opg
    return np.asarray(scores.T / np.maximum(2 * (max(terms.max(), 0) - terms), 1) @ scores)


def _changes(function: Function, differencing: Differencing, point: Evaluation, axes: Array, by_reading: bool) -> Array:
    """The finite differences, with a column for each axis. Noise needs wide differences, and those must be central."""
    columns = []
    for axis in axes:
        ahead = function(point.at + axis)
        behind = function(point.at - axis) if differencing.is_noisy or ahead.log == -np.inf else point
        ahead, behind = (one if one.log > -np.inf else point for one in (ahead, behind))
        change = ahead.terms - behind.terms if by_reading else np.array([ahead.log - behind.log])
        columns.append(change / max((ahead is not point) + (behind is not point), 1))
    return np.array(columns).T


def _on_ridge(function: Function, start: Evaluation, across: Array, at: Array) -> Evaluation:
    """The point itself if that is higher than the start. Or else the tops of the parabolas across the ridge."""
    if not -np.inf < (point := function(at)).log < start.log:
        return point
    ahead, behind = np.array([[function(at + side * axis).log for axis in across] for side in (1, -1)])
    shifts = np.nan_to_num((ahead - behind) / (2 * np.maximum(2 * point.log - ahead - behind, 0.1)), posinf=0, neginf=0)
    return max(point, function(at + shifts @ across), key=lambda one: one.log)


def _bfgs(information: Array, step: Array, change: Array) -> Array:
    """The update J − Jssᵀ J/(sᵀJs) + yyᵀ/(sᵀy), with Powell's damping (Nocedal and Wright, 2006, section 18.3)."""
    pushed = information @ step
    expected = step @ pushed
    found = step @ change
    if not expected > 0:
        return information
    share = min(0.8 * expected / (expected - found), 1) if found < expected else 1
    change = share * change + (1 - share) * pushed
    return information - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)


def _line_search(
    function: Function, start: Evaluation, step: Array, slope: float, longest: float, differencing: Differencing
) -> Evaluation | None:
    """A higher point on the line, by the parabolas through the start's slope and each try."""
    best = start
    length = 1.0
    slack = 2 * start.noise  # The start may have been lucky.
    for _ in range(_MOST_TRIES):
        point = function(start.at + length * step)
        rise = point.log - start.log
        top = slope * length / (2 * (slope * length - rise)) if rise < slope * length else np.inf
        if point.log > best.log - slack * (best is start):
            best = point
            if top < 1.7 or 1.3 * length > longest or rise < 3 * slack:
                break
            length = min(length * min(top, 10), longest)
        elif best is not start or slope * length < differencing.resolution:
            break
        else:
            longest = length / 2
            length *= min(max(top, 0.1), 0.5)
    return None if best is start else best

"""Uphill, by the method of Berndt, Hall, Hall and Hausman (1974), and near the top by BFGS.

The outer products of the readings' scores stand for the information. They come free with the gradient, and give each
direction its scale from the first step on, which a general optimiser would take many evaluations to learn.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.objective import Function, Grain, Point
from proxflow.inference.ruler import LONGEST_STEP, Ruler

_FIRST_INFORMATION = 50.0
_NEAR = 1.0
"""A rise under which the slopes' own changes tell the information better."""
_AGREEING = 0.3
"""The share of the scores that one step could explain."""
_NARROW = 1e4
"""The ratio of the largest information to the least, over which a straight step may soon leave a ridge."""
_MOST_STEPS, _MOST_TRIES = 100, 8


class Summit(NamedTuple):
    """The matrices are p×p, and mean nothing in the rows that were not free."""

    point: Point
    information: Array
    outer: Array
    """The sum of the scores' outer products."""
    rise: float
    """That which one more step would bring."""


def climb(
    function: Function,
    grain: Grain,
    ruler_at: Callable[[Array], Ruler],
    point: Point,
    tolerance: float,
    known: Array | None = None,
) -> Summit:
    """Until the rise that is left is under the tolerance. With a `known` information, it needs no terms."""
    ruler, rise, stalls, last = ruler_at(point.at), 0.0, 0, None
    information = outer = np.diag(_FIRST_INFORMATION / ruler.lengths.clip(1) ** 2) if known is None else known
    for _ in range(_MOST_STEPS if ruler.free.any() and np.isfinite(point.log) else 0):
        ruler = ruler_at(point.at)
        axes = ruler.axes(information, grain.slope_width, grain.longest * grain.slope_width / grain.bend_width)
        scores = _changes(function, grain, point, axes, known is None) @ ruler.duals(axes)
        slopes, outer = scores.sum(axis=0), scores.T @ scores
        if last and not grain.is_noisy:
            information = _bfgs(information, point.at - last[0], last[1] - slopes)
        elif known is None:
            information = _from_scores(scores, point.terms, ruler)
        step = ruler.newton_step(information, slopes)
        if not (rise := float(slopes @ step - step @ information @ step / 2)) > tolerance:
            break
        sizes = ruler.principal(information)[0]
        is_narrow = sizes[-1] > _NARROW * max(sizes[0], 1) and not grain.is_noisy
        walked = partial(_on_ridge, function, point, ruler.axes(information, 1, 1)[1:]) if is_narrow else function
        higher = _along(walked, point, step, float(slopes @ step), LONGEST_STEP / ruler.size(step), grain) or point
        gain = higher.log - point.log
        if (stalls := 0 if gain > tolerance else stalls + 1) == 2:
            return Summit(higher, information, outer, 0.0)
        is_near = known is not None or (gain < _NEAR and not is_narrow)
        point, last = higher, (point.at, slopes) if gain > 0 and is_near else None
    return Summit(point, information, outer, rise)


def _from_scores(scores: Array, terms: Array, ruler: Ruler) -> Array:
    """Where the readings all pull one way, they are far off, and their squared scores overstate the information.

    Each is then divided by about its squared residual, which gives Gauss and Newton's method.
    """
    outer, slopes = scores.T @ scores, scores.sum(axis=0)
    if slopes @ ruler.inverse(outer) @ slopes < _AGREEING * len(scores):
        return outer
    return np.asarray(scores.T / np.maximum(2 * (max(terms.max(), 0) - terms), 1) @ scores)


def _changes(function: Function, grain: Grain, point: Point, axes: Array, by_reading: bool) -> Array:
    """A column for each axis. Noise needs wide differences, and those must be central."""
    columns = []
    for axis in axes:
        ahead = function(point.at + axis)
        behind = function(point.at - axis) if grain.is_noisy or not np.isfinite(ahead.log) else point
        ahead, behind = (one if np.isfinite(one.log) else point for one in (ahead, behind))
        change = ahead.terms - behind.terms if by_reading else np.array([ahead.log - behind.log])
        columns.append(change / max((ahead is not point) + (behind is not point), 1))
    return np.array(columns).T


def _on_ridge(function: Function, start: Point, across: Array, at: Array) -> Point:
    """The point itself if that is higher than the start. Or else the tops of the parabolas across the ridge."""
    if not -np.inf < (point := function(at)).log < start.log:
        return point
    ahead, behind = np.array([[function(at + side * axis).log for axis in across] for side in (1, -1)])
    shifts = np.nan_to_num((ahead - behind) / (2 * np.maximum(2 * point.log - ahead - behind, 0.1)), posinf=0, neginf=0)
    return max(point, function(at + shifts @ across), key=lambda one: one.log)


def _bfgs(information: Array, step: Array, change: Array) -> Array:
    """With Powell's damping, which keeps it positive."""
    pushed = information @ step
    expected, found = step @ pushed, step @ change
    if not expected > 0:
        return information
    share = min(0.8 * expected / (expected - found), 1) if found < expected else 1
    change = share * change + (1 - share) * pushed
    return information - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)


def _along(function: Function, start: Point, step: Array, slope: float, longest: float, grain: Grain) -> Point | None:
    """A higher point on the line, by the parabolas through the start's slope and each try."""
    best, length = start, 1.0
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
        elif best is not start or slope * length < grain.resolution:
            break
        else:
            length, longest = length * float(np.clip(top, 0.1, 0.5)), length / 2
    return None if best is start else best

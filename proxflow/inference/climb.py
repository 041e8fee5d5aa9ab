"""Uphill, by the method of Berndt, Hall, Hall and Hausman (1974), and near the top by BFGS.

The outer products of the readings' scores stand for the information. They come free with the gradient, and give each
direction its scale from the first step on, which a general optimiser would take many evaluations to learn.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.objective import Function, Grain, Point

FLAT = 1 / 400
"""The information under which a direction is flat: a factor of e^20 in the parameter is one standard error."""
_FIRST_INFORMATION, _LONGEST_STEP = 25.0, 1.5
_NEAR = 1.0
"""A rise that is expected, under which the slopes' own changes tell the information better."""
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
    function: Function, grain: Grain, point: Point, free: Array, tolerance: float, known: Array | None = None
) -> Summit:
    """Until the rise that is left is under the tolerance. With a `known` information, it needs no terms."""
    information = outer = _FIRST_INFORMATION * np.eye(len(free)) if known is None else known
    rise, failures, last = 0.0, 0, None
    for _ in range(_MOST_STEPS if free.any() and np.isfinite(point.log) else 0):
        scores = _scores(function, grain, point, axes_of(information, free, grain.slope_width, grain), known is None)
        slopes, outer = scores.sum(axis=0), scores.T @ scores
        if last and not grain.is_noisy:
            information = _bfgs(information, point.at - last[0], last[1] - slopes)
        elif known is None:
            information = outer
        step = newton_step(information, slopes, free)
        rise = float(slopes @ step - step @ information @ step / 2)
        if rise < tolerance:
            break
        higher = _along(function, point, step, float(slopes @ step), grain)
        if (failures := 0 if higher else failures + 1) == 2:
            break
        last = (point.at, slopes) if higher and (rise < _NEAR or known is not None) else None
        point = higher or point
    return Summit(point, information, outer, rise)


def axes_of(information: Array, free: Array, width: float, grain: Grain) -> Array:
    """Rows: a step of so many standard errors along each of its principal axes."""
    sizes, vectors = np.linalg.eigh(information[np.ix_(free, free)])
    lengths = np.minimum(width / np.sqrt(np.maximum(sizes, FLAT)), grain.longest * width / grain.bend_width)
    axes = np.zeros((len(sizes), len(free)))
    axes[:, free] = (vectors * lengths).T
    return axes


def newton_step(information: Array, slopes: Array, free: Array) -> Array:
    """Damped as by Levenberg and Marquardt, until it is short enough."""
    sizes, vectors = np.linalg.eigh(information[np.ix_(free, free)])
    step, damping = np.zeros(len(free)), FLAT
    while True:
        step[free] = vectors @ (slopes[free] @ vectors / (np.maximum(sizes, 0) + damping))
        if not np.abs(step).max() > _LONGEST_STEP:
            return step
        damping *= 2


def _scores(function: Function, grain: Grain, point: Point, axes: Array, by_reading: bool) -> Array:
    """K×p. Noise needs wide differences, and those must be central."""
    columns = []
    for axis in axes:
        ahead = function(point.at + axis)
        behind = function(point.at - axis) if grain.is_noisy or not np.isfinite(ahead.log) else point
        ahead, behind = (one if np.isfinite(one.log) else point for one in (ahead, behind))
        change = ahead.terms - behind.terms if by_reading else np.array([ahead.log - behind.log])
        columns.append(change / max((ahead is not point) + (behind is not point), 1))
    return np.asarray(np.array(columns).T @ (axes / (axes**2).sum(axis=1, keepdims=True)))


def _bfgs(information: Array, step: Array, change: Array) -> Array:
    """With Powell's damping, which keeps it positive."""
    pushed = information @ step + FLAT * step
    expected, found = step @ pushed, step @ change
    share = min(0.8 * expected / (expected - found), 1) if found < expected else 1
    change = share * change + (1 - share) * pushed
    return information - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)


def _along(function: Function, start: Point, step: Array, slope: float, grain: Grain) -> Point | None:
    """A higher point on the line, by the parabolas through the start's slope and each try."""
    best, length, longest = start, 1.0, _LONGEST_STEP / np.abs(step).max()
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
            length *= float(np.clip(top, 0.1, 0.5))
    return None if best is start else best

"""The top of a noisy likelihood, from a smooth surface through many evaluations (Ionides and others, 2017).

The surface is a polynomial whose higher terms are shrunk. Without them a skewed likelihood would move the estimate.
"""

from functools import partial
from itertools import combinations_with_replacement
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import Summit
from proxflow.inference.objective import Objective, Point
from proxflow.inference.peak import INVALID, Peak
from proxflow.inference.ruler import Ruler

_RADII = np.array([1.1, 2.3])
"""In standard errors. The inner points place the top, and the outer ones give its curvature and its skew."""
_SIZES, _WIDER, _LEFT_OUT = {3: 0.05, 4: 0.005}, (1, 3, 9), 0.003
"""The usual sizes of the coefficients of each order, the multiples that are tried, and the size of those left out."""
_FEWEST_POINTS, _MOST_ROUNDS, _MOST_TRIPLES = 36, 8, 8
_WANTED, _TOO_NOISY = 0.08, 0.3
"""The simulation's error, in standard errors."""


class Surface(NamedTuple):
    """Of scores: offsets from the centre, in units of the axes."""

    centre: Array
    axes: Array
    duals: Array
    coefficients: Array
    covariance: Array
    """Of those."""

    @classmethod
    def through(cls, points: list[Point], centre: Array, axes: Array, duals: Array) -> "Surface":
        """By Bayesian regression, with the size of the higher terms that has the most evidence."""
        scores = (np.array([one.at for one in points]) - centre) @ duals.T
        noises = np.array([one.noise for one in points])
        # The likelihood is unbiased, so its logarithm is too low by half its variance.
        logs = np.array([one.log for one in points]) + np.minimum(noises, 1.5) ** 2 / 2
        errors = np.hypot(np.maximum(noises, np.median(noises)), _LEFT_OUT * (scores**2).sum(axis=1) ** 2)
        design, shifted = _features(scores) / errors[:, None], (logs - logs.max()) / errors
        sizes = np.array([_SIZES.get(len(one), np.inf) for one in _powers(len(axes))])
        _, coefficients, covariance = max((_regression(design, shifted, sizes * k) for k in _WIDER), key=itemgetter(0))
        coefficients[0] += logs.max()
        return cls(centre, axes, duals, coefficients, covariance)

    @property
    def floor(self) -> float:
        """A curvature that noise could give."""
        size = len(self.axes)
        return 4 * float(np.sqrt(self.covariance.diagonal()[1 + size : (size + 1) * (size + 2) // 2].mean()))

    def bends(self) -> tuple[Array, Array]:
        """The principal curvatures, and their directions as columns."""
        size = len(self.axes)
        upper = np.zeros((size, size))
        upper[np.triu_indices(size)] = self.coefficients[1 + size : (size + 1) * (size + 2) // 2]
        return np.linalg.eigh(-upper - upper.T)

    def to_top(self) -> tuple[Array, Array, Array]:
        """The step along each of those directions that is not flat, its error, and both in the coordinates' rows."""
        (sizes, vectors), slopes = self.bends(), slice(1, 1 + len(self.axes))
        slope = self.coefficients[slopes] @ vectors
        errors = np.sqrt(np.diag(vectors.T @ self.covariance[slopes, slopes] @ vectors))
        scales = ((sizes > self.floor) | (np.abs(slope) > 3 * errors)) / np.maximum(sizes, self.floor)
        return slope * scales, errors * scales, vectors.T @ self.axes

    def information(self, sizes: Array) -> Array:
        """In the coordinates, if the principal curvatures were these."""
        duals = self.bends()[1].T @ self.duals
        return np.asarray(duals.T @ (sizes[:, None] * duals))


def noisy_peak(objective: Objective, summit: Summit, ruler: Ruler) -> Peak:
    centre, information, points = summit.point.at, summit.information, list[Point]()
    radii, longest = _RADII * max(1, np.sqrt(2 * objective.noise)), objective.grain.longest
    for _ in range(_MOST_ROUNDS):
        duals = ruler.duals(axes := ruler.axes(information, 1.0, longest))
        tried = objective.each(centre + _design(len(axes), radii, objective.generator) @ axes)
        points += (good := [one for one in tried if np.isfinite(one.log)])
        if len(good) < 0.75 * len(tried):
            return Peak(summit.point, information, 0 * information, np.nan * centre, objective, INVALID)
        surface = _centred(points, centre, axes, duals)
        sizes, (step, errors, directions) = surface.bends()[0], surface.to_top()
        has_moved = np.linalg.norm(duals @ (surface.centre - centre)) > 0.8 or np.abs(step).max() > 0.1
        centre, information = surface.centre, surface.information(sizes.clip(0.1, 10))
        stretches = np.linalg.svd(ruler.axes(information, 1.0, longest) @ duals.T, compute_uv=False)
        noise = (errors * np.sqrt(np.abs(sizes))).max()
        if not has_moved and np.abs(np.log(stretches)).max() < 0.4 and noise < _WANTED:
            break
    cause = "the likelihood is too noisy to place its top. Raise `ensemble`, or go on from these estimates."
    function, trouble = partial(_smoothed, surface, 1.15 * radii[-1], objective), has_moved or noise > _TOO_NOISY
    floor, errors = surface.information(0 * sizes + surface.floor), np.linalg.norm(errors[:, None] * directions, axis=0)
    return Peak(function(centre), surface.information(sizes), floor, errors, function, cause if trouble else None)


def _centred(points: list[Point], centre: Array, axes: Array, duals: Array) -> Surface:
    """About its top, or as far towards that as the points reach."""
    surface = Surface.through(points, centre, axes, duals)
    for _ in range(4):
        step, _, directions = surface.to_top()
        centre = surface.centre + step @ directions / max(1, 2 * np.linalg.norm(step))
        surface = Surface.through(points, centre, axes, duals)
    return surface


def _smoothed(surface: Surface, radius: float, objective: Objective, at: Array) -> Point:
    scores = surface.duals @ (at - surface.centre)
    if np.linalg.norm(scores) > radius or not np.allclose(surface.centre + scores @ surface.axes, at):
        return objective(at)
    return Point(at, _features(scores[None]) @ surface.coefficients)


def _regression(design: Array, values: Array, sizes: Array) -> tuple[float, Array, Array]:
    """The log evidence, the coefficients and their covariance. A scatter over the stated noise widens that."""
    priors, squares = sizes**-2.0 + 1e-9, design.T @ design
    inverse = np.linalg.inv(squares + np.diag(priors))
    coefficients = inverse @ design.T @ values
    left, freedom = ((values - design @ coefficients) ** 2).sum(), len(values) - np.trace(inverse @ squares)
    evidence = np.linalg.slogdet(inverse * priors)[1] - left - priors @ coefficients**2
    return float(evidence) / 2, coefficients, max(left / max(freedom, 1), 1) * inverse


def _design(size: int, radii: Array, generator: np.random.Generator) -> Array:
    """Opposite pairs along random orthogonal axes, so that the odd and the even terms do not disturb each other."""
    frames = -(-max(_FEWEST_POINTS, (size + 1) * (size + 2)) // (4 * size))
    turns = np.linalg.qr(generator.standard_normal((frames, len(radii), size, size)))[0] * radii[:, None, None]
    return np.concatenate([turns, -turns]).reshape(-1, size)


def _powers(size: int) -> list[tuple[int, ...]]:
    each = (one for degree in range(4) for one in combinations_with_replacement(range(size), degree))
    return [one for one in each if size <= _MOST_TRIPLES or len(set(one)) < 3] + [(one,) * 4 for one in range(size)]


def _features(scores: Array) -> Array:
    return np.column_stack([scores[:, list(one)].prod(axis=1) for one in _powers(scores.shape[1])])

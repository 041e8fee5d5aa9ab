"""The top of a noisy likelihood, from a smooth surface through many evaluations (Ionides and others, 2017).

The surface is a cubic whose third-order terms are shrunk. Without them a skewed likelihood would move the estimate.
"""

from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import Summit, axes_of
from proxflow.inference.objective import Objective, Point
from proxflow.inference.peak import Peak

_RADII = np.array([1.1, 2.3])
"""In standard errors. The inner points place the top, and the outer ones give its curvature and its skew."""
_CUBIC, _QUARTIC = 0.08, 0.005
"""The usual sizes of such coefficients."""
_FEWEST_POINTS, _MOST_ROUNDS, _MOST_TRIPLES = 36, 8, 8
_WANTED, _TOO_NOISY = 0.08, 0.3
"""The simulation's error, in standard errors."""


class Surface(NamedTuple):
    """Of scores: offsets from the centre, in units of the axes."""

    centre: Array
    axes: Array
    coefficients: Array
    covariance: Array
    """Of those."""

    @classmethod
    def through(cls, points: list[Point], centre: Array, axes: Array) -> "Surface":
        scores, noises = (
            _scores(np.array([one.at for one in points]), centre, axes),
            np.array([one.noise for one in points]),
        )
        # The likelihood is unbiased, so its logarithm is too low by half its variance.
        logs = np.array([one.log for one in points]) + np.minimum(noises, 1.5) ** 2 / 2
        errors = np.hypot(np.maximum(noises, np.median(noises)), _QUARTIC * (scores**2).sum(axis=1) ** 2)
        design, shifted = _features(scores) / errors[:, None], (logs - logs.max()) / errors
        priors = np.diag([_CUBIC**-2 if len(one) == 3 else 1e-9 for one in _powers(len(axes))])
        inverse = np.linalg.inv(design.T @ design + priors)
        coefficients = inverse @ design.T @ shifted
        freedom = max(len(logs) - np.trace(inverse @ design.T @ design), 1)
        scatter = max(((shifted - design @ coefficients) ** 2).sum() / freedom, 1)
        coefficients[0] += logs.max()
        return cls(centre, axes, coefficients, scatter * inverse)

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
        slope, errors = (
            self.coefficients[slopes] @ vectors,
            np.diag(vectors.T @ self.covariance[slopes, slopes] @ vectors) ** 0.5,
        )
        scales = ((sizes > self.floor) | (np.abs(slope) > 3 * errors)) / np.maximum(sizes, self.floor)
        return slope * scales, errors * scales, vectors.T @ self.axes

    def information(self, sizes: Array) -> Array:
        """In the coordinates, if the principal curvatures were these."""
        duals = self.bends()[1].T @ (self.axes / (self.axes**2).sum(axis=1, keepdims=True))
        return np.asarray(duals.T @ (sizes[:, None] * duals))


def noisy_peak(objective: Objective, summit: Summit, free: Array) -> Peak:
    centre, information, points = summit.point.at, summit.information, list[Point]()
    grain, trouble = objective.grain._replace(bend_width=1.0), None
    radii = _RADII * max(1, np.sqrt(2 * objective.noise))
    for _ in range(_MOST_ROUNDS):
        axes = axes_of(information, free, 1.0, grain)
        tried = [objective(at) for at in centre + _design(len(axes), radii, objective.generator) @ axes]
        points += (good := [one for one in tried if np.isfinite(one.log)])
        if len(good) < 0.75 * len(tried):
            trouble = "the model is not valid just beside the estimate. Give bounds that keep it valid."
            return Peak(summit.point, information, 0 * information, np.nan * centre, objective, trouble)
        surface = _centred(points, centre, axes)
        sizes, (step, errors, directions) = surface.bends()[0], surface.to_top()
        has_moved = np.linalg.norm(_scores(surface.centre, centre, axes)) > 0.8 or np.abs(step).max() > 0.1
        is_rescaled = (
            np.abs(
                np.log(
                    np.linalg.norm(axes_of(surface.information(sizes), free, 1.0, grain), axis=1)
                    / np.linalg.norm(axes, axis=1)
                )
            ).max()
            > 0.4
        )
        centre, information = surface.centre, surface.information(sizes.clip(0.1, 10))
        noise = (errors * np.sqrt(np.abs(sizes))).max()
        if not has_moved and not is_rescaled and noise < _WANTED:
            break
    if has_moved or noise > _TOO_NOISY:
        trouble = "the likelihood is too noisy to place its top. Raise `ensemble`, or go on from these estimates."
    function = partial(_smoothed, surface, 1.15 * radii[-1], objective)
    floor, errors = surface.information(0 * sizes + surface.floor), np.linalg.norm(errors[:, None] * directions, axis=0)
    return Peak(function(centre), surface.information(sizes), floor, errors, function, trouble)


def _centred(points: list[Point], centre: Array, axes: Array) -> Surface:
    """About its top, or as far towards that as the points reach."""
    surface = Surface.through(points, centre, axes)
    for _ in range(4):
        step, _, directions = surface.to_top()
        surface = Surface.through(points, surface.centre + step @ directions / max(1, 2 * np.linalg.norm(step)), axes)
    return surface


def _smoothed(surface: Surface, radius: float, objective: Objective, at: Array) -> Point:
    scores = _scores(at, surface.centre, surface.axes)
    if np.linalg.norm(scores) > radius or not np.allclose(surface.centre + scores @ surface.axes, at):
        return objective(at)
    return Point(at, _features(scores[None]) @ surface.coefficients)


def _design(size: int, radii: Array, generator: np.random.Generator) -> Array:
    """Opposite pairs along random orthogonal axes, so that the odd and the even terms do not disturb each other."""
    frames = -(-max(_FEWEST_POINTS, (size + 1) * (size + 2)) // (4 * size))
    turns = np.linalg.qr(generator.standard_normal((frames, len(radii), size, size)))[0] * radii[:, None, None]
    return np.concatenate([turns, -turns]).reshape(-1, size)


def _scores(at: Array, centre: Array, axes: Array) -> Array:
    return np.asarray((at - centre) @ axes.T / (axes**2).sum(axis=1))


def _powers(size: int) -> list[tuple[int, ...]]:
    each = (one for degree in range(4) for one in combinations_with_replacement(range(size), degree))
    return [one for one in each if size <= _MOST_TRIPLES or len(set(one)) < 3]


def _features(scores: Array) -> Array:
    return np.column_stack([scores[:, list(one)].prod(axis=1) for one in _powers(scores.shape[1])])

"""The top of a noisy likelihood, from a response surface through many evaluations (Box and Wilson, 1951).

Ionides and others (2017) smooth a Monte Carlo profile in the same way.
The surface is a polynomial whose higher terms are shrunk. Without them a skewed likelihood would move the estimate.
"""

from functools import partial
from itertools import combinations_with_replacement
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import LocalMaximum
from proxflow.inference.newton import INVALID, Mle
from proxflow.inference.objective import Evaluation, Objective
from proxflow.inference.scaling import Scaling

_RADII = np.array([1.1, 2.3])
"""In standard errors. The inner points place the top, and the outer ones give its curvature and its skew."""
_SIZES = {3: 0.05, 4: 0.005}
"""The prior's spread for the coefficients of each order, which is that of a rate seen in ten counts."""
_WIDER = (1, 3, 9)
"""The multiples of that spread which are tried."""
_LEFT_OUT = 0.003
"""The size of the terms that the polynomial lacks. They count as noise, so far points weigh less."""
_FEWEST_POINTS = 16
"""A round has at least so many. They are small, since the first is laid out by a rough information."""
_FEWEST_ROUNDS = 2
_MOST_ROUNDS = 16
"""The second measures the scatter about the surface. One that still moves at the last is too noisy, or has no top."""
_SHARP = 0.2
_ROUNDS_IF_BLUNT = 4
"""Under this `floor`, each curvature is good to 5%. With a higher one, it takes so many rounds to stop."""
_MOST_TRIPLES = 8
"""With more parameters, the products of three of them would outnumber the points."""
_WANTED = 0.08
_TOO_NOISY = 0.3
"""Monte Carlo errors, in standard errors. They add 0.3% and 4% to the whole error."""


class ResponseSurface(NamedTuple):
    """A polynomial in the offsets from its centre, in units of its axes."""

    centre: Array
    axes: Array
    duals: Array
    coefficients: Array
    covariance: Array
    """That of the coefficients."""

    @classmethod
    def through(cls, points: list[Evaluation], centre: Array, axes: Array, duals: Array) -> "ResponseSurface":
        """Fits one by Bayesian regression, with the size of the higher terms that has the most evidence."""
        scores = (np.array([one.at for one in points]) - centre) @ duals.T
        noises = np.array([one.noise for one in points])
        # The likelihood is unbiased, so its logarithm is too low by half its variance.
        logs = np.array([one.log for one in points]) + np.minimum(noises, 1.5) ** 2 / 2
        errors = np.hypot(np.maximum(noises, np.median(noises)), _LEFT_OUT * (scores**2).sum(axis=1) ** 2)
        design = _features(scores) / errors[:, None]
        shifted = (logs - logs.max()) / errors
        sizes = np.array([_SIZES.get(len(one), np.inf) for one in _powers(len(axes))])
        _, coefficients, covariance = max((_regression(design, shifted, sizes * k) for k in _WIDER), key=itemgetter(0))
        coefficients[0] += logs.max()
        return cls(centre, axes, duals, coefficients, covariance)

    @property
    def floor(self) -> float:
        """A curvature that noise could give."""
        size = len(self.axes)
        return 4 * float(np.sqrt(self.covariance.diagonal()[1 + size : (size + 1) * (size + 2) // 2].mean()))

    def curvatures(self) -> tuple[Array, Array]:
        """The principal curvatures, and their directions as columns."""
        size = len(self.axes)
        upper = np.zeros((size, size))
        upper[np.triu_indices(size)] = self.coefficients[1 + size : (size + 1) * (size + 2) // 2]
        return np.linalg.eigh(-upper - upper.T)

    def to_top(self) -> tuple[Array, Array, Array]:
        """The step along each of those directions that is not flat, its error, and both in the coordinates' rows."""
        sizes, vectors = self.curvatures()
        slopes = slice(1, 1 + len(self.axes))
        slope = self.coefficients[slopes] @ vectors
        errors = np.sqrt(np.diag(vectors.T @ self.covariance[slopes, slopes] @ vectors))
        scales = ((sizes > self.floor) | (np.abs(slope) > 3 * errors)) / np.maximum(sizes, self.floor)
        return slope * scales, errors * scales, vectors.T @ self.axes

    def information(self, sizes: Array) -> Array:
        """The information in the coordinates, if the principal curvatures were these."""
        duals = self.curvatures()[1].T @ self.duals
        return np.asarray(duals.T @ (sizes[:, None] * duals))


def by_response_surface(objective: Objective, maximum: LocalMaximum, scaling: Scaling) -> Mle:
    """Adds rounds of points about the top, until that stays where it is and is well placed."""
    centre = maximum.point.at
    information = maximum.information
    radii = _RADII * max(1, np.sqrt(2 * objective.tuning.noise))
    longest = objective.differencing.longest
    points = list[Evaluation]()
    for count in range(1, _MOST_ROUNDS + 1):
        duals = scaling.duals(axes := scaling.axes(information, 1.0, longest))
        tried = objective.each(centre + _design(len(axes), radii, objective.generator) @ axes)
        if not _are_mostly_valid(tried):  # So few may have been unlucky.
            tried += objective.each(centre + _design(len(axes), radii, objective.generator) @ axes)
        points += [one for one in tried if np.isfinite(one.log)]
        if not _are_mostly_valid(tried):
            return Mle(maximum.point, information, 0 * information, np.nan * centre, objective, INVALID)
        surface = _centred(points, centre, axes, duals)
        sizes = surface.curvatures()[0]
        step, errors, directions = surface.to_top()
        has_moved = np.linalg.norm(duals @ (surface.centre - centre)) > 0.8 or np.abs(step).max() > 0.1
        centre = surface.centre
        information = surface.information(sizes.clip(0.1, 10))
        stretches = np.linalg.svd(scaling.axes(information, 1.0, longest) @ duals.T, compute_uv=False)
        noise = (errors * np.sqrt(np.abs(sizes))).max()
        is_enough = noise < _WANTED and count >= (_FEWEST_ROUNDS if surface.floor < _SHARP else _ROUNDS_IF_BLUNT)
        if is_enough and not has_moved and np.abs(np.log(stretches)).max() < 0.4:
            break
    cause = "the likelihood is too noisy to place its top. Raise `ensemble`, or go on from these estimates."
    trouble = cause if has_moved or noise > _TOO_NOISY else None
    function = partial(_smoothed, surface, 1.15 * radii[-1], objective)
    floor = surface.information(0 * sizes + surface.floor)
    errors = np.linalg.norm(errors[:, None] * directions, axis=0)
    return Mle(function(centre), surface.information(sizes), floor, errors, function, trouble)


def _are_mostly_valid(points: list[Evaluation]) -> bool:
    return bool(np.isfinite([one.log for one in points]).mean() >= 0.75)


def _centred(points: list[Evaluation], centre: Array, axes: Array, duals: Array) -> ResponseSurface:
    """Fits the surface about its top, or as far towards that as the points reach."""
    surface = ResponseSurface.through(points, centre, axes, duals)
    for _ in range(4):
        step, _, directions = surface.to_top()
        centre = surface.centre + step @ directions / max(1, 2 * np.linalg.norm(step))
        surface = ResponseSurface.through(points, centre, axes, duals)
    return surface


def _smoothed(surface: ResponseSurface, radius: float, objective: Objective, at: Array) -> Evaluation:
    scores = surface.duals @ (at - surface.centre)
    if np.linalg.norm(scores) > radius or not np.allclose(surface.centre + scores @ surface.axes, at):
        return objective(at)
    terms = _features(scores[None]) @ surface.coefficients
    return Evaluation(at, terms, float(terms[0]))


def _regression(design: Array, values: Array, sizes: Array) -> tuple[float, Array, Array]:
    """The log evidence, the coefficients and their covariance. A scatter over the stated noise widens that."""
    priors = sizes**-2.0 + 1e-9
    squares = design.T @ design
    inverse = np.linalg.inv(squares + np.diag(priors))
    coefficients = inverse @ design.T @ values
    left = ((values - design @ coefficients) ** 2).sum()
    freedom = len(values) - np.trace(inverse @ squares)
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

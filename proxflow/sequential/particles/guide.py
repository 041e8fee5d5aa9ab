"""Guides: rough look-ahead likelihoods g(x) ≈ p(later readings | x now).

They play the part of the first-stage weights in the auxiliary particle filter (Pitt and Shephard, 1999). A guide is
divided out again, so any guide leaves the likelihood unbiased.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from proxflow.common.arrays import Array, finite
from proxflow.laws.gaussians import Frame, whitener
from proxflow.paths.stepper import Stepper
from proxflow.paths.tally import Tally
from proxflow.sequential.readings import GaussianReading, Reading

Logs = Callable[[Array], Array]
"""A function from the paths' rows to log likelihoods."""
PROBES = 1024
"""The number of paths to which a guide is fitted."""
_WIDENING = 1.25
"""The factor on the probes' scatter. With an exact guide, the weights of a long stage would have no third moment."""
_LIGHTEST_TAILS = 200.0
"""Degrees of freedom. A guide's tails must not be lighter than the true ones, or a few weights become huge."""
_CHANCE_KURTOSIS = 0.5
"""An excess that a thousand Gaussian draws can show."""
_FLOOR = 5.0
"""How far under its least value on the probes a guide lies, where it has none of its own."""
_MOST_NARROWING = 10.0
"""The most that a gradual guide narrows the paths. Far out a t law is a power law, and tempering loses its scale."""


class Guide:
    """A guide fitted to probes: some of the paths `before`, and the same `after` they have run on to each reading.

    A regression of their moves on their states says where a path will go, and its scatter widens the likelihood.
    A `gradual` guide to Gaussian readings goes only a part of the way, and is to be fitted again.
    """

    def __init__(
        self, readings: Sequence[Reading], stepper: Stepper, before: Array, after: Sequence[Array], gradual: bool
    ) -> None:
        self._readings = readings
        self._stepper = stepper
        self._size = stepper.system.dimension
        moving = Tally(stepper, before).moving
        moving = moving if moving.any() else ~moving
        before = before[: self._size, moving]
        moves = np.array([one[: self._size, moving] - before for one in after])
        for state, (lower, upper) in stepper.system.rules.periods.items():
            moves[:, state] -= (upper - lower) * np.rint(moves[:, state] / (upper - lower))
        weights = np.full(before.shape[1], 1 / before.shape[1])
        self._region = stepper.system.region.about(before, weights)
        self._frame = Frame.of_cloud(self._region.wrapped(before), weights)
        self._mean = moves.mean(axis=2, keepdims=True)
        self._slopes = (moves - self._mean) @ self._frame.inward(self._region.wrapped(before)).T * weights[0]
        ahead = self._ahead(before)
        approximations = (
            one.gaussian_approximation(there) for one, there in zip(readings, before + moves, strict=True)
        )
        gaussian = [one for one in approximations if isinstance(one, GaussianReading)]
        if len(gaussian) == len(readings):
            self._logs = _widened_gaussian(gaussian, ahead, before + moves, gradual)
        else:
            self._logs = _tempered(partial(_joint_logs, readings), ahead, before + moves)
        found = self._logs(ahead)
        self._floor = found[np.isfinite(found)].min() - _FLOOR if np.isfinite(found).any() else 0.0

    def logs(self, state: Array) -> Array:
        points = state[: self._size]
        logs = self._logs(self._ahead(points))
        logs = np.where(np.isfinite(logs), logs, self._floor)
        moving = Tally(self._stepper, state).moving
        if moving.all():
            return logs
        return np.where(moving, logs, np.fmax(_joint_logs(self._readings, [points] * len(self._readings)), -1e300))

    def _ahead(self, points: Array) -> Array:
        """The points at each reading."""
        return points + self._mean + self._slopes @ self._frame.inward(self._region.wrapped(points))


def _widened_gaussian(readings: Sequence[GaussianReading], ahead: Array, reached: Array, gradual: bool) -> Logs:
    """Student's t law about the measured values, with the covariance and the kurtosis of the probes' residuals."""

    def innovations(points: Array) -> Array:
        return np.vstack([one.innovations(one.measured(there)) for one, there in zip(readings, points, strict=True)])

    residuals = np.vstack(
        [
            one.nearest(one.measured(there) - one.measured(expected))[one.given]
            for one, expected, there in zip(readings, ahead, reached, strict=True)
        ]
    )
    residuals = finite(residuals)
    bias = residuals.mean(axis=1, keepdims=True)
    count = len(residuals)
    residuals -= bias
    scatter = _WIDENING * residuals @ residuals.T / residuals.shape[1]
    noise = block_diag(*(one.noise.covariance for one in readings))
    if gradual:
        scatter += np.cov(finite(innovations(ahead)), bias=True) / _MOST_NARROWING**2
    whiten, log_scale = whitener(noise + scatter + 1e-9 * np.diag(scatter.diagonal()))
    white = whiten @ residuals
    excess = ((white**4).mean(axis=1) - 3 * (white**2).mean(axis=1) ** 2).max()
    freedom = 4 + 6 / excess if excess > _CHANCE_KURTOSIS else _LIGHTEST_TAILS
    peak = log_scale - count / 2 * np.log(2 * np.pi)

    def logs(points: Array) -> Array:
        scores = whiten @ (innovations(points) - bias)
        return peak - (freedom + count) / 2 * np.log1p(np.einsum("pn,pn->n", scores, scores) / freedom)

    return logs


def _tempered(logs: Logs, ahead: Array, reached: Array) -> Logs:
    """A power of the likelihood. For one Gaussian value it is the true guide, but for a constant."""
    middle = logs(ahead)
    residuals = reached - ahead
    curvatures = 2 * middle - logs(reached) - logs(ahead - residuals)
    # The likelihood's curvature is read where it is highest, since its tails may be flat.
    best = np.argsort(-np.nan_to_num(middle, nan=-np.inf), kind="stable")[: len(middle) // 8 + 1]
    curvatures = curvatures[best][np.isfinite(curvatures[best])]
    power = 1 / (1 + max(curvatures.mean(), 0)) if len(curvatures) else 0.0
    return lambda points: power * logs(points)


def _joint_logs(readings: Sequence[Reading], points: Iterable[Array]) -> Array:
    return np.asarray(np.sum([one.logs(there) for one, there in zip(readings, points, strict=True)], axis=0))

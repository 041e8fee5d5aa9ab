"""How likely a reading is from where a path is some time before it, roughly. Any guide leaves a filter unbiased."""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Frame, whitener
from proxflow.paths.stepper import Stepper
from proxflow.paths.tally import Tally
from proxflow.sequential.readings import GaussianReading, Reading

Logs = Callable[[Array], Array]
"""From the paths' rows to log likelihoods."""
_WIDENING = 1.25
"""Of the probes' scatter. With an exact guide, the weights of a long stage would have no third moment."""
_LIGHTEST_TAILS = 200.0
"""Degrees of freedom. A guide's tails must not be lighter than the true ones, or a few weights become huge."""
_CHANCE_KURTOSIS = 0.5
"""An excess that a thousand Gaussian draws can show."""
_FLOOR = 5.0
"""How far under its least value on the probes a guide lies, where it has none of its own."""


class Guide:
    """It is fitted to probes: some of the paths `before`, and the same `after` they have run on to the reading.

    A regression of their moves on their states says where a path will go, and its scatter widens the likelihood.
    """

    def __init__(self, reading: Reading, stepper: Stepper, before: Array, after: Array) -> None:
        self._reading, self._stepper, self._size = reading, stepper, stepper.system.dimension
        moving = Tally(stepper, before).moving
        moving = moving if moving.any() else ~moving
        before, after = before[: self._size, moving], after[: self._size, moving]
        weights, moves = np.full(before.shape[1], 1 / before.shape[1]), after - before
        for state, (lower, upper) in stepper.system.rules.periods.items():
            moves[state] -= (upper - lower) * np.rint(moves[state] / (upper - lower))
        self._region = stepper.system.region.about(before, weights)
        self._frame = Frame.of_cloud(self._region.wrapped(before), weights)
        self._mean = moves.mean(axis=1, keepdims=True)
        self._slopes = (moves - self._mean) @ self._frame.inward(self._region.wrapped(before)).T * weights[0]
        ahead = self._ahead(before)
        widen = _widened_gaussian if isinstance(reading, GaussianReading) else _flattened
        self._logs = widen(reading, ahead, before + moves)
        found = self._logs(ahead)
        self._floor = found[np.isfinite(found)].min() - _FLOOR if np.isfinite(found).any() else 0.0

    def logs(self, state: Array) -> Array:
        points = state[: self._size]
        logs = self._logs(self._ahead(points))
        logs = np.where(np.isfinite(logs), logs, self._floor)
        moving = Tally(self._stepper, state).moving
        return logs if moving.all() else np.where(moving, logs, np.fmax(self._reading.logs(points), -1e300))

    def _ahead(self, points: Array) -> Array:
        return points + self._mean + self._slopes @ self._frame.inward(self._region.wrapped(points))


def _widened_gaussian(reading: Reading, ahead: Array, reached: Array) -> Logs:
    """Student's t law about the measured value, with the covariance and the kurtosis of the probes' misses."""
    assert isinstance(reading, GaussianReading)
    misses = reading.nearest(reading.measured(reached) - reading.measured(ahead))[reading.given]
    misses = np.where(np.isfinite(misses), misses, 0.0)
    bias, count = misses.mean(axis=1, keepdims=True), reading.count
    misses -= bias
    scatter = _WIDENING * misses @ misses.T / misses.shape[1]
    whiten, log_scale = whitener(reading.noise.covariance + scatter + 1e-9 * np.diag(scatter.diagonal()))
    white = whiten @ misses
    excess = ((white**4).mean(axis=1) - 3 * (white**2).mean(axis=1) ** 2).max()
    freedom = 4 + 6 / excess if excess > _CHANCE_KURTOSIS else _LIGHTEST_TAILS
    peak = log_scale - count / 2 * np.log(2 * np.pi)

    def logs(points: Array) -> Array:
        scores = whiten @ (reading.innovations(reading.measured(points)) - bias)
        return peak - (freedom + count) / 2 * np.log1p(np.einsum("pn,pn->n", scores, scores) / freedom)

    return logs


def _flattened(reading: Reading, ahead: Array, reached: Array) -> Logs:
    """A power of the likelihood. For one Gaussian value it is the true guide, but for a constant."""
    middle, misses = reading.logs(ahead), reached - ahead
    bends = 2 * middle - reading.logs(reached) - reading.logs(ahead - misses)
    # The likelihood's curvature is read where it is highest, since its tails may be flat.
    best = np.argsort(-np.nan_to_num(middle, nan=-np.inf), kind="stable")[: len(middle) // 8 + 1]
    bends = bends[best][np.isfinite(bends[best])]
    power = 1 / (1 + max(bends.mean(), 0)) if len(bends) else 0.0
    return lambda points: power * reading.logs(points)

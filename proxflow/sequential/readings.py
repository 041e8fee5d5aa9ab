"""One row of a sensor, as a function of the states. Every filter sees sensors in this form alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from proxflow.common.arrays import Array
from proxflow.errors import SolveError
from proxflow.expressions.assembler import Program
from proxflow.laws.gaussians import cloud_moments, whitener
from proxflow.models.sensor import AnyErrors, GaussianErrors, Sensor
from proxflow.models.system import System

_SCORED_POINTS = 1024
"""Enough to place a value within its prediction, up to three standard deviations."""


class Prediction(NamedTuple):
    """Of a reading's m quantities, given the readings before it."""

    mean: Array
    covariance: Array
    """With the reading's own error."""
    residuals: Array
    """The normal score of each value under its own prediction, or NaN for a gap."""


class Reading(ABC):
    """Points are d×n."""

    field: str
    """Of the request, for a message."""

    def __init__(self, sensor: Sensor, row: int) -> None:
        self.row, self.time = row, float(sensor.times[row])
        self.values = sensor.values[row]
        self.given = ~np.isnan(self.values)

    @property
    @abstractmethod
    def count(self) -> int:
        """Of the values that it gives, which is 0 for a gap."""

    @abstractmethod
    def logs(self, points: Array) -> Array:
        """The log likelihoods."""

    def look(self, points: Array, weights: Array, scored: int = _SCORED_POINTS) -> tuple[Array, Prediction | None]:
        """The log likelihoods, and what weighted points predict. Only the first few are `scored`."""
        return self.logs(points) if self.count else np.zeros(len(weights)), None

    def not_finite(self) -> SolveError:
        detail = f"At t = {self.time:.10g}, `{self.field}` is not finite on some paths. Guard it with max() or where()."
        return SolveError(detail, "observation_failed")

    def impossible(self) -> SolveError:
        return SolveError(
            f"The observation at t = {self.time:.10g} is impossible on every path. If it is an outlier, make it "
            "null. Otherwise give the likelihood tails, or raise `ensemble`.",
            "observation_failed",
        )


class _Noise(NamedTuple):
    """Of the quantities that a row gives."""

    covariance: Array
    whiten: Array
    root: Array
    peak: float
    """The highest log likelihood."""

    @classmethod
    def of(cls, covariance: Array) -> "_Noise":
        whiten, log_scale = whitener(covariance)
        return cls(covariance, whiten, np.linalg.inv(whiten), log_scale - len(whiten) / 2 * np.log(2 * np.pi))


class GaussianReading(Reading):
    """A function of the states, plus a Gaussian error."""

    field = "observations.function"

    def __init__(self, sensor: Sensor, errors: GaussianErrors, function: Program, whole: _Noise, row: int) -> None:
        super().__init__(sensor, row)
        self.covariance, self._periods, self._function = errors.covariance, errors.periods, function
        self._count = int(self.given.sum())
        partial_row = 0 < self._count < len(self.given)
        self.noise = _Noise.of(errors.covariance[np.ix_(self.given, self.given)]) if partial_row else whole

    @property
    def count(self) -> int:
        return self._count

    @property
    def is_periodic(self) -> bool:
        return bool(self._periods.any())

    def measured(self, points: Array) -> Array:
        """m×n, with no error."""
        return self._function(points, np.array([self.time, self.time]))

    def nearest(self, gaps: Array) -> Array:
        """m×n differences, with each periodic one changed to go the shorter way round."""
        for row in self._periods.nonzero()[0]:
            gaps[row] -= self._periods[row] * np.rint(gaps[row] / self._periods[row])
        return gaps

    def innovations(self, measured: Array) -> Array:
        """The given values less these, with a row for each that is given."""
        gaps = self.nearest(self.values[:, None] - measured)
        return gaps if self._count == len(gaps) else gaps[self.given]

    def logs(self, points: Array) -> Array:
        return self._logs(self.measured(points))

    def look(self, points: Array, weights: Array, scored: int = _SCORED_POINTS) -> tuple[Array, Prediction]:
        measured = self.measured(points)
        logs = self._logs(measured)
        measured = self.unwrapped(measured if weights.min() > 0 else np.where(weights > 0, measured, 0), weights)
        mean, covariance = cloud_moments(measured, weights)
        if not np.isfinite(covariance).all():
            raise self.not_finite()
        scores = (self.values[:, None] - measured[:, :scored]) / np.sqrt(self.covariance.diagonal())[:, None]
        return logs, Prediction(mean, covariance + self.covariance, normal_scores(scores, weights[:scored]))

    def unwrapped(self, measured: Array, weights: Array) -> Array:
        """With each angle changed to lie about its circular mean, on the turn that is nearest to the given value."""
        for row in self._periods.nonzero()[0]:
            period = self._periods[row]
            angles = (measured[row] * (2 * np.pi / period)).astype(np.float32)
            centre = np.arctan2(np.sin(angles) @ weights, np.cos(angles) @ weights) * period / (2 * np.pi)
            centre += period * np.rint(np.nan_to_num(self.values[row] - centre) / period)
            measured[row] -= period * np.rint((measured[row] - centre) / period)
        return measured

    def _logs(self, measured: Array) -> Array:
        if not self._count:
            return np.zeros(measured.shape[1])
        scores, whiten = self.innovations(measured), self.noise.whiten
        scores = np.multiply(scores, whiten, out=scores) if self._count == 1 else whiten @ scores
        scores *= scores
        logs = scores[0] if self._count == 1 else scores.sum(axis=0)
        logs *= -0.5
        logs += self.noise.peak
        return logs


class AnyReading(Reading):
    """A log likelihood that the request writes out. It needs the whole row."""

    field = "observations.log_likelihood"

    def __init__(self, sensor: Sensor, program: Program, row: int) -> None:
        super().__init__(sensor, row)
        self._program = program

    @property
    def count(self) -> int:
        return len(self.given) * bool(self.given.all())

    def logs(self, points: Array) -> Array:
        return self._program(points, np.concatenate(([self.time, self.time], self.values)))[0]


def normal_scores(scores: Array, weights: Array) -> Array:
    """Of m values under a mixture of n Gaussians, from their m×n scores under each."""
    return ndtri((ndtr(scores) @ weights / weights.sum()).clip(1e-16, 1 - 1e-16))


def reader(sensor: Sensor, system: System) -> Callable[[int], Reading]:
    """What gives the reading in each of a sensor's rows."""
    errors = sensor.errors
    if isinstance(errors, AnyErrors):
        program = Program(system.states, [*system.uniform, *errors.symbols], [errors.log_likelihood])
        return partial(AnyReading, sensor, program)
    return partial(GaussianReading, sensor, errors, system.program(errors.function), _Noise.of(errors.covariance))

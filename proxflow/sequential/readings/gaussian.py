"""Readings that are a function of the states, plus a Gaussian error."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from proxflow.common.arrays import Array, symmetric
from proxflow.kernels.normal_readings import NormalErrors, log_likelihoods, tail_chances
from proxflow.laws.gaussians import FLAT, cloud_moments
from proxflow.models.reading_laws import Normal
from proxflow.models.sensor import GaussianErrors, Sensor
from proxflow.sequential.readings.base import Prediction, Reading
from proxflow.sequential.readings.prediction import Sample, predicted, scores_of, unwrapped

_ROUNDING = 64 * np.finfo(float).eps
"""An exact reading agrees with a value if it is within this share of it."""
_FLAT_SPREAD = 1e-11
"""A sum of states counts as known if its spread is under this share of theirs."""


class Noise(NamedTuple):
    """The errors of the values that a row gives, as independent parts: covariance = mix·diag(variances)·mixᵀ."""

    mix: Array
    """Lower triangular with ones on its diagonal, so that it changes no density."""
    unmix: Array
    variances: Array
    exact: Array
    """Which parts have no error. Their variances are 0, unless a filter has put others in their place."""
    tolerances: Array
    """Above 0 for those of the latter that a path must agree with, to within so much."""

    @classmethod
    def of(cls, covariance: Array) -> "Noise":
        """Finds the parts by the LDLᵀ factorisation."""
        left = covariance.copy()
        mix = np.eye(len(covariance))
        if np.count_nonzero(covariance) == np.count_nonzero(covariance.diagonal()):
            return cls(mix, mix, left.diagonal(), left.diagonal() == 0, np.zeros(len(left)))
        for i in range(len(left)):
            if left[i, i] > FLAT * len(left) * covariance[i, i]:
                mix[i + 1 :, i] = left[i + 1 :, i] / left[i, i]
                left[i + 1 :, i + 1 :] -= np.outer(mix[i + 1 :, i], left[i, i + 1 :])
            else:
                left[i, i] = 0
        return cls(mix, np.linalg.inv(mix), left.diagonal(), left.diagonal() == 0, np.zeros(len(left)))

    @property
    def root(self) -> Array:
        return self.mix * np.sqrt(self.variances)

    @property
    def covariance(self) -> Array:
        return (self.mix * self.variances) @ self.mix.T


@dataclass(eq=False)
class MeasuredReading(Reading):
    """A reading y = h(x) + e, where e is Gaussian with a covariance that may depend on the states."""

    measured: Callable[[Array], Array]
    """The m×n values of h."""
    slopes: Callable[[Array], Array]
    """Its m×d×n Jacobian."""
    periods: Array

    def nearest(self, gaps: Array) -> Array:
        """m×n differences, with each periodic one changed to go the shorter way round."""
        for row in self.periods.nonzero()[0]:
            gaps[row] -= self.periods[row] * np.rint(gaps[row] / self.periods[row])
        return gaps

    def innovations(self, measured: Array) -> Array:
        """The given values less these, with a row for each that is given."""
        gaps = self.nearest(self.values[:, None] - measured)
        return gaps if self.count == len(gaps) else gaps[self.given]

    def unwrapped(self, measured: Array, weights: Array) -> Array:
        for row in self.periods.nonzero()[0]:
            measured[row] = unwrapped(measured[row], weights, self.periods[row], self.values[row])
        return measured

    @abstractmethod
    def about(self, points: Array, weights: Array) -> "GaussianReading":
        """The reading with a fixed covariance, which is the mean of its own over these points."""

    def undefined(self, points: Array) -> Array:
        return ~np.isfinite(self.measured(points).sum(axis=0))

    def fault(self) -> str:
        return f"`{self.sensor.field}.function` is not finite"

    def predicted(self, measured: Array, variances: Array, weights: Array, are_draws: bool) -> Prediction:
        """The prediction from a row of the errors' variances for each quantity. It lacks their covariances."""
        stds = np.maximum(np.sqrt(variances), _ROUNDING * np.abs(np.nan_to_num(self.values))[:, None] + 1e-300)
        laws = [Normal(mean, std) for mean, std in zip(self.unwrapped(measured, weights), stds, strict=True)]
        return predicted(self, laws, weights, are_draws)


@dataclass(eq=False)
class GaussianReading(MeasuredReading):
    """A reading y = h(x) + e with e ~ N(0, R), where R is the same for all states."""

    covariance: Array
    """R, for all its quantities."""
    noise: Noise
    """The factors of R, for the quantities that are given."""

    @cached_property
    def is_exact(self) -> bool:
        return bool(self.noise.exact.any())

    @property
    def rounding(self) -> Array:
        """The rounding error of each part."""
        return _ROUNDING * np.abs(self.noise.unmix) @ np.abs(self.values[self.given])

    def resolution(self, mean: Array, spreads: Array) -> Array:
        """For each exact part, the predicted spread that rounding alone could give, under a law with these moments."""
        noise = _ROUNDING * np.abs(mean[:, 0]) + _FLAT_SPREAD * spreads
        found = np.abs(self.noise.unmix) @ np.abs(self.slopes(mean)[self.given, :, 0]) @ noise
        return np.where(self.noise.exact, found + self.rounding + 1e-150, 0)

    def parts(self, points: Array) -> Array:
        """The innovations, as the independent parts of the noise."""
        return self.noise.unmix @ self.innovations(self.measured(points))

    def logs(self, points: Array) -> Array:
        return self._logs(self.measured(points))

    def logs_and_prediction(self, points: Array, weights: Array, are_draws: bool = True) -> tuple[Array, Prediction]:
        measured = self.measured(points)
        if are_draws and self.is_plain and (quick := self._compiled_prediction(measured, weights)):
            return quick
        logs = self._logs(measured) if self.count else np.zeros(len(weights))
        found = self.predicted(measured, self.covariance.diagonal()[:, None], weights, are_draws)
        return logs, with_covariances(found, self.covariance)

    def about(self, points: Array, weights: Array) -> "GaussianReading":
        return self

    @property
    def is_plain(self) -> bool:
        """Whether kernels can take it: it is whole, has no exact value and no angle, and no quantile is wanted."""
        return self.count == len(self.values) and not (self.is_exact or self.levels or self.periods.any())

    @property
    def normal_errors(self) -> NormalErrors:
        whitener = self.noise.unmix / np.sqrt(self.noise.variances)[:, None]
        return NormalErrors(whitener, np.sqrt(self.covariance.diagonal()))

    def _compiled_prediction(self, measured: Array, weights: Array) -> tuple[Array, Prediction] | None:
        """The log likelihoods and the prediction by kernels, or None if some path is not finite."""
        mean, covariance = cloud_moments(measured, weights)
        if not covariance.trace() < np.inf:
            return None
        errors = self.normal_errors
        values = self.values.copy()
        log_likelihoods(measured, values, errors, logs := np.empty(len(weights)))
        tail_chances(measured, weights, values, errors, chances := np.empty(self.count))
        scores = scores_of(chances)
        for index in np.flatnonzero(np.isnan(chances)).tolist():
            law = Normal(measured[index], errors.stds[[index]])
            scores[index] = Sample(law, weights, self.row).score(values[index])
        return logs, Prediction(mean, covariance + self.covariance, scores, np.empty((0, self.count)))

    def _logs(self, measured: Array) -> Array:
        parts = self.innovations(measured)
        variances = self.noise.variances
        parts = parts if self.count == 1 else self.noise.unmix @ parts
        matched: Array | float = 0.0
        if self.is_exact:
            limits = np.where(variances == 0, self.rounding + 1e-300, self.noise.tolerances)
            gaps = np.abs(parts[limits > 0]) - limits[limits > 0, None]
            matched = np.where(gaps > 0, -np.inf, 0 * gaps).sum(axis=0)
            parts = parts[limits == 0]
            variances = variances[limits == 0]
        parts *= np.sqrt(0.5 / variances)[:, None]
        parts *= parts
        logs = parts[0] if len(parts) == 1 else parts.sum(axis=0)
        return np.subtract(matched - np.log(2 * np.pi * variances).sum() / 2, logs, out=logs)


@dataclass(eq=False)
class VaryingReading(MeasuredReading):
    """A reading y = h(x) + e with e ~ N(0, R(x))."""

    errors: GaussianErrors
    entries: Callable[[Array], Array]

    def logs(self, points: Array) -> Array:
        """Takes one value after another, each given those before it. It is NaN where R is not valid."""
        gaps = self.innovations(self.measured(points))
        logs = np.zeros(points.shape[1])
        left = self._entries(points)
        given = np.flatnonzero(self.given).tolist()
        for place, i in enumerate(given):
            variance = left[i, i]
            logs -= (
                np.where(variance == 0, np.inf * gaps[place] ** 2, gaps[place] ** 2 / variance + np.log(variance)) / 2
            )
            later = [(other, j) for other, j in enumerate(given) if other > place and (j, i) in left]
            for other, j in later:
                is_symmetric = np.abs(left[j, i] - left.get((i, j), 0)) <= 1e-6 * np.sqrt(variance * left[j, j])
                gain = np.where(is_symmetric, left[j, i] / variance, np.nan)
                gaps[other] -= gain * gaps[place]
                left |= {(j, k): left.get((j, k), 0) - gain * left[k, i] for _, k in later}
        return logs - len(given) * np.log(2 * np.pi) / 2

    def logs_and_prediction(self, points: Array, weights: Array, are_draws: bool = True) -> tuple[Array, Prediction]:
        entries = self._entries(points)
        variances = np.array([entries[i, i] + 0 * weights for i in range(len(self.values))])
        found = self.predicted(self.measured(points), variances, weights, are_draws)
        return self.logs(points), with_covariances(found, self._mean(points, weights))

    def about(self, points: Array, weights: Array) -> GaussianReading:
        covariance = self._mean(points, weights)
        own = covariance[np.ix_(self.given, self.given)]
        if self.count and not (np.isfinite(own).all() and np.linalg.eigvalsh(own)[0] >= 0):
            raise self.not_finite()
        fields = self.sensor, self.row, self.values, self.levels, self.measured, self.slopes, self.periods
        return GaussianReading(*fields, covariance, Noise.of(own), is_withheld=self.is_withheld)

    def undefined(self, points: Array) -> Array:
        entries = self._entries(points)
        return super().undefined(points) | np.isnan(sum(np.sqrt(entries[i, i]) for i in range(len(self.values))))

    def unevenness(self, points: Array) -> float:
        """The largest coefficient of variation, over these points, of a given value's standard deviation."""
        entries = self._entries(points)
        return max(float(np.std(entries[i, i]) / np.mean(entries[i, i]) / 2) for i in self.given.nonzero()[0].tolist())

    def fault(self) -> str:
        return f"{self.sensor.title} has a function that is not finite, or a covariance that is not positive definite,"

    def _entries(self, points: Array) -> dict[tuple[int, int], Array]:
        """The entries of R that may not be 0."""
        numbers = self.errors.covariance
        found = {(i, j): numbers[i, j] for i, j in np.argwhere((numbers != 0) | (numbers.T != 0)).tolist()}
        return found | dict(zip(self.errors.entries, self.entries(points), strict=True))

    def _mean(self, points: Array, weights: Array) -> Array:
        entries = np.where(weights > 0, self.entries(points), 0) @ weights
        return symmetric(self.errors.covariances(entries[:, None])[..., 0])


def with_covariances(prediction: Prediction, errors: Array) -> Prediction:
    """Adds the covariances between the errors of different quantities."""
    if len(errors) == 1:
        return prediction
    return prediction._replace(covariance=prediction.covariance + np.where(np.eye(len(errors)), 0, errors))


def gaussian_reader(sensor: Sensor, errors: GaussianErrors, levels: Sequence[float]) -> Callable[[int], Reading]:
    function = sensor.function(errors.function)
    slopes = cache(partial(sensor.slopes, errors.function))
    entries = sensor.function(list(errors.entries.values())) if errors.entries else None
    whole = Noise.of(errors.covariance)
    anywhere = np.zeros((len(sensor.states), 1))

    def read(row: int) -> Reading:
        values = sensor.values[row]
        covariance = errors.covariance
        own = (lambda points: function(points, row)), (lambda points: slopes()(points, row)), errors.periods
        if entries and errors.depends_on_states:
            return VaryingReading(sensor, row, values, levels, *own, errors, lambda points: entries(points, row))
        reading = GaussianReading(sensor, row, values, levels, *own, covariance, whole)
        if entries:
            covariance = symmetric(errors.covariances(entries(anywhere, row))[..., 0])
        elif reading.count == len(values):
            return reading
        return replace(reading, covariance=covariance, noise=Noise.of(covariance[np.ix_(reading.given, reading.given)]))

    return read


def stacked(readings: Sequence[GaussianReading]) -> GaussianReading:
    """Joins readings into one, which has the sensor and the row of the last."""
    if len(readings) == 1:
        return readings[0]
    mixes, unmixes, *parts = zip(*(one.noise for one in readings), strict=True)
    return replace(
        readings[-1],
        values=np.concatenate([one.values for one in readings]),
        measured=lambda points: np.vstack([one.measured(points) for one in readings]),
        slopes=lambda points: np.vstack([one.slopes(points) for one in readings]),
        periods=np.concatenate([one.periods for one in readings]),
        covariance=block_diag(*(one.covariance for one in readings)),
        noise=Noise(block_diag(*mixes), block_diag(*unmixes), *map(np.concatenate, parts)),
    )

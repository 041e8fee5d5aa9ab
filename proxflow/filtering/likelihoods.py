"""The likelihood of one observation, as a function of the states."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from proxflow.common.arrays import Array, finite
from proxflow.expressions.assembler import Program
from proxflow.expressions.calculus import gradient, jacobian
from proxflow.laws.gaussians import cloud_moments, square_root, whitener
from proxflow.models.sensor import AnyErrors, GaussianErrors, Sensor
from proxflow.models.system import System


class Local(NamedTuple):
    """The shape of a log likelihood about n points."""

    gradients: Array
    """n×d"""
    roots: Array
    """n×p×d. BᵀB is how sharply it falls away."""


class Sight(NamedTuple):
    """What an observation makes of the paths."""

    logs: Array
    predicted: tuple[Array, Array] | None = None
    """The mean and covariance of the measured quantities, with their own error."""


class Likelihood(Protocol):
    """Of the observation with an index. Points are d×n."""

    def is_given(self, index: int) -> bool: ...

    def logs(self, index: int, points: Array) -> Array: ...

    def look(self, index: int, points: Array, weights: Array) -> Sight: ...

    def local(self, index: int, points: Array) -> Local: ...


def likelihood_of(sensor: Sensor, system: System) -> Likelihood:
    errors = sensor.errors
    return (
        GaussianLikelihood(sensor, errors, system)
        if isinstance(errors, GaussianErrors)
        else AnyLikelihood(sensor, errors, system)
    )


class GaussianLikelihood:
    def __init__(self, sensor: Sensor, errors: GaussianErrors, system: System) -> None:
        self._sensor, self._errors, self._system = sensor, errors, system
        self._function, self._whole = system.program(errors.function), whitener(errors.covariance)
        self._periodic, self._seen = np.flatnonzero(errors.periods).tolist(), ~np.isnan(sensor.values)
        self._counts = self._seen.sum(axis=1).tolist()

    def is_given(self, index: int) -> bool:
        return bool(self._counts[index])

    def measured(self, index: int, points: Array) -> Array:
        return self._function(points, np.full(2, self._sensor.times[index]))

    def slopes(self, index: int, points: Array) -> Array:
        """n×m×d"""
        return self._slopes(points, np.full(2, self._sensor.times[index])).T.reshape(points.shape[1], -1, len(points))

    def logs(self, index: int, points: Array) -> Array:
        return self._logs(index, self.measured(index, points))

    def look(self, index: int, points: Array, weights: Array) -> Sight:
        measured = self.measured(index, points)
        logs, measured = (
            self._logs(index, measured),
            measured if weights.min() > 0 else np.where(weights > 0, measured, 0),
        )
        for row in self._periodic:
            period = self._errors.periods[row]
            angles = (measured[row] * (2 * np.pi / period)).astype(np.float32)
            centre = np.arctan2(np.sin(angles) @ weights, np.cos(angles) @ weights) * period / (2 * np.pi)
            # Of the angles that are one and the same, that which lies nearest to the measured one.
            centre += period * np.rint(np.nan_to_num(self._sensor.values[index, row] - centre) / period)
            measured[row] -= period * np.rint((measured[row] - centre) / period)
        mean, covariance = cloud_moments(measured, weights)
        return Sight(logs, (mean, covariance + self._errors.covariance))

    def local(self, index: int, points: Array) -> Local:
        given, whiten, _ = self._given(index)
        roots, scores = whiten @ self.slopes(index, points)[:, given], self._scores(index, self.measured(index, points))
        return Local(np.einsum("pn,npd->nd", scores, roots), roots)

    @cached_property
    def _slopes(self) -> Program:
        return self._system.program(
            [entry for row in jacobian(self._errors.function, self._system.states) for entry in row]
        )

    def _given(self, index: int) -> tuple[Array | slice, Array, Array]:
        if self._counts[index] == len(given := self._seen[index]):
            return slice(None), *self._whole
        return given, *whitener(self._errors.covariance[np.ix_(given, given)])

    def _scores(self, index: int, measured: Array) -> Array:
        gaps, (given, whiten, _) = self._sensor.values[index, :, None] - measured, self._given(index)
        for row in self._periodic:
            gaps[row] -= self._errors.periods[row] * np.rint(gaps[row] / self._errors.periods[row])
        return np.dot(whiten, gaps[given])

    def _logs(self, index: int, measured: Array) -> Array:
        if not self.is_given(index):
            return np.zeros(measured.shape[1])
        scores = self._scores(index, measured)
        peak = self._given(index)[2] - len(scores) / 2 * np.log(2 * np.pi)
        return peak - 0.5 * np.einsum("pn,pn->n", scores, scores)


class AnyLikelihood:
    def __init__(self, sensor: Sensor, errors: AnyErrors, system: System) -> None:
        self._sensor, self._node, self._states = sensor, errors.log_likelihood, system.states
        self._uniform = [*system.uniform, *errors.symbols]
        self._logs = Program(self._states, self._uniform, [self._node])

    def is_given(self, index: int) -> bool:
        return not np.isnan(self._sensor.values[index]).any()

    def logs(self, index: int, points: Array) -> Array:
        return self._logs(points, self._values(index))[0]

    def look(self, index: int, points: Array, weights: Array) -> Sight:
        return Sight(self.logs(index, points) if self.is_given(index) else np.zeros(len(weights)))

    def local(self, index: int, points: Array) -> Local:
        found = finite(self._derivatives(points, self._values(index)).T)
        gradients, bends = np.split(found, [len(points)], axis=1)
        return Local(gradients, np.swapaxes(square_root(-bends.reshape(-1, len(points), len(points))), 1, 2))

    @cached_property
    def _derivatives(self) -> Program:
        slopes = gradient(self._node, self._states)
        return Program(
            self._states, self._uniform, [*slopes, *(entry for row in jacobian(slopes, self._states) for entry in row)]
        )

    def _values(self, index: int) -> Array:
        return np.r_[self._sensor.times[index], self._sensor.times[index], self._sensor.values[index]]

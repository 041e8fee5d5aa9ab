"""Backward differences in time, taken along curves that move with the cloud, on which u changes slowly."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.optional import DeclinedError
from proxflow.densities.projection.equation import Equation
from proxflow.densities.projection.surface import Surface
from proxflow.laws.gaussians import Frame

ORDER = 3
_TURN = 0.25
"""The most that the flow may turn or stretch in one step of its integration."""


class Field(NamedTuple):
    """The affine flow that changes a cloud's mean and covariance as the equation does."""

    time: float
    mean: Array
    velocity: Array
    slope: Array
    frame: Frame

    @classmethod
    def of(cls, equation: Equation, time: float, points: Array) -> "Field":
        drift, spreading = equation.drift_and_spreading(points, time)
        mean = points.mean(axis=1)
        spreads = points.std(axis=1)[:, None]
        count = points.shape[1]
        scores = (points - mean[:, None]) / spreads
        scatter = scores @ scores.T / count
        slope = np.linalg.solve(scatter, scores @ drift.T / count + spreading / spreads) / spreads
        return cls(time, mean, drift.mean(axis=1), slope.T, Frame.of(mean, scatter * spreads * spreads.T))


class Stencil:
    """The differences of the step that ends at the first of `fields`. `past` has the surfaces at the others."""

    def __init__(self, fields: Sequence[Field], past: Sequence[Surface]) -> None:
        now = fields[0]
        self.past = list(past)
        self.frame = now.frame
        self.time = now.time
        self.size = now.time - fields[1].time
        self._mean = now.mean[:, None]
        lags = np.array([(field.time - now.time) / self.size for field in fields])
        self.weights, self.finer = (_differences(lags, order) / self.size for order in (ORDER, ORDER + 1))
        """They give the derivative from the new and the past values. The finer ones show the error."""
        matrices = [np.c_[one.slope, one.velocity + one.slope @ (now.mean - one.mean)].ravel() for one in fields]
        if not np.isfinite(matrices).all():
            raise DeclinedError("the equation is not finite on its points")  # LAPACK would print its complaint.
        # A smooth curve through the fields keeps their sampling noise out of the differences.
        powers = np.polynomial.polynomial.polyfit(lags, matrices, min(2, len(lags) - 1))
        self._powers = powers.reshape(len(powers), len(now.mean), -1)
        speed = np.abs(np.linalg.eigvals(now.slope)).max() * self.size
        self._maps = self._integrate(lags, int(np.clip(np.ceil(speed / _TURN), 1, 64)))

    def velocity(self, points: Array) -> Array:
        return _apply(self._powers[0], points - self._mean)

    def back(self, points: Array, steps: int) -> Array:
        """Where the curves through the points were, some steps ago."""
        return _apply(self._maps[steps - 1], points - self._mean) + self._mean

    def past_values(self, points: Array) -> Array:
        """Returns u along the curves, as densities that the flow has brought here. That leaves it less to change by."""
        values = [one.value(self.back(points, steps)) for steps, one in enumerate(self.past, 1)]
        return np.array(values) + np.linalg.slogdet(np.array(self._maps)[:, :, :-1])[1][:, None]

    @property
    def divergence(self) -> float:
        """The differences of `past_values` give du/dt plus this divergence of the velocity."""
        return float(np.trace(self._powers[0]))

    def last_gradient(self, points: Array) -> Array:
        """Returns that of the last surface, once it is moved along the curves."""
        return self._maps[0][:, :-1].T @ self.past[0].value_and_gradient(self.back(points, 1))[1]

    def _integrate(self, lags: Array, parts: int) -> list[Array]:
        """Returns the affine map back to each past time, by classical Runge-Kutta steps."""
        size = self._powers.shape[1]
        state = np.eye(size, size + 1)
        shift = np.eye(size + 1)[-1:]
        maps = []

        def rate(lag: float, state: Array) -> Array:
            matrix = sum(power * lag**n for n, power in enumerate(self._powers))
            return self.size * matrix @ np.concatenate([state, shift])

        for start, end in pairwise(lags):
            h = (end - start) / parts
            for lag in start + h * np.arange(parts):
                first = rate(lag, state)
                second = rate(lag + h / 2, state + h / 2 * first)
                third = rate(lag + h / 2, state + h / 2 * second)
                state = state + h / 6 * (first + 2 * (second + third) + rate(lag + h, state + h * third))
            maps.append(state)
        return maps


def _apply(matrix: Array, offsets: Array) -> Array:
    return matrix[:, :-1] @ offsets + matrix[:, -1:]


def _differences(lags: Array, order: int) -> Array:
    """Weights that give a polynomial's derivative at the first lag. Lags that the order does not need get none."""
    used = lags[: order + 1]
    weights = np.linalg.solve(np.vander(used, increasing=True).T, np.eye(len(used))[1])
    return np.r_[weights, np.zeros(len(lags) - len(used))]

"""Backward differences in time, taken along curves that move with the cloud, on which u changes slowly."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.optional import AbandonedError
from proxflow.densities.projection.equation import Equation
from proxflow.densities.projection.surface import Surface
from proxflow.laws.gaussians import Frame

Push = Callable[[float], Array]
ORDER = 3
_NODES, _SHARES = np.polynomial.legendre.leggauss(4)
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
        mean, spreads, count = points.mean(axis=1), points.std(axis=1)[:, None], points.shape[1]
        scores = (points - mean[:, None]) / spreads
        scatter = scores @ scores.T / count
        slope = np.linalg.solve(scatter, scores @ drift.T / count + spreading / spreads) / spreads
        return cls(time, mean, drift.mean(axis=1), slope.T, Frame.of(mean, scatter * spreads * spreads.T))


class Stencil:
    """For the step that ends at the first of `fields`. `past` has the surfaces at the others, latest first.

    `push` gives the drift at some fixed points as time goes on, for an equation that depends on time.
    """

    def __init__(self, fields: Sequence[Field], past: Sequence[Surface], push: Push | None) -> None:
        self.past, now, self.frame = list(past), fields[0], fields[0].frame
        self.time, self.size, self._mean = now.time, now.time - fields[1].time, now.mean[:, None]
        lags = np.array([(field.time - now.time) / self.size for field in fields])
        self.weights, self.finer = (_differences(lags, order) / self.size for order in (ORDER, ORDER + 1))
        """Of the new values and the past ones, in the derivative. The finer ones show the error of the others."""
        matrices = [np.c_[one.slope, one.velocity + one.slope @ (now.mean - one.mean)].ravel() for one in fields]
        if not np.isfinite(matrices).all():
            raise AbandonedError("the equation is not finite on its points")  # LAPACK would print its complaint.
        # A smooth curve through the fields keeps their sampling noise out of the differences.
        powers = np.polynomial.polynomial.polyfit(lags, matrices, min(2, len(lags) - 1))
        self._powers = powers.reshape(len(powers), len(now.mean), -1)
        speed = np.abs(np.linalg.eigvals(now.slope)).max() * self.size
        self._maps = self._integrate(lags, int(np.clip(np.ceil(speed / _TURN), 1, 64)))
        if push:
            self._follow(push, lags)

    def velocity(self, points: Array) -> Array:
        return _apply(self._powers[0], points - self._mean)

    def back(self, points: Array, steps: int) -> Array:
        """Where the curves through the points were, some steps ago."""
        return _apply(self._maps[steps - 1], points - self._mean) + self._mean

    def past_values(self, points: Array) -> Array:
        """Along the curves, as densities that the flow has carried here. That leaves u less to change by."""
        values = [one.value(self.back(points, steps)) for steps, one in enumerate(self.past, 1)]
        return np.array(values) + np.linalg.slogdet(np.array(self._maps)[:, :, :-1])[1][:, None]

    @property
    def divergence(self) -> float:
        """Of the velocity. The differences of `past_values` give du/dt plus this."""
        return float(np.trace(self._powers[0]))

    def last_gradient(self, points: Array) -> Array:
        """That of the last surface, once it is carried along the curves."""
        return self._maps[0][:, :-1].T @ self.past[0].value_and_gradient(self.back(points, 1))[1]

    def _follow(self, push: Push, lags: Array) -> None:
        """Adds to the curves what a forcing does besides its smooth part. Differences would only blur that."""
        spans = np.diff(lags)
        inner = (lags[:-1, None] + spans[:, None] * (1 + _NODES) / 2).ravel()
        # The oldest time may be that of a switch.
        every = np.r_[lags[:-1], lags[-1] * (1 - 1e-6), inner]
        pushes = np.array([push(self.time + lag * self.size) for lag in every])
        smooth = np.polynomial.polynomial.polyfit(lags, pushes[: len(lags)], len(self._powers) - 1)
        rough = pushes - np.polynomial.polynomial.polyval(every, smooth).T
        self._powers[0][:, -1] += rough[0]
        means = _SHARES @ rough[len(lags) :].reshape(len(spans), len(_NODES), -1) / 2
        for one, shift in zip(self._maps, np.cumsum(self.size * spans[:, None] * means, axis=0), strict=True):
            one[:, -1] += shift

    def _integrate(self, lags: Array, parts: int) -> list[Array]:
        size = self._powers.shape[1]
        state, shift, maps = np.eye(size, size + 1), np.eye(size + 1)[-1:], []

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

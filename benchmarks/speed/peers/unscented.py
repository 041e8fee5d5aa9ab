"""Unscented filters for a pendulum of which the sine of the angle is measured. They take one Runge-Kutta step."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

jax.config.update("jax_enable_x64", True)


def _stepped(state: Any, gap: float, numpy: Any = np) -> Any:
    def drift(at: Any) -> Any:
        return numpy.array([at[1], -9.8 * numpy.sin(at[0])])

    second = drift(state + gap / 2 * (first := drift(state)))
    third = drift(state + gap / 2 * second)
    return state + gap / 6 * (first + 2 * second + 2 * third + drift(state + gap * third))


def _added(gap: float, noise: float) -> np.ndarray:
    return noise**2 * np.array([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]])


def by_filterpy(values: np.ndarray, gap: float, noise: float, error: float, start: dict[str, Any]) -> float:
    """The last mean of the angle. Its log likelihood would cost as much again."""
    points = MerweScaledSigmaPoints(2, alpha=1, beta=0, kappa=1)
    filter = UnscentedKalmanFilter(2, 1, gap, lambda state: np.sin(state[:1]), _stepped, points)
    filter.x, filter.P = np.array(start["mean"], float), start["covariance"] * np.eye(2)
    filter.Q, filter.R = _added(gap, noise), np.array([[error**2]])
    for row, value in enumerate(values):
        if row:
            filter.predict()
        else:
            filter.sigmas_f = points.sigma_points(filter.x, filter.P)
        filter.update(value)
    return float(filter.x[0])


def by_dynamax(
    values: np.ndarray, gap: float, noise: float, error: float, start: dict[str, Any]
) -> Callable[[], float]:
    """The same, compiled."""
    array = jax.numpy.array
    model = ParamsNLGSSM(
        array(start["mean"], float),
        array(start["covariance"] * np.eye(2)),
        lambda state: _stepped(state, gap, jax.numpy),
        array(_added(gap, noise)),
        lambda state: jax.numpy.sin(state[:1]),
        array([[error**2]]),
    )
    solve = jax.jit(lambda seen: unscented_kalman_filter(model, seen, UKFHyperParams(1, 0, 1)).filtered_means[-1, 0])
    return lambda: float(solve(values[:, None]))

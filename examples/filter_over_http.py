"""A particle filter and a Gaussian-sum filter that predict on a proxflow service, beside the exact filter.

Start `proxflow serve`, then run `python examples/filter_over_http.py [URL]`.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import proxflow

Estimates = Iterator[tuple[np.ndarray, np.ndarray]]
"""The mean and the covariance after each measurement."""


@dataclass
class Tracking:
    """A model, its law at time 0, and measurements y = sensor · x + noise of the given variance."""

    model: dict
    prior: dict
    sensor: np.ndarray
    variance: float
    times: np.ndarray
    measurements: np.ndarray

    def steps(self) -> Iterator[tuple[dict, float]]:
        """The request that leads up to each measurement, without its initial law."""
        for start, end, y in zip([0, *self.times[:-1]], self.times, self.measurements, strict=True):
            # One seed serves all the steps, because the noise depends on the start time too.
            yield {"model": self.model, "start_time": start, "times": [end], "step": 0.005, "seed": 1}, y


def particle_filter(client: proxflow.Client, tracking: Tracking, count: int = 5000) -> Estimates:
    law, generator = tracking.prior, np.random.default_rng(1)
    for request, y in tracking.steps():
        result = client.propagate(request | {"initial": law, "method": "samples", "particles": count})
        points = result.points[-1]
        misfit = (y - points @ tracking.sensor) ** 2 / (2 * tracking.variance)
        weights = result.weights[-1] * np.exp(misfit.min() - misfit)
        weights /= weights.sum()
        yield moments(weights, points)

        if 1 / (weights @ weights) < count / 2:  # Systematic resampling, once few particles carry the weight.
            chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + generator.random()) / count)
            points, weights = points[chosen], np.ones(count)
        law = {"type": "particles", "points": points, "weights": weights}


def gaussian_sum_filter(client: proxflow.Client, tracking: Tracking) -> Estimates:
    law = tracking.prior
    for request, y in tracking.steps():
        predicted = client.propagate(request | {"initial": law}).as_initial()
        weights, means, covariances = (np.array(predicted[part]) for part in ("weights", "means", "covariances"))

        # A Kalman update of each component, whose weight is multiplied by its likelihood.
        cross = covariances @ tracking.sensor
        spread, residual = cross @ tracking.sensor + tracking.variance, y - means @ tracking.sensor
        means = means + cross * (residual / spread)[:, None]
        covariances = covariances - np.einsum("ki,kj,k->kij", cross, cross, 1 / spread)
        misfit = (residual**2 / spread + np.log(spread)) / 2
        weights = weights * np.exp(misfit.min() - misfit)
        weights /= weights.sum()

        mean, between = moments(weights, means)
        yield mean, between + np.tensordot(weights, covariances, 1)
        law = {"type": "gaussian_mixture", "weights": weights, "means": means, "covariances": covariances}


def moments(weights: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)


def benes_tracking(client: proxflow.Client) -> Tracking:
    """dx = tanh(x) dt + dW from a law with two modes, measured through noise of variance 2."""
    model = {"type": "sde", "states": ["x"], "drift": ["tanh(x)"], "diffusion": 1}
    prior = {"type": "gaussian_mixture", "weights": [1, 1], "means": [[-1], [1]], "covariances": [1, 1]}
    times, generator = 0.5 * np.arange(1, 11), np.random.default_rng(1)
    one_path = {
        "model": model,
        "initial": prior,
        "times": times,
        "method": "samples",
        "particles": 1,
        "seed": 2,
    }
    truth = client.propagate(one_path).points[:, 0, 0]
    return Tracking(model, prior, np.ones(1), 2.0, times, generator.normal(truth, np.sqrt(2.0)))


def benes_filter(tracking: Tracking) -> Estimates:
    """The exact posterior is cosh(x) N(x; m, p), with m and p from the Kalman filter of a Brownian motion."""
    m, p = 0.0, 1.0
    for gap, y in zip(np.diff(tracking.times, prepend=0), tracking.measurements, strict=True):
        p += gap
        gain = p / (p + tracking.variance)
        m, p = m + gain * (y - m), (1 - gain) * p
        yield np.array([m + p * np.tanh(m)]), np.array([[p + (p / np.cosh(m)) ** 2]])


def main(url: str | None = None) -> None:
    with proxflow.Client(url) as client:
        tracking = benes_tracking(client)
        filters = (
            benes_filter(tracking),
            particle_filter(client, tracking),
            gaussian_sum_filter(client, tracking),
        )
        print(f"{'time':>5} {'measured':>9} {'exact':>16} {'particles':>16} {'Gaussian sum':>16}")
        for time, y, *estimates in zip(tracking.times, tracking.measurements, *filters, strict=True):
            cells = (f"{mean[0]:8.3f} ± {np.sqrt(covariance[0, 0]):.3f}" for mean, covariance in estimates)
            print(f"{time:5g} {y:9.3f}", *cells)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:2])
    except proxflow.ServiceError as error:
        sys.exit(error.detail)

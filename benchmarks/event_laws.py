"""Exact densities of test problems with walls and events. Their moments are not given."""

import numpy as np
from scipy import special, stats

from benchmarks.laws import Evolution, Function, Law

_TERMS = np.arange(-40, 41)[:, None]


def _law(density: Function) -> Law:
    return Law(lambda points: np.log(np.maximum(density(points.T), 1e-300)), np.empty(0), np.empty((0, 0)))


def _between(x: np.ndarray, start: float, variance: float, sign: int) -> np.ndarray:
    """Brownian motion on [0, 1], with a sign of 1 for reflecting walls and −1 for absorbing ones."""
    images = stats.norm(2 * _TERMS, variance**0.5)
    return (images.pdf(x - start) + sign * images.pdf(x + start)).sum(axis=0)


def absorbed(start: float, drift: float) -> Evolution:
    return lambda t: _law(lambda x: _between(x[0], start, t, -1) * np.exp(drift * (x[0] - start) - drift**2 * t / 2))


def box(starts: list[float], noises: list[float]) -> Evolution:
    rows = list(enumerate(zip(starts, noises, strict=True)))
    return lambda t: _law(lambda x: np.prod([_between(x[i], x0, g**2 * t, 1) for i, (x0, g) in rows], axis=0))


def exponential(rate: float) -> Evolution:
    return lambda t: _law(lambda x: rate * np.exp(-rate * x[0]))


def von_mises(mean: float, concentration: float) -> Evolution:
    return lambda t: _law(lambda x: stats.vonmises(concentration, mean).pdf(x[0]))


def merton(noise: float, rate: float, mean: float, std: float) -> Evolution:
    jumps = _TERMS[_TERMS >= 0][:, None]

    def law(t: float) -> Law:
        normals = stats.norm(jumps * mean, np.sqrt(noise**2 * t + jumps * std**2))
        return _law(lambda x: (stats.poisson(rate * t).pmf(jumps) * normals.pdf(x[0])).sum(axis=0))

    return law


def integrator(drift: float) -> Evolution:
    """At rest, with unit noise and a reset from 1 to 0."""
    return lambda t: _law(lambda x: np.exp(2 * drift * np.minimum(x[0], 0)) - np.exp(2 * drift * (x[0] - 1)))


def disc(t: float) -> Law:
    """Brownian motion from the centre of the unit disc, stopped on its edge."""
    zeros = special.jn_zeros(0, 30)[:, None]
    weights = np.exp(-(zeros**2) * t / 2) / (np.pi * special.j1(zeros) ** 2)
    return _law(lambda x: (weights * special.j0(zeros * np.hypot(*x))).sum(axis=0))


def shot_noise(shape: float) -> Evolution:
    """At rest, with a unit decay and unit exponential jumps at the rate `shape`."""
    return lambda t: _law(lambda x: stats.gamma(shape).pdf(x[0]))

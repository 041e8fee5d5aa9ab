"""Exact laws of test problems. They use none of the product's code."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, linalg, sparse, stats

Function = Callable[[np.ndarray], np.ndarray]


@dataclass
class Law:
    log_density: Function
    """From n×d points to n values."""
    mean: np.ndarray
    covariance: np.ndarray


Evolution = Callable[[float], Law]


def normal(mean: ArrayLike, covariance: ArrayLike) -> Law:
    frozen = stats.multivariate_normal(np.atleast_1d(mean), np.atleast_2d(covariance))
    return Law(lambda points: np.atleast_1d(frozen.logpdf(points)), frozen.mean, frozen.cov)


def scalar(frozen: stats.rv_continuous) -> Law:
    return Law(lambda points: frozen.logpdf(points[:, 0]), np.array([frozen.mean()]), np.array([[frozen.var()]]))


def on_grid(grid: np.ndarray, values: np.ndarray) -> Law:
    """From values on an even grid that are proportional to the density."""
    masses = np.maximum(values / values.sum(), 1e-300)
    mean, logs = masses @ grid, np.log(masses / (grid[1] - grid[0]))
    variance = masses @ (grid - mean) ** 2
    return Law(lambda points: np.interp(points[:, 0], grid, logs), np.array([mean]), np.array([[variance]]))


def product(parts: list[Law], matrix: ArrayLike | None = None) -> Law:
    """The law of matrix·x, where the entries of x are independent with the given laws."""
    matrix = np.eye(len(parts)) if matrix is None else np.array(matrix, float)

    def log_density(points: np.ndarray) -> np.ndarray:
        columns = np.linalg.solve(matrix, points.T)
        total = sum(part.log_density(column[:, None]) for part, column in zip(parts, columns, strict=True))
        return total - np.linalg.slogdet(matrix)[1]

    variances = np.array([part.covariance[0, 0] for part in parts])
    return Law(log_density, matrix @ [part.mean[0] for part in parts], matrix * variances @ matrix.T)


def linear(a: ArrayLike, b: ArrayLike, mean: ArrayLike, covariance: ArrayLike) -> Evolution:
    """dx = Ax dt + B dW, from the moment equations written as one linear system."""
    a, b = np.atleast_2d(a).astype(float), np.atleast_2d(b)
    size = len(a)
    moments = np.zeros((size**2 + 1,) * 2)
    moments[:-1, :-1], moments[:-1, -1] = (
        np.kron(a, np.eye(size)) + np.kron(np.eye(size), a),
        (b @ b.T).ravel(),
    )

    def at(time: float) -> Law:
        spread = (linalg.expm(moments * time) @ np.r_[np.ravel(covariance), 1])[:-1].reshape(size, size)
        return normal(linalg.expm(a * time) @ np.atleast_1d(mean), (spread + spread.T) / 2)

    return at


def cir(speed: float, level: float, volatility: float, start: float) -> Evolution:
    def at(time: float) -> Law:
        scale = volatility**2 * -np.expm1(-speed * time) / (4 * speed)
        freedom = 4 * speed * level / volatility**2
        return scalar(stats.ncx2(freedom, start * np.exp(-speed * time) / scale, scale=scale))

    return at


def geometric(growth: float, volatility: float, start: float) -> Evolution:
    rate = growth - volatility**2 / 2
    return lambda time: scalar(stats.lognorm(volatility * np.sqrt(time), scale=start * np.exp(rate * time)))


def benes(time: float) -> Law:
    """dx = tanh(x) dt + dW from 0."""
    grid = np.linspace(-30, 30, 12001)
    return on_grid(grid, np.cosh(grid) * np.exp(-(grid**2) / (2 * time)))


def gibbs(potential: Function, beta: float) -> Law:
    grid = np.linspace(-12, 12, 9601)
    return on_grid(grid, np.exp(-beta * potential(grid)))


def double_well(x: np.ndarray) -> np.ndarray:
    return x**4 / 4 - x**2 / 2


def gradient_flow(
    potential: Function, beta: float, mean: float, variance: float, interaction: Function | None = None
) -> Evolution:
    """The Fokker-Planck equation of a scalar gradient flow, as a birth-and-death chain on a fine grid."""
    reach = 6 * np.sqrt(variance)
    grid = np.linspace(min(mean - reach, -5), max(mean + reach, 5), 3000 if interaction is None else 400)
    width, first = grid[1] - grid[0], stats.norm(mean, np.sqrt(variance)).pdf(grid)
    pairs = None if interaction is None else interaction(grid[:, None] - grid)

    def rate(_: float, masses: np.ndarray) -> np.ndarray:
        rise = beta * np.diff(potential(grid) + (0 if pairs is None else pairs @ masses)) + 1e-300
        flux = (masses[:-1] * rise / np.expm1(rise) + masses[1:] * rise / np.expm1(-rise)) / (beta * width**2)
        return -np.diff(np.r_[0, flux, 0])

    @cache
    def at(time: float) -> Law:
        neighbours = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (len(grid), len(grid)))
        options = {"rtol": 1e-6, "atol": 1e-11, "jac_sparsity": neighbours}
        solved = integrate.solve_ivp(rate, (0, time), first / first.sum(), "BDF", [time], **options)
        return on_grid(grid, solved.y[:, -1])

    return at


def wells(matrix: ArrayLike, count: int, beta: float, mean: float, variance: float) -> Evolution:
    """matrix·x, where the first `count` entries of x are in double wells and the others on unit springs."""
    well, spring = (
        gradient_flow(double_well, beta, mean, variance),
        linear(-1, np.sqrt(2 / beta), mean, variance),
    )
    size = len(np.array(matrix))
    return lambda time: product([well(time)] * count + [spring(time)] * (size - count), matrix)


def banana(bend: float, start: float) -> Evolution:
    """(u, v + bend·u²), for unit Ornstein-Uhlenbeck processes u and v from (start, 0)."""

    def at(time: float) -> Law:
        centre, variance = start * np.exp(-time), -np.expm1(-2 * time)
        straight = normal([centre, 0], variance * np.eye(2))
        cross = 2 * bend * centre * variance
        spread = variance + 2 * bend**2 * variance * (2 * centre**2 + variance)
        return Law(
            lambda points: straight.log_density(points - [0, bend] * points[:, :1] ** 2),
            np.array([centre, bend * (centre**2 + variance)]),
            np.array([[variance, cross], [cross, spread]]),
        )

    return at

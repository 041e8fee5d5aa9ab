"""Between Gaussians and their 2d + 1 sigma points. The last axis of every array runs over the Gaussians.

This is the unscented transform with κ = 3 − d (Julier and Uhlmann, 1997).
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import FUSED, kernel
from proxflow.kernels.tape import Routine, evaluate_at

REACH = 3.0**0.5
"""Points this many standard deviations out, weighted 1/6, match a Gaussian's fourth moment on each axis."""


@kernel(FUSED, allocates=True)
def spread(means: Array, covariances: Array, points: Array) -> None:
    """Fills `points` (d×(2d + 1)×M) with the mean, then the mean ± REACH times each Cholesky column."""
    size, count = means.shape
    lower = np.zeros((size, size, count))
    for i in range(size):
        for j in range(i + 1):
            for k in range(count):
                lower[i, j, k] = covariances[i, j, k]
            for m in range(j):
                for k in range(count):
                    lower[i, j, k] -= lower[i, m, k] * lower[j, m, k]
            for k in range(count):
                rest = lower[i, j, k]
                pivot = lower[j, j, k]
                if j < i:
                    lower[i, j, k] = rest / pivot if pivot > 0 else 0.0
                else:  # A singular covariance gets a column of zeros.
                    lower[i, i, k] = 0.0 if rest <= 1e-13 * covariances[i, i, k] else np.sqrt(rest)
        for k in range(count):
            points[i, 0, k] = means[i, k]
        for j in range(size):
            for k in range(count):
                points[i, 1 + j, k] = means[i, k] + REACH * lower[i, j, k]
            for k in range(count):
                points[i, 1 + size + j, k] = means[i, k] - REACH * lower[i, j, k]


@kernel(FUSED, allocates=True)
def average(values: Array) -> Array:
    """The Gaussian mean of each row of `values`, from its values at the sigma points."""
    means = values[:, 0].copy()
    for i in range(len(values)):
        for j in range(1, values.shape[1]):
            for k in range(values.shape[2]):
                means[i, k] += (values[i, j, k] - values[i, 0, k]) / 6
    return means


@kernel(FUSED, allocates=True)
def linear_covariance(points: Array, covariances: Array) -> None:
    """F P Fᵀ, where F is the statistical linearisation of the map that moved the sigma points."""
    size, _, count = points.shape
    columns = np.empty((size, size, count))
    for i in range(size):
        for m in range(size):
            for k in range(count):
                columns[i, m, k] = (points[i, 1 + m, k] - points[i, 1 + size + m, k]) / (2 * REACH)
        for j in range(i + 1):
            for k in range(count):
                covariances[i, j, k] = 0.0
            for m in range(size):
                for k in range(count):
                    covariances[i, j, k] += columns[i, m, k] * columns[j, m, k]


@kernel(FUSED, allocates=True)
def align(points: Array, leading: Array) -> None:
    """Turns the first Gaussian's points, so that function i of `leading` varies only among its first i + 1 pairs."""
    size = len(points)
    for i in range(len(leading)):
        for j in range(i + 1, size):
            a = b = 0.0
            for row in range(size):
                a += leading[i, row] * (points[row, 1 + i, 0] - points[row, 0, 0])
                b += leading[i, row] * (points[row, 1 + j, 0] - points[row, 0, 0])
            length = np.hypot(a, b)
            for row in range(size if length > 0 else 0):
                centre = points[row, 0, 0]
                u = points[row, 1 + i, 0] - centre
                v = points[row, 1 + j, 0] - centre
                u, v = (a * u + b * v) / length, (a * v - b * u) / length
                points[row, 1 + i, 0] = centre + u
                points[row, 1 + size + i, 0] = centre - u
                points[row, 1 + j, 0] = centre + v
                points[row, 1 + size + j, 0] = centre - v


@kernel(FUSED, allocates=True)
def _add_noise(noise: Routine, entries: Array, step: int, span: float, points: Array, covariances: Array) -> None:
    """The mean of `noise` over each Gaussian's points. One point may stand for all."""
    found = np.empty((len(entries), points.shape[1], points.shape[2]))
    width = points.shape[1] * points.shape[2]
    evaluate_at(noise, step, points.reshape(len(points), width), found.reshape(len(entries), width))
    means = average(found)
    count = covariances.shape[2]
    for entry in range(len(entries)):
        target = covariances[entries[entry, 0], entries[entry, 1]]
        for k in range(count):
            target[k] += span * means[entry, k if means.shape[1] == count else 0]


@kernel(allocates=True)
def propagate(
    move: Routine,
    noise: Routine,
    entries: Array,
    additive: bool,
    sizes: Array,
    leading: Array,
    law: tuple[Array, Array],
) -> Array:
    """Takes steps of these `sizes`. Returns the means, and changes the covariances in place.

    `move` is the drift's step. `noise` gives the `entries` of ggᵀ, which are added half before it and half after.
    """
    means, covariances = law
    size, count = means.shape
    points = np.empty((size, 2 * size + 1, count))
    moved = np.empty((size, 2 * size + 1, count))
    anywhere = np.zeros((size, 1, 1))
    spread(means, covariances, moved)
    for step in range(len(sizes)):
        _add_noise(noise, entries, step, sizes[step] / 2, anywhere if additive else moved, covariances)
        spread(means, covariances, points)
        align(points, leading)
        evaluate_at(move, step, points.reshape(size, -1), moved.reshape(size, -1))
        means = average(moved)
        linear_covariance(moved, covariances)
        _add_noise(noise, entries, step, sizes[step] / 2, anywhere if additive else moved, covariances)
    for i in range(size):
        for j in range(i):
            for k in range(count):
                covariances[j, i, k] = covariances[i, j, k]
    return means

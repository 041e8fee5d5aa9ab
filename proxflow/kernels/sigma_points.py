"""Between Gaussians and their 2d + 1 sigma points. The last axis of every array runs over the Gaussians."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import FUSED, kernel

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
                rest, pivot = lower[i, j, k], lower[j, j, k]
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

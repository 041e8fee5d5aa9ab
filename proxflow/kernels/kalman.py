"""The square-root Kalman filter of one Gaussian over a whole series, by Givens rotations."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import kernel

_RESOLVED = 1e-9
"""Of the terms of a prediction, the spread under which an exact reading may only repeat what is known."""


@kernel(allocates=True)
def log_likelihoods(mean: Array, root: Array, moves: tuple[Array, ...], readings: tuple[Array, ...]) -> Array:
    """Of each reading. They are NaN from one on whose spread is lost in rounding.

    `moves` has a flow, a shift and a root of the noise for the way to each reading. `readings` has for each its
    matrix, a root of its error, and its values less their offsets, with NaN for a gap.
    """
    (flows, shifts, noises), (matrices, errors, values) = moves, readings
    size, width = len(mean), values.shape[1]
    logs, joint = np.full(len(values), np.nan), np.empty((width + size, size + max(size, width)))
    mean, root, moved, gaps = mean.copy(), root.copy(), np.empty(size), np.empty(width)
    for row in range(len(values)):
        joint[:] = 0.0
        for i in range(size):
            moved[i] = shifts[row, i] + _mapped(flows[row, i], mean, root, noises[row, i], joint[i])
        _triangularise(joint, size)
        for i in range(size):
            mean[i] = moved[i]
            for j in range(size):
                root[i, j] = joint[i, j]
        joint[:], given, least = 0.0, 0, 0.0
        for i in range(width):
            if not np.isnan(values[row, i]):
                gaps[given] = values[row, i] - _mapped(matrices[row, i], mean, root, errors[row, i], joint[given])
                for j in range(size):
                    least = max(least, _RESOLVED * abs(matrices[row, i, j]) * (abs(root[j, j]) + 1e-4 * abs(mean[j])))
                given += 1
        for i in range(size):
            for j in range(size):
                joint[given + i, j] = root[i, j]
        _triangularise(joint, given + size)
        log = 0.0
        for i in range(given):
            if not joint[i, i] > least:
                return logs
            score = gaps[i] / joint[i, i]
            log -= np.log(joint[i, i] * np.sqrt(2 * np.pi)) + score * score / 2
            for later in range(i + 1, given):
                gaps[later] -= joint[later, i] * score
            for j in range(size):
                mean[j] += joint[given + j, i] * score
        for i in range(size):
            for j in range(size):
                root[i, j] = joint[given + i, given + j]
        logs[row] = log
    return logs


@kernel(inline=True)
def _mapped(slopes: Array, mean: Array, root: Array, noise: Array, found: Array) -> float:
    """Fills a zeroed row with the slopes times the root, and then the noise. Returns the slopes times the mean."""
    total = 0.0
    for i in range(len(mean)):
        total += slopes[i] * mean[i]
        for j in range(len(mean)):
            found[j] += slopes[i] * root[i, j]
    for j in range(len(noise)):
        found[len(mean) + j] = noise[j]
    return total


@kernel(inline=True)
def _triangularise(matrix: Array, height: int) -> None:
    """Turns the columns until so many rows are lower triangular, with no negative number on the diagonal."""
    for i in range(height):
        for j in range(i + 1, matrix.shape[1]):
            if matrix[i, j] != 0:
                length = np.hypot(matrix[i, i], matrix[i, j])
                cosine, sine = matrix[i, i] / length, matrix[i, j] / length
                for row in range(i, height):
                    one, other = matrix[row, i], matrix[row, j]
                    matrix[row, i], matrix[row, j] = cosine * one + sine * other, cosine * other - sine * one
                matrix[i, j] = 0.0
        if matrix[i, i] < 0:
            for row in range(i, height):
                matrix[row, i] = -matrix[row, i]

"""The square-root recursions of `gaussians/square_root.py` for one Gaussian, by Givens rotations.

This is the array form of the Kalman filter (Kailath, Sayed and Hassibi, "Linear Estimation", 2000, chapter 12).
A step turns the columns of a `joint` array. Its rows are the values that were read, the state, and for a smoother
the standard scores from before the step.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import kernel

MOVE, INSTANT, FORK, JOIN, READ, KEEP = range(6)
"""The kinds of step in a forward pass. An INSTANT of the history lies on a branch, from a FORK to a JOIN, so that
it changes nothing else."""
NOW, WHOLE = range(2)
"""The slots of the present Gaussian, and of the one that passes a branch by."""
SAME_ROOT = 0.2
"""Two roots give the same standard scores if they agree to this share of each diagonal entry. They then differ only
by the steps' error, where two roots of a singular covariance may differ by whole columns."""


class Beliefs(NamedTuple):
    """Gaussians in numbered slots."""

    means: Array
    roots: Array
    shifts: Array
    pasts: Array
    """The scores at the last kept time are shift + past·(u, v), as in a `Past`. Only a smoother's have any rows."""
    scratch: Array


class Readings(NamedTuple):
    """A row for each reading of any sensor, padded to the widest sensor."""

    sensors: Array
    values: Array
    widths: Array
    gates: Array
    """These two are for each sensor."""
    errors: Array
    """Roots of the errors' covariances. A row's is the one at its place in `forms`."""
    forms: Array


class Innovations(NamedTuple):
    """The prediction of each reading, and how well it did."""

    logs: Array
    """Log likelihoods."""
    distances: Array
    """Squared Mahalanobis distances from the predictions."""
    rejected: Array
    means: Array
    covariances: Array
    """The covariances of those predictions, without the error's own."""


@kernel()
def triangularise(joint: Array, leading: int, height: int, width: int) -> None:
    """Rotates pairs of columns until the leading rows are lower triangular, with no negative number on the diagonal."""
    for i in range(leading):
        for j in range(i + 1, width):
            square = joint[i, j] * joint[i, j]
            if square != 0:
                length = np.sqrt(joint[i, i] * joint[i, i] + square)
                cosine = joint[i, i] / length
                sine = joint[i, j] / length
                joint[i, i] = length
                for row in range(i + 1, height):
                    one = joint[row, i]
                    other = joint[row, j]
                    joint[row, i] = cosine * one + sine * other
                    joint[row, j] = cosine * other - sine * one
            joint[i, j] = 0.0
        if joint[i, i] < 0:
            for row in range(i, height):
                joint[row, i] = -joint[row, i]


@kernel(inline=True)
def factor(beliefs: Beliefs, joint: Array, leading: int, width: int) -> None:
    """Adds the rows of the scores under the leading ones, and turns them all."""
    height = leading + beliefs.pasts.shape[1]
    for row in range(leading, height):
        for j in range(width):
            joint[row, j] = 1.0 if j == row - leading else 0.0
    triangularise(joint, leading, height, width)


@kernel(inline=True)
def factor_reading(beliefs: Beliefs, joint: Array, image: Array, columns: int, values: Array, error: Array) -> int:
    """Turns [[image, √R], [L, 0]] into [[√S, 0], [K√S, L′]], for the values that are given. Returns their number."""
    root = beliefs.roots[NOW]
    width = columns + len(values)
    given = 0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            for j in range(width):
                joint[given, j] = image[i, j] if j < columns else error[i, j - columns]
            given += 1
    for i in range(len(root)):
        for j in range(width):
            joint[given + i, j] = root[i, j] if j < len(root) else 0.0
    factor(beliefs, joint, given + len(root), width)
    return given


@kernel(inline=True)
def take_root(beliefs: Beliefs, slot: int, joint: Array, given: int, width: int) -> None:
    """Reads the new root from a turned array, whose first rows and columns belong to so many given values."""
    size = beliefs.means.shape[1]
    for i in range(size):
        for j in range(size):
            beliefs.roots[slot, i, j] = joint[given + i, given + j]
    if beliefs.pasts.shape[1]:
        extend(beliefs.pasts[slot], joint, given + size, given, width, beliefs.scratch)


@kernel()
def extend(past: Array, later: Array, top: int, left: int, right: int, scratch: Array) -> None:
    """Extends a past by a block of `later`, which has the slopes and then the noise of the next scores."""
    size = len(past)
    width = right - left
    for i in range(size):
        found = scratch[i]
        for j in range(width):
            found[j] = 0.0
        for k in range(size):
            if past[i, k] != 0:
                slope = past[i, k]
                own = later[top + k, left:]
                for j in range(width):
                    found[j] += slope * own[j]
        for j in range(size):
            past[i, j] = found[j]
            found[j] = past[i, size + j]
    if width > size:
        triangularise(scratch, size, size, width)
        for i in range(size):
            for j in range(size):
                past[i, size + j] = scratch[i, j]


@kernel(inline=True)
def predict_values(
    innovations: Innovations, row: int, image: Array, columns: int, values: Array, error: Array, gate: float
) -> bool:
    """Notes the covariance of a prediction whose means are there. Returns whether it has values that pass the gate."""
    is_given = is_wild = False
    for i in range(len(values)):
        for k in range(i + 1):
            total = 0.0
            for j in range(columns):
                total += image[i, j] * image[k, j]
            innovations.covariances[row, i, k] = innovations.covariances[row, k, i] = total
        is_given |= not np.isnan(values[i])
        if gate < np.inf:
            variance = innovations.covariances[row, i, i] + squares(error[i])
            is_wild |= abs(values[i] - innovations.means[row, i]) > gate * np.sqrt(variance)
    innovations.rejected[row] = is_wild
    return is_given and not is_wild


@kernel(inline=True)
def condition(beliefs: Beliefs, innovations: Innovations, row: int, joint: Array, values: Array, width: int) -> None:
    """The Kalman update m′ = m + K(y − ŷ), with the gain and the new root from the array of `factor_reading`."""
    size = beliefs.means.shape[1]
    scores = beliefs.scratch[0]
    given = 0
    log = distance = 0.0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            scores[given] = (values[i] - innovations.means[row, i] - dot(joint[given], scores, given)) / joint[
                given, given
            ]
            log -= np.log(joint[given, given] * np.sqrt(2 * np.pi))
            distance += scores[given] * scores[given]
            given += 1
    innovations.logs[row] = log - distance / 2
    innovations.distances[row] = distance
    for i in range(size):
        beliefs.means[NOW, i] += dot(joint[given + i], scores, given)
    for k in range(beliefs.pasts.shape[1]):
        move = dot(joint[given + size + k], scores, given)
        for i in range(size):
            beliefs.shifts[NOW, i] += beliefs.pasts[NOW, i, k] * move
    take_root(beliefs, NOW, joint, given, width)


@kernel()
def copy_slot(beliefs: Beliefs, source: int, target: int, with_past: bool) -> None:
    size = beliefs.means.shape[1]
    for i in range(size):
        beliefs.means[target, i] = beliefs.means[source, i]
        for j in range(size):
            beliefs.roots[target, i, j] = beliefs.roots[source, i, j]
    for i in range(beliefs.pasts.shape[1] if with_past else 0):
        beliefs.shifts[target, i] = beliefs.shifts[source, i]
        for j in range(2 * size):
            beliefs.pasts[target, i, j] = beliefs.pasts[source, i, j]


@kernel()
def join(beliefs: Beliefs) -> None:
    """Ends a branch. A smoother takes its past from there, and its root too if a singular law has left that another."""
    one = beliefs.roots[NOW]
    other = beliefs.roots[WHOLE]
    is_same = True
    for i in range(beliefs.pasts.shape[1]):
        for j in range(len(one)):
            is_same &= abs(one[i, j] - other[i, j]) <= SAME_ROOT * abs(other[i, i]) + 1e-13 * largest(other[i])
    if is_same:
        copy_slot(beliefs, WHOLE, NOW, False)


@kernel(inline=True)
def keep(beliefs: Beliefs, slot: int) -> None:
    """Stores the present Gaussian in a slot. The past begins again from here."""
    copy_slot(beliefs, NOW, slot, True)
    for i in range(beliefs.pasts.shape[1]):
        beliefs.shifts[NOW, i] = 0.0
        for j in range(beliefs.pasts.shape[2]):
            beliefs.pasts[NOW, i, j] = 1.0 if i == j else 0.0


@kernel(allocates=True)
def look_back(shifts: Array, pasts: Array) -> None:
    """The smoother's backward pass, by time and Gaussian. Each link to the next time becomes one to the last."""
    size = shifts.shape[2]
    scratch = np.empty((size, 2 * size))
    for time in range(len(shifts) - 2, -1, -1):
        for k in range(shifts.shape[1]):
            for i in range(size):
                shifts[time, k, i] += dot(pasts[time, k, i], shifts[time + 1, k], size)
            extend(pasts[time, k], pasts[time + 1, k], 0, 0, 2 * size, scratch)


@kernel(inline=True)
def dot(one: Array, other: Array, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += one[j] * other[j]
    return total


@kernel(inline=True)
def largest(row: Array) -> float:
    found = 0.0
    for k in range(len(row)):
        found = max(found, abs(row[k]))
    return found


@kernel(inline=True)
def squares(row: Array) -> float:
    return dot(row, row, len(row))

"""The square-root recursions of `gaussians/square_root.py` for one Gaussian, by Givens rotations.

A step turns the columns of a `joint` array. Its rows are the values that were read, the state, and for a smoother
the standard scores from before the step.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import kernel

MOVE, INSTANT, FORK, JOIN, READ, KEEP = range(6)
"""The kinds of step in a sweep. The history's instants are a branch of their own, so that they change nothing else."""
NOW, WHOLE = range(2)
"""The slots of the present Gaussian, and of the one that passes a branch by."""
SAME_ROOT = 0.2
"""Of a state's spread given those before it, within which two roots give the same scores."""


class Beliefs(NamedTuple):
    """Gaussians in numbered slots."""

    means: Array
    roots: Array
    shifts: Array
    pasts: Array
    """The scores at the last kept time are shift + past·(u, v), as in a `Past`. Only a smoother's have any rows."""
    scratch: Array


class Rows(NamedTuple):
    """The readings of all the sensors, padded to the widest."""

    sensors: Array
    values: Array
    widths: Array
    gates: Array
    """These two are for each sensor."""
    errors: Array
    """Roots of the errors' covariances. A row's is the one at its place in `forms`."""
    forms: Array


class Found(NamedTuple):
    """What came of each row."""

    logs: Array
    distances: Array
    """Squared, from the prediction, in its standard deviations."""
    rejected: Array
    means: Array
    spreads: Array
    """The covariances of those predictions, without the error's own."""


@kernel()
def triangularise(joint: Array, leading: int, height: int, width: int) -> None:
    """Until the leading rows are lower triangular, with no negative number on the diagonal."""
    for i in range(leading):
        for j in range(i + 1, width):
            square = joint[i, j] * joint[i, j]
            if square != 0:
                length = np.sqrt(joint[i, i] * joint[i, i] + square)
                cosine, sine = joint[i, i] / length, joint[i, j] / length
                joint[i, i] = length
                for row in range(i + 1, height):
                    one, other = joint[row, i], joint[row, j]
                    joint[row, i], joint[row, j] = cosine * one + sine * other, cosine * other - sine * one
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
    root, given, width = beliefs.roots[NOW], 0, columns + len(values)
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
    """From a turned array, whose first rows and columns belong to so many given values."""
    size = beliefs.means.shape[1]
    for i in range(size):
        for j in range(size):
            beliefs.roots[slot, i, j] = joint[given + i, given + j]
    if beliefs.pasts.shape[1]:
        extend(beliefs.pasts[slot], joint, given + size, given, width, beliefs.scratch)


@kernel()
def extend(past: Array, later: Array, top: int, left: int, right: int, scratch: Array) -> None:
    """Carries a past on by a block of `later`, which has the slopes and then the noise of the next scores."""
    size, width = len(past), right - left
    for i in range(size):
        found = scratch[i]
        for j in range(width):
            found[j] = 0.0
        for k in range(size):
            if past[i, k] != 0:
                slope, own = past[i, k], later[top + k, left:]
                for j in range(width):
                    found[j] += slope * own[j]
        for j in range(size):
            past[i, j], found[j] = found[j], past[i, size + j]
    if width > size:
        triangularise(scratch, size, size, width)
        for i in range(size):
            for j in range(size):
                past[i, size + j] = scratch[i, j]


@kernel(inline=True)
def predict_values(
    found: Found, row: int, image: Array, columns: int, values: Array, error: Array, gate: float
) -> bool:
    """Notes the spread of a row whose means are there already. Returns whether it has values that pass the gate."""
    is_given = is_wild = False
    for i in range(len(values)):
        for k in range(i + 1):
            total = 0.0
            for j in range(columns):
                total += image[i, j] * image[k, j]
            found.spreads[row, i, k] = found.spreads[row, k, i] = total
        is_given |= not np.isnan(values[i])
        if gate < np.inf:
            variance = found.spreads[row, i, i] + squares(error[i])
            is_wild |= abs(values[i] - found.means[row, i]) > gate * np.sqrt(variance)
    found.rejected[row] = is_wild
    return is_given and not is_wild


@kernel(inline=True)
def condition(beliefs: Beliefs, found: Found, row: int, joint: Array, values: Array, width: int) -> None:
    """By the array of `factor_reading`."""
    size, scores, given = beliefs.means.shape[1], beliefs.scratch[0], 0
    log = distance = 0.0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            scores[given] = (values[i] - found.means[row, i] - dot(joint[given], scores, given)) / joint[given, given]
            log -= np.log(joint[given, given] * np.sqrt(2 * np.pi))
            distance += scores[given] * scores[given]
            given += 1
    found.logs[row], found.distances[row] = log - distance / 2, distance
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
    one, other, is_same = beliefs.roots[NOW], beliefs.roots[WHOLE], True
    for i in range(beliefs.pasts.shape[1]):
        for j in range(len(one)):
            is_same &= abs(one[i, j] - other[i, j]) <= SAME_ROOT * abs(other[i, i]) + 1e-13 * largest(other[i])
    if is_same:
        copy_slot(beliefs, WHOLE, NOW, False)


@kernel(inline=True)
def keep(beliefs: Beliefs, slot: int) -> None:
    """The past begins again from here."""
    copy_slot(beliefs, NOW, slot, True)
    for i in range(beliefs.pasts.shape[1]):
        beliefs.shifts[NOW, i] = 0.0
        for j in range(beliefs.pasts.shape[2]):
            beliefs.pasts[NOW, i, j] = 1.0 if i == j else 0.0


@kernel(allocates=True)
def look_back(shifts: Array, pasts: Array) -> None:
    """Of times in order, and then of Gaussians. Changes each link to the next time into one to the last."""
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

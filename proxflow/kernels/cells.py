"""Splits a weighted cloud into cells, each time at the mean along a cell's principal axis."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import FUSED, REORDERED, kernel


@kernel(REORDERED)
def _moments(points: Array, weights: Array, low: int, high: int, mean: Array, covariance: Array) -> tuple[float, float]:
    """Fills in the moments of a range of points, and returns their mass and effective number."""
    w = weights[low:high]
    mass = 0.0
    square = 0.0
    for n in range(len(w)):
        mass += w[n]
        square += w[n] * w[n]
    for i in range(len(mean)):
        x = points[i, low:high]
        total = 0.0
        for n in range(len(w)):
            total += w[n] * x[n]
        mean[i] = total / mass
        for j in range(i + 1):
            y = points[j, low:high]
            total = 0.0
            a = mean[i]
            b = mean[j]
            for n in range(len(w)):
                total += w[n] * (x[n] - a) * (y[n] - b)
            covariance[i, j] = covariance[j, i] = total / mass
    return mass, mass * mass / square


@kernel()
def _principal_axis(covariance: Array, axis: Array, spare: Array) -> float:
    """By power iteration. Returns the variance along it."""
    size = len(axis)
    widest = 0
    length = 0.0
    for i in range(size):
        widest = i if covariance[i, i] > covariance[widest, widest] else widest
    for i in range(size):
        axis[i] = 1.0 if i == widest else 0.0
    for _ in range(8):
        length = 0.0
        for i in range(size):
            spare[i] = 0.0
            for j in range(size):
                spare[i] += covariance[i, j] * axis[j]
            length += spare[i] * spare[i]
        length = np.sqrt(length)
        for i in range(size):
            axis[i] = spare[i] / length
    return length if length > 1e-20 else 0.0


@kernel(FUSED)
def _partition(
    rows: Array, moved: Array, low: int, high: int, mean: Array, axis: Array, work: tuple[Array, Array]
) -> int:
    """Copies a range of columns with those on one side of the cut first, and returns where they end."""
    side, order = work
    count = high - low
    for i in range(len(axis)):
        x = rows[i, low:high]
        centre = mean[i]
        slope = axis[i]
        for n in range(count):
            side[n] = (side[n] if i else 0.0) + slope * (x[n] - centre)
    front = 0
    back = count - 1
    for n in range(count):  # Writing to both ends avoids a branch that could not be predicted.
        order[np.uint64(front)] = order[np.uint64(back)] = n
        below = int(side[n] < 0)
        front = front + below
        back = back - 1 + below
    for row in range(len(rows)):
        source = rows[row, low:high]
        target = moved[row, low:high]
        for n in range(count):
            target[n] = source[order[n]]
    return low + front


@kernel(allocates=True)
def _grow(copies: Array, count: int, fewest: float) -> tuple[Array, Array, Array]:
    """The first of two copies has coordinates and then weights. A cell is a range of columns in either."""
    size = copies.shape[1] - 1
    total = copies.shape[2]
    places = np.zeros((count, 3), np.int64)
    masses = np.empty(count)
    urgency = np.zeros(count)
    means = np.empty((count, size))
    axes = np.empty((count, size))
    covariances = np.empty((count, size, size))
    work = np.empty(max(total, size)), np.empty(total, np.uint32)
    places[0, 2] = total
    used = 1
    changed = (0, 0)
    while True:
        for cell in changed:
            rows = copies[places[cell, 0]]
            low = places[cell, 1]
            high = places[cell, 2]
            masses[cell], number = _moments(rows, rows[size], low, high, means[cell], covariances[cell])
            variance = _principal_axis(covariances[cell], axes[cell], work[0])
            urgency[cell] = variance * masses[cell] if number >= fewest else 0.0
        cell = int(np.argmax(urgency))
        if used == count or urgency[cell] == 0:
            break
        copy = places[cell, 0]
        low = places[cell, 1]
        high = places[cell, 2]
        cut = _partition(copies[copy], copies[1 - copy], low, high, means[cell], axes[cell], work)
        if cut in (low, high):
            break
        places[cell, 0] = places[used, 0] = 1 - copy
        places[cell, 2] = cut
        places[used, 1] = cut
        places[used, 2] = high
        changed = (cell, used)
        used = used + 1
    return masses[:used], means[:used], covariances[:used]


def split_cells(points: Array, weights: Array, count: int, fewest: float = 1.01) -> tuple[Array, Array, Array]:
    """Masses, means and covariances of up to `count` cells of d×n points.

    The next cell to split has the largest variance times mass, among those with an effective number of points of at
    least `fewest`.
    """
    if weights.min() <= (least := 1e-100 * weights.max()):
        points = points[:, weights > least]
        weights = weights[weights > least]
    copies = np.empty((2, len(points) + 1, len(weights)))
    copies[0, :-1] = points
    copies[0, -1] = weights
    return _grow(copies, count, float(fewest))

"""Splits a weighted cloud into cells, each time at the mean along a cell's principal axis."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import REORDERED, kernel


@kernel(REORDERED)
def _moments(points: Array, weights: Array, low: int, high: int, mean: Array, covariance: Array) -> tuple[float, float]:
    """Fills in the moments of a range of points, and returns their mass and effective number."""
    w, mass, square = weights[low:high], 0.0, 0.0
    for n in range(len(w)):
        mass += w[n]
        square += w[n] * w[n]
    for i in range(len(mean)):
        x, total = points[i, low:high], 0.0
        for n in range(len(w)):
            total += w[n] * x[n]
        mean[i] = total / mass
        for j in range(i + 1):
            y, total, a, b = points[j, low:high], 0.0, mean[i], mean[j]
            for n in range(len(w)):
                total += w[n] * (x[n] - a) * (y[n] - b)
            covariance[i, j] = covariance[j, i] = total / mass
    return mass, mass * mass / square


@kernel()
def _principal_axis(covariance: Array, axis: Array, spare: Array) -> float:
    """By power iteration. Returns the variance along it."""
    size, widest, length = len(axis), 0, 0.0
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


@kernel()
def _gather(values: Array, order: Array, spare: Array) -> None:
    for n in range(len(order)):
        spare[n] = values[order[n]]
    for n in range(len(order)):
        values[n] = spare[n]


@kernel()
def _partition(rows: Array, low: int, high: int, mean: Array, axis: Array, side: Array, order: Array) -> int:
    """Moves the columns on one side of the cut to the front of the range, and returns where they end."""
    count = high - low
    for n in range(count):
        side[n] = 0.0
    for i in range(len(axis)):
        x, centre, slope = rows[i, low:high], mean[i], axis[i]
        for n in range(count):
            side[n] += slope * (x[n] - centre)
    front, back = 0, count - 1
    for n in range(count):  # Writing to both ends avoids a branch that could not be predicted.
        order[np.uint64(front)] = order[np.uint64(back)] = n
        below = int(side[n] < 0)
        front, back = front + below, back - 1 + below
    for row in range(len(rows)):
        _gather(rows[row, low:high], order[:count], side)
    return low + front


@kernel(allocates=True)
def _grow(rows: Array, count: int, fewest: float) -> Array:
    """Sorts the columns into up to `count` ranges. The rows are coordinates, then weights, then labels."""
    size, total = len(rows) - 2, rows.shape[1]
    ranges, urgency = np.zeros((count, 2), np.int64), np.zeros(count)
    means, axes, covariance = np.empty((count, size)), np.empty((count, size)), np.empty((size, size))
    side, order = np.empty(max(total, size)), np.empty(total, np.uint32)
    ranges[0, 1], used, changed = total, 1, (0, 0)
    while used < count and size:
        for cell in changed:
            mass, number = _moments(rows, rows[size], ranges[cell, 0], ranges[cell, 1], means[cell], covariance)
            variance = _principal_axis(covariance, axes[cell], side)
            urgency[cell] = variance * mass if number >= fewest else 0.0
        cell = int(np.argmax(urgency))
        if urgency[cell] == 0:
            break
        low, high = ranges[cell, 0], ranges[cell, 1]
        cut = _partition(rows, low, high, means[cell], axes[cell], side, order)
        if cut in (low, high):
            break
        ranges[cell, 1], ranges[used, 0], ranges[used, 1] = cut, cut, high
        changed, used = (cell, used), used + 1
    return ranges[:used]


@kernel(allocates=True)
def _summarise(points: Array, rows: Array, ranges: Array) -> tuple[Array, Array, Array]:
    size, count = len(points), len(ranges)
    ordered, labels = np.empty((size, rows.shape[1])), rows[-1]
    for i in range(size):
        for n in range(len(labels)):
            ordered[i, n] = points[i, np.uint64(labels[n])]
    masses = np.empty(count)
    means, covariances = np.empty((count, size)), np.empty((count, size, size))
    for cell in range(count):
        masses[cell], _ = _moments(ordered, rows[-2], ranges[cell, 0], ranges[cell, 1], means[cell], covariances[cell])
    return masses, means, covariances


def split_cells(
    points: Array, weights: Array, count: int, directions: Array, fewest: float = 1.01
) -> tuple[Array, Array, Array]:
    """Masses, means and covariances of up to `count` cells of d×n points.

    Distances are those of `directions @ points`. The next cell to split has the largest variance times
    mass among those with an effective number of points of at least `fewest`.
    """
    rows = np.empty((len(directions) + 2, len(weights)))
    np.matmul(directions, points, out=rows[:-2])
    rows[-2], rows[-1] = weights, np.arange(len(weights))
    light = weights <= 1e-100 * weights.max()
    if light.any():
        rows = np.ascontiguousarray(rows[:, ~light])
    return _summarise(np.ascontiguousarray(points), rows, _grow(rows, count, float(fewest)))

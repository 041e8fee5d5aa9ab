"""A k-d tree that pairs points with their neighbours, and regressions within its cells."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import REORDERED, kernel

_SAMPLED = 64
"""Points of a cell from which its widest axis and its middle are judged."""
_ALIKE = 1e-12
"""The variance under which standardised points are copies of one."""


@kernel(allocates=True)
def divide(known: Array, asked: Array, orders: tuple[Array, Array], roots: Array, sizes: tuple[int, int, int]) -> Array:
    """Cuts cells at the mean of their `known` points along the widest axis, and returns the leaves.

    A cell is a row of six ends: of its runs in the two `orders`, which this sorts, and of the known run of the smallest
    cell around it that has `enough`. It is cut while it has twice the `fewest`. One that has more than `crowded` times
    its share of the asked points must have twice `enough`.
    """
    fewest, enough, crowded = sizes
    cells = np.empty((known.shape[1], 6), np.int64)
    count = len(roots)
    index = 0
    for root in range(count):
        _copy(roots[root], cells[root])
    spare = np.empty(max(known.shape[1], asked.shape[1]), np.int64)
    means = np.empty(len(known))
    variances = np.empty(len(known))
    while index < count:
        cell = cells[index]
        size = cell[1] - cell[0]
        wanted = cell[3] - cell[2]
        if size >= enough:
            cell[4], cell[5] = cell[0], cell[1]
        least = fewest if wanted * known.shape[1] <= crowded * size * asked.shape[1] else enough
        if not (len(known) and wanted and size >= 2 * least):
            index += 1
            continue
        for axis in range(len(known)):
            means[axis], variances[axis] = _moments(known[axis], orders[0][cell[0] : cell[1]])
        axis = int(variances.argmax())
        if not variances[axis] > _ALIKE:
            index += 1
            continue
        middle = means[axis]
        _copy(cell, cells[count])
        cell[1] = cells[count, 0] = cell[0] + _partition(known[axis], middle, orders[0][cell[0] : cell[1]], spare)
        cell[3] = cells[count, 2] = cell[2] + _partition(asked[axis], middle, orders[1][cell[2] : cell[3]], spare)
        count += 1
    return cells[:count]


@kernel(inline=True)
def _copy(source: Array, target: Array) -> None:
    """Assigning the whole row would take seconds to compile, for the message about shapes that differ."""
    for place in range(len(source)):
        target[place] = source[place]


@kernel(inline=True)
def _moments(values: Array, members: Array) -> tuple[float, float]:
    """The mean and variance of a sample of them."""
    count = 0
    total = 0.0
    squares = 0.0
    origin = values[members[0]]
    for n in range(0, len(members), len(members) // _SAMPLED + 1):
        offset = values[np.uint64(members[n])] - origin
        count = count + 1
        total = total + offset
        squares = squares + offset * offset
    return origin + total / count, squares / count - (total / count) ** 2


@kernel(inline=True)
def _partition(values: Array, middle: float, members: Array, spare: Array) -> int:
    """Moves those above the middle to the end, with no branch, and returns how many are not."""
    below = 0
    above = 0
    for n in range(len(members)):
        member = members[np.uint64(n)]
        members[np.uint64(below)] = spare[np.uint64(above)] = member
        is_above = values[np.uint64(member)] > middle
        below = below + 1 - is_above
        above = above + is_above
    for n in range(above):
        members[np.uint64(below + n)] = spare[np.uint64(n)]
    return below


@kernel(REORDERED, allocates=True)
def cross_products(values: Array, points: Array, runs: Array) -> Array:
    """For each run of columns, the sums of the values times the points' offsets from their mean: G×k×r."""
    found = np.empty((len(runs), len(values), len(points)))
    for group in range(len(runs)):
        first, end = runs[group]
        for axis in range(len(points)):
            own = points[axis, first:end]
            mean = own.sum() / len(own)
            for row in range(len(values)):
                total = 0.0
                others = values[row, first:end]
                for n in range(len(own)):
                    total += (others[n] - others[0]) * (own[n] - mean)
                found[group, row, axis] = total
    return found


@kernel(REORDERED, allocates=True)
def applied(matrices: Array, chosen: Array, columns: Array) -> Array:
    """Each column times the matrix that is chosen for it."""
    found = np.zeros((matrices.shape[1], len(chosen)))
    for row in range(matrices.shape[1]):
        for axis in range(len(columns)):
            for n in range(len(chosen)):
                found[row, n] += matrices[np.uint64(chosen[n]), row, axis] * columns[axis, n]
    return found

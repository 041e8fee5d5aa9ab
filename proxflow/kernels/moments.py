"""The moments of weighted points, summed a block at a time.

Two groups merge by the pairwise update of Chan, Golub and LeVeque (1983). With masses a and b, and means δ apart,

    scatter = scatter₁ + scatter₂ + δδᵀ·ab/(a + b)
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import LANES, REORDERED, aligned_rows, kernel


class Weights(NamedTuple):
    """The weights of a block, with their sum and a lane from which to measure offsets."""

    each: Array
    mass: float
    origin: int


@kernel(REORDERED)
def survey(each: Array) -> tuple[float, int]:
    """The mass of a block, and a lane with a fair share of it."""
    mass = 0.0
    lane = 0
    for k in range(LANES):
        mass += each[k]
    while each[lane] < mass / (2 * LANES):
        lane += 1
    return mass, lane


@kernel(REORDERED)
def add_moments(r: Array, weights: Weights, offsets: Array, total: Array) -> None:
    """Merges a block into `total`, which holds a mass, a mean, the lower half of a scatter matrix, and spare room."""
    each, mass, lane = weights
    size = len(offsets) - 1
    if mass < 1e-200:
        return
    share = mass / (total[0] + mass)
    gaps = total[1 + size + size * size :]
    shifts = offsets[size]
    for i in range(size):
        # Offsets from a path that counts keep the digits of a narrow cloud far from the origin.
        origin = r[i, lane]
        shift = 0.0
        square = 0.0
        for k in range(LANES):
            offsets[i, k] = offset = r[i, k] - origin
            shift = shift + each[k] * offset
            square = square + each[k] * offset * offset
        shifts[i] = shift / mass
        gaps[i] = shifts[i] + (origin - total[1 + i])
        total[1 + i] += share * gaps[i]
        for j in range(i + 1):
            scatter = square if j == i else 0.0
            for k in range(LANES if j < i else 0):
                scatter += each[k] * offsets[i, k] * offsets[j, k]
            total[1 + size + i * size + j] += scatter - shift * shifts[j] + (share * total[0]) * gaps[i] * gaps[j]
    total[0] += mass


@kernel(allocates=True, apart=True)
def add_cloud(points: Array, weights: Array, total: Array) -> None:
    size = len(points)
    block = aligned_rows(size + 1, total)
    offsets = aligned_rows(size + 1, total)
    for start in range(0, len(weights), LANES):
        count = min(LANES, len(weights) - start)
        for row in range(size + 1):
            source = points[row, start:] if row < size else weights[start:]
            target = block[row]
            for k in range(count):
                target[k] = source[k]
            for k in range(count, LANES):
                target[k] = source[0] if row < size else 0.0
        add_moments(block, Weights(block[size], *survey(block[size])), offsets, total)


@kernel(allocates=True)
def merge(totals: Array, size: int) -> tuple[Array, Array]:
    """From the totals of some tasks at some instants, the mean and the covariance at each instant."""
    means = np.zeros((totals.shape[1], size))
    covariances = np.zeros((totals.shape[1], size, size))
    for instant in range(len(means)):
        mass = 0.0
        mean = means[instant]
        scatter = covariances[instant]
        for task in range(len(totals)):
            total = totals[task, instant]
            share = total[0] / (mass + total[0]) if total[0] else 0.0
            for i in range(size - 1, -1, -1):
                gap = total[1 + i] - mean[i]
                for j in range(i + 1):
                    scatter[i, j] += total[1 + size + i * size + j] + share * mass * gap * (total[1 + j] - mean[j])
                mean[i] += share * gap
            mass += total[0]
        for i in range(size):
            for j in range(i + 1):
                scatter[i, j] = scatter[j, i] = scatter[i, j] / mass
    return means, covariances


def new_totals(tasks: int, instants: int, size: int) -> Array:
    return np.zeros((tasks, instants, 1 + 2 * size + size**2))

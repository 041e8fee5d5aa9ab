"""Weighing, and systematic resampling."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.elementary import erfc, exp
from proxflow.kernels.jit import REORDERED, kernel


@kernel(REORDERED)
def weigh(logs: Array, top: float, weights: Array, found: Array) -> float:
    """Fills `found` with the weights times the likelihoods, scaled to sum to 1. Returns the log of their sum before."""
    total = 0.0
    for n in range(len(logs)):
        found[n] = exp(logs[n] - top) * weights[n]
        total += found[n]
    for n in range(len(logs)):
        found[n] *= 1 / total
    return float(top + np.log(total))


@kernel(REORDERED)
def look_normal(
    means: Array, weights: Array, value: float, std: float, scored: int, logs: Array
) -> tuple[float, float, float]:
    """Fills in the log likelihoods of a value with a normal error about each mean.

    Returns the weighted mean and variance of those, and the chance of a lower value by the first `scored` of them.
    """
    peak, scale, origin, shift, squares = -np.log(std * np.sqrt(2 * np.pi)), np.sqrt(0.5) / std, means[0], 0.0, 0.0
    for n in range(len(means)):
        logs[n] = peak - ((value - means[n]) * scale) ** 2
        shift += weights[n] * (means[n] - origin)
    for n in range(len(means)):
        squares += weights[n] * (means[n] - (origin + shift)) ** 2
    below, mass = 0.0, 0.0
    for n in range(min(scored, len(means))):
        below += weights[n] * erfc((means[n] - value) * scale)
        mass += weights[n]
    return origin + shift, squares, below / mass / 2


@kernel(allocates=True)
def systematic(weights: Array, offset: float, places: Array) -> Array:
    """The parent of each path. Parents and children are both taken in the order of `places`."""
    count, total = len(places), 0.0
    totals = np.empty(count)
    for n in range(count):
        totals[n] = total = total + weights[np.uint64(places[n])]
    scale = count / total
    # A parent's children begin where those of the parents before it end, so counting those ends needs no branch.
    ends, chosen, parent = np.zeros(count + 1, np.int64), np.empty(count, np.int64), 0
    for n in range(count):
        end = np.ceil(totals[n] * scale - offset)
        ends[np.uint64(min(end, count) if totals[n] < total else count)] += 1
    for child in range(count):
        parent += ends[child]
        chosen[np.uint64(places[child])] = places[np.uint64(parent)]
    return chosen

"""A reading with Gaussian errors, set against weighted draws of what it measures."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.elementary import erfc
from proxflow.kernels.jit import REORDERED, kernel
from proxflow.kernels.resampling import squared_sum

SCORED = 2048
"""So many draws place a value to about 0.03 standard deviations, if it is within two. Beyond, all are used."""
BULK_CHANCE = 0.02275
"""The chance of a tail beyond two standard deviations."""
FEWEST_BEYOND = 20
"""Effective draws beyond a value, under which they do not show how far out it is."""
LEAST_CHANCE = 1e-300
"""A tail's chance under this is too near underflow to give a score."""


class NormalErrors(NamedTuple):
    """The Gaussian errors of m values, none of which is exact."""

    whitener: Array
    """Lower triangular. It turns the errors into independent ones of variance 1."""
    stds: Array


@kernel(REORDERED, allocates=True, apart=True)
def log_likelihoods(measured: Array, values: Array, errors: NormalErrors, logs: Array) -> None:
    """Fills in log N(values; measured[:, n], covariance) for each draw n."""
    peak = 0.0
    for i in range(len(values)):
        peak += np.log(errors.whitener[i, i] / np.sqrt(2 * np.pi))
    for n in range(len(logs)):
        logs[n] = peak
    white = np.zeros(len(logs))
    for i in range(len(values)):
        for j in range(i + 1):
            factor = errors.whitener[i, j]
            value = values[j]
            means = measured[j]
            for n in range(len(logs) if factor else 0):
                white[n] += factor * (value - means[n])
        for n in range(len(logs)):
            logs[n] -= white[n] * white[n] / 2
            white[n] = 0


@kernel(REORDERED)
def _tail(means: Array, weights: Array, value: float, scale: float) -> tuple[float, float]:
    """The chance of less, or with a negative scale of more; and the effective number of draws behind it."""
    total = squares = mass = 0.0
    for n in range(len(means)):
        part = weights[n] * erfc((means[n] - value) * scale)
        total += part
        squares += part * part
        mass += weights[n]
    return total / mass / 2, total * total / squares if squares else 0.0


@kernel(apart=True)
def tail_chances(measured: Array, weights: Array, values: Array, errors: NormalErrors, chances: Array) -> bool:
    """Fills in the predicted chance of less than each value, or minus that of more where that keeps more digits.

    It is NaN where too few draws lie so far out. Returns whether none is.
    """
    are_known = True
    for i in range(len(values)):
        scale = np.sqrt(0.5) / errors.stds[i]
        chances[i] = _tail(measured[i, :SCORED], weights, values[i], scale)[0]
        if BULK_CHANCE < chances[i] < 1 - BULK_CHANCE:
            continue
        side = 1.0 if chances[i] < 0.5 else -1.0
        chance, draws = _tail(measured[i], weights, values[i], side * scale)
        is_covered = draws >= FEWEST_BEYOND or chance >= min(FEWEST_BEYOND * squared_sum(weights), 0.1)
        chances[i] = side * chance if is_covered and chance > LEAST_CHANCE else np.nan
        are_known &= chances[i] == chances[i]
    return are_known

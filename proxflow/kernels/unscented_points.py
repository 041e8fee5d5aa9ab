"""The sigma points of the compiled unscented filter. Each has one lane of a block."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import LANES, REORDERED, kernel
from proxflow.kernels.sigma_points import REACH
from proxflow.kernels.tape import Numbers, run

PROBES = 64
"""Further points off the axes, which show how far a function is from linear. They measure it to about a quarter."""
DRIFT, NOISE, SENSORS = range(3)


class Tapes(NamedTuple):
    """The tapes of the drift's step, the amplitudes and each sensor. They read the states, the step and the times."""

    code: Array
    bounds: Array
    results: Array
    """The first register of each one's."""
    registers: int
    numbers: Numbers
    noises: int
    is_additive: bool


class Workspace(NamedTuple):
    """Arrays that the kernel writes over at each step."""

    scores: Array
    """The standard scores of the points, by lane."""
    residuals: Array
    """What a function's linear part leaves over, at each probe."""
    image: Array
    noise: Array
    joint: Array
    halves: Array
    whole: Array
    """These two are the sigma points after two steps, and after one that is twice as long."""


@kernel()
def place_points(mean: Array, root: Array, scores: Array, r: Array) -> None:
    for i in range(len(mean)):
        points = r[i]
        fill(points, mean[i])
        for j in range(len(mean)):
            entry = root[i, j]
            if entry != 0:
                own = scores[j]
                for k in range(LANES):
                    points[k] += entry * own[k]


@kernel()
def summarise(values: Array, scores: Array, image: Array, residuals: Array) -> float:
    """As `image_of`, for one function. It returns the mean, and fills `image` with the slopes and then the noise."""
    size = len(scores)
    centre = values[0]
    shift = 0.0
    for j in range(size):
        above = values[1 + j] - centre
        below = values[1 + size + j] - centre
        curvature = (above + below) / (2 * REACH**2)
        image[j] = (above - below) / (2 * REACH)
        image[size + j] = curvature * np.sqrt(REACH**2 - 1)
        shift += curvature
    probed = values[2 * size + 1 :]
    for k in range(PROBES):
        residuals[k] = probed[k] - centre - shift
    for j in range(size):
        probes = scores[j, 2 * size + 1 :]
        slope = image[j]
        for k in range(PROBES):
            residuals[k] -= slope * probes[k]
    return centre + shift


@kernel(REORDERED)
def whiten(columns: Array, i: int, lower: Array, pivot: float) -> float:
    """One row of a forward substitution, in place. Returns its sum of squares."""
    own = columns[i]
    for j in range(i):
        earlier = columns[j]
        entry = lower[j]
        for k in range(len(own)):
            own[k] -= entry * earlier[k]
    scale = 1 / pivot
    total = 0.0
    for k in range(len(own)):
        own[k] *= scale
        total += own[k] * own[k]
    return total


@kernel(inline=True)
def run_tape(tapes: Tapes, tape: int, r: Array) -> None:
    run(tapes.code[tapes.bounds[tape] : tapes.bounds[tape + 1]], r, tapes.numbers)


@kernel(inline=True)
def fill(row: Array, value: float) -> None:
    for k in range(LANES):
        row[k] = value


@kernel(inline=True)
def copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]

"""Steps of a whole ensemble whose mean field is a few averages, which are taken again before each step."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import machine as m
from proxflow.kernels import stepping
from proxflow.kernels.jit import LANES, REORDERED, kernel
from proxflow.kernels.machine import Machine, Noise, Stretch
from proxflow.kernels.tape import Routine, evaluate_at

_FIRST_FIELD = 3
"""Among the inputs of the scalars, after the step's size, start and middle."""


class Averages(NamedTuple):
    terms: Routine
    rows: int
    centred: bool
    """Whether the values begin with the mean, about which the terms are then taken."""


@kernel(REORDERED)
def _mean(values: Array, weights: Array, origin: float) -> float:
    total = 0.0
    for n in range(len(weights)):
        total += weights[n] * (values[n] - origin)
    return origin + total


@kernel(allocates=True)
def measure(averages: Averages, points: Array, weights: Array) -> Array:
    first = len(points) if averages.centred else 0
    values, offsets = np.empty(first + averages.rows), np.empty_like(points) if first else points
    for row in range(first):
        values[row] = mean = _mean(points[row], weights, points[row, 0])
        for n in range(len(weights)):
            offsets[row, n] = points[row, n] - mean
    terms = np.empty((averages.rows, len(weights)))
    evaluate_at(averages.terms, np.int64(0), offsets, terms)
    for row in range(len(terms)):
        values[first + row] = _mean(terms[row], weights, 0.0)
    return values


@kernel(allocates=True)
def advance(
    machine: Machine,
    source: Noise,
    steps: Stretch,
    state: Array,
    weights: Array,
    field: tuple[Averages, Routine],
    moments: Array,
    logs: Array,
) -> None:
    """Here `steps.values` are the inputs of the routine that gives the scalars, and they receive the field."""
    (averages, scalars), (first, times, sizes, inputs, records, traced, trace, most_rounds) = field, steps
    values, task = np.empty((len(machine.slots), 1)), np.zeros((1, 2), np.int64)
    task[0, 1] = len(weights) // LANES
    for step in range(len(times)):
        found, one = measure(averages, state[: trace.shape[1]], weights), slice(step, step + 1)
        for row in range(len(found)):
            inputs[_FIRST_FIELD + row, step] = found[row]
        evaluate_at(scalars, step, inputs[:, one].copy(), values)
        stretch = Stretch(first + step, times[one], sizes[one], values, records[one], traced[one], trace, most_rounds)
        stepping.advance(machine, source, stretch, state, weights, task, moments, logs)
        if logs[0, m.ENDING]:
            logs[0, m.STEP] += step
            return

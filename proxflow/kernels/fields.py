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
    """The field's values are the means of the states, and then those of the `terms`."""

    terms: Routine
    scalars: Routine
    """Gives those of the terms, from the time, the middle of the step and the field's values."""
    rows: int
    passes: int
    """More than one where a term reads the average of another. Each pass settles one more level."""


@kernel(REORDERED)
def _mean(values: Array, weights: Array, origin: float) -> float:
    total = 0.0
    for n in range(len(weights)):
        total += weights[n] * (values[n] - origin) if weights[n] else 0.0
    return origin + total


@kernel(allocates=True)
def measure(averages: Averages, time: float, middle: float, points: Array, weights: Array) -> Array:
    code, size, (constants, tables), slots, _ = averages.terms
    scalars = averages.scalars
    known = np.zeros((2 + len(points) + averages.rows, 1))
    first = 2 + len(points)
    known[0, 0] = time
    known[1, 0] = middle
    for row in range(len(points)):
        known[2 + row, 0] = _mean(points[row], weights, points[row, 0])
    # Several ensembles may be measured at once, so each has numbers of its own.
    terms = Routine(code, size, (constants.copy(), tables), slots, np.empty((len(slots), 1)))
    values = np.empty((averages.rows, len(weights)))
    for _ in range(averages.passes):
        evaluate_at(scalars, 0, known, terms.values)
        evaluate_at(terms, 0, points, values)
        for row in range(len(values)):
            known[first + row, 0] = _mean(values[row], weights, 0.0)
    return known[2:, 0].copy()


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
    averages, scalars = field
    first, times, sizes, inputs, records, traced, trace, most_rounds = steps
    values = np.empty((len(machine.slots), 1))
    task = np.zeros((1, 2), np.int64)
    task[0, 1] = len(weights) // LANES
    for step in range(len(times)):
        found = measure(averages, inputs[1, step], inputs[2, step], state[: trace.shape[1]], weights)
        one = slice(step, step + 1)
        for row in range(len(found)):
            inputs[_FIRST_FIELD + row, step] = found[row]
        evaluate_at(scalars, step, inputs[:, one].copy(), values)
        stretch = Stretch(first + step, times[one], sizes[one], values, records[one], traced[one], trace, most_rounds)
        stepping.advance(machine, source, stretch, state, weights, task, moments, logs)
        if logs[0, m.ENDING]:
            logs[0, m.STEP] += step
            return

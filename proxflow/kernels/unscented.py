"""The unscented filter of `gaussians/sigma_points.py` over a whole series."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.givens import (
    INSTANT,
    KEEP,
    NOW,
    READ,
    WHOLE,
    Beliefs,
    Innovations,
    Readings,
    condition,
    copy_slot,
    factor_reading,
    join,
    keep,
    predict_values,
    triangularise,
)
from proxflow.kernels.jit import LANES, aligned_rows, kernel
from proxflow.kernels.unscented_flow import predict
from proxflow.kernels.unscented_points import (
    PROBES,
    SENSORS,
    Tapes,
    Workspace,
    copy,
    fill,
    place_points,
    run_tape,
    summarise,
    whiten,
)

FADING = 0.9
"""The share of earlier nonlinearities that is kept at each step, since readings make a filter forget."""
FIRST_KEPT = 3
"""The slot of the first mark."""
NONLINEARITY, SQUARES, LARGEST, STEPS, STOP, TIME = range(6)
"""The running totals: the faded nonlinearity, its sum of squares and its largest; the count of steps; and the times
of the last stop and of the present law."""


class Schedule(NamedTuple):
    """The times of the predictions, and what the sensors know beside the states."""

    times: Array
    """At the end of each move."""
    longest: Array
    """The longest step for each, from the time before and from the stop before."""
    breaks: Array
    known: Array
    """For each row: the time, the middle of the step and the columns."""
    periods: Array


@kernel(allocates=True)
def forward_pass(
    kinds: Array,
    places: Array,
    beliefs: Beliefs,
    all_totals: Array,
    tapes: Tapes,
    schedule: Schedule,
    readings: Readings,
    innovations: Innovations,
    work: Workspace,
) -> bool:
    """Takes steps, each with its place among the moves, the rows or the slots. False if it cannot finish one."""
    r = aligned_rows(2 * tapes.registers, all_totals)
    totals = all_totals[NOW]
    for step in range(len(kinds)):
        place = places[step]
        if kinds[step] == KEEP:
            keep(beliefs, place)
            copy(totals, all_totals[place])
        elif kinds[step] == READ:
            _read(beliefs, totals, tapes, schedule, readings, place, innovations, work, r)
        elif not _move(beliefs, totals, tapes, schedule, place, kinds[step] == INSTANT, work, r):
            return False
    return True


@kernel()
def _move(
    beliefs: Beliefs,
    totals: Array,
    tapes: Tapes,
    schedule: Schedule,
    index: int,
    is_instant: bool,
    work: Workspace,
    r: Array,
) -> bool:
    """Predicts to the next time. It forks and joins the history's branch by itself."""
    end = schedule.times[index]
    has_branched = totals[TIME] > totals[STOP]
    smooths = beliefs.pasts.shape[1] > 0
    if is_instant and not has_branched:
        copy_slot(beliefs, NOW, WHOLE, True)
    rejoins = has_branched and not is_instant
    nonlinearity = 0.0
    for slot in range(WHOLE if rejoins and not smooths else NOW, (WHOLE if rejoins else NOW) + 1):
        start = totals[TIME if slot == NOW else STOP]
        steps, nonlinearity = predict(
            beliefs, slot, tapes, schedule.breaks, start, end, schedule.longest[slot, index], work, r
        )
        if steps < 0:
            return False
        totals[STEPS] += steps
        totals[LARGEST] = max(totals[LARGEST], nonlinearity)
    if rejoins:
        join(beliefs)
    totals[TIME] = end
    if not is_instant:
        totals[STOP] = end
        _note_nonlinearity(totals, nonlinearity)
    return True


@kernel(inline=True)
def _note_nonlinearity(totals: Array, nonlinearity: float) -> None:
    totals[NONLINEARITY] = np.sqrt((FADING * totals[NONLINEARITY]) ** 2 + nonlinearity**2)
    totals[LARGEST] = max(totals[LARGEST], nonlinearity)
    totals[SQUARES] += nonlinearity * nonlinearity


@kernel()
def _read(
    beliefs: Beliefs,
    totals: Array,
    tapes: Tapes,
    schedule: Schedule,
    readings: Readings,
    row: int,
    innovations: Innovations,
    work: Workspace,
    r: Array,
) -> None:
    sensor = readings.sensors[row]
    error = readings.errors[readings.forms[row]]
    size = beliefs.means.shape[1]
    values = readings.values[row, : readings.widths[sensor]]
    place_points(beliefs.means[NOW], beliefs.roots[NOW], work.scores, r)
    for j in range(schedule.known.shape[1]):
        fill(r[size + 1 + j], schedule.known[row, j])
    run_tape(tapes, SENSORS + sensor, r)
    for i in range(len(values)):
        measured = r[tapes.results[SENSORS + sensor] + i]
        period = schedule.periods[sensor, i]
        for k in range(1, LANES if period else 0):
            measured[k] -= period * np.rint((measured[k] - measured[0]) / period)
        mean = summarise(measured, work.scores, work.image[i], work.residuals[i])
        turns = np.rint((values[i] - mean) / period) if period and not np.isnan(values[i]) else 0.0
        innovations.means[row, i] = mean + period * turns
    if predict_values(innovations, row, work.image, 2 * size, values, error, readings.gates[sensor]):
        _note_nonlinearity(totals, _reading_nonlinearity(values, error, work.residuals, work.joint))
        factor_reading(beliefs, work.joint, work.image, 2 * size, values, error)
        condition(beliefs, innovations, row, work.joint, values, 2 * size + len(values))


@kernel(inline=True)
def _reading_nonlinearity(values: Array, error: Array, residuals: Array, root: Array) -> float:
    """The root mean square of the residuals of the given values, in the standard deviations of their errors."""
    given = 0
    total = 0.0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            copy(error[i, : len(values)], root[given])
            copy(residuals[i], residuals[given])
            given += 1
    triangularise(root, given, given, len(values))
    for i in range(given):
        total += whiten(residuals, i, root[i], root[i, i])
    return np.sqrt(total / PROBES)

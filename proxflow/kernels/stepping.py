"""Takes a block of paths through many steps while it stays in cache."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import machine as m
from proxflow.kernels import noise, substeps
from proxflow.kernels.clocks import Lanes, make_lanes
from proxflow.kernels.jit import LANES, aligned_rows, kernel
from proxflow.kernels.machine import Machine, Noise, Stretch, copy_row
from proxflow.kernels.moments import Weights, add_moments, survey
from proxflow.kernels.vectors import all_within

_Tally = tuple[Weights, Array, Array]
"""The weights of a block, room for its offsets, and the moments at each record."""


@kernel(inline=True)
def _is_sound(r: Array, rows: int) -> bool:
    """Whether every lane is finite, and none is flagged."""
    return m.is_finite(r, rows) and all_within(r[rows], m.LEAST_NUMBER)


@kernel()
def _first_unsound(r: Array, rows: int) -> int:
    for k in range(LANES):
        for row in range(rows):
            if not abs(r[row, k]) < m.LARGEST_STATE:
                return k
    return 0


@kernel(inline=True)
def _keep(states: Array, steps: Stretch, step: int, start: int, tally: _Tally) -> None:
    weights, offsets, moments = tally
    if steps.records[step] >= 0:
        add_moments(states, weights, offsets, moments[steps.records[step]])
    for row in range(steps.trace.shape[1] if start < steps.trace.shape[2] and steps.traced[step] >= 0 else 0):
        copy_row(states[row], steps.trace[steps.traced[step], row, start:])


@kernel(inline=True)
def _stays_quiet(machine: Machine, source: Noise, step: int, block: int, work: m.Work, size: int) -> bool:
    """Takes the quiet step, and takes it back if some lane may have touched a level."""
    r, before, _, numbers = work
    m.take_step(machine, machine.quiet, r, numbers)
    for channel in range(machine.noises - len(machine.noise_directions), machine.noises):
        if noise.may_exceed(source.key, step, machine.streams[channel], block, r[machine.rows + 1 + channel]):
            for row in range(size):
                copy_row(before[row], r[row])
            return False
    return True


@kernel()
def _walk(
    machine: Machine,
    source: Noise,
    steps: Stretch,
    block: int,
    work: m.Work,
    tally: _Tally,
    lanes: Lanes,
    log: Array,
    checked: bool,
) -> bool:
    """The lanes step together. Where a `checked` step is no good for one, they go on by substeps or fail."""
    r, before, scratch, numbers = work
    step = 0
    rows = machine.rows
    start = block * LANES
    normals = machine.noises - len(machine.noise_directions)
    size = steps.trace.shape[1]
    quiet = len(machine.quiet.code) > 0 and source.merged == 1
    streams = machine.streams[:normals]
    while step < len(steps.records):
        for index in range(len(machine.slots)):
            numbers[0][machine.slots[index]] = steps.values[index, step]
        m.fill_noise(r, rows + 1, streams, source, steps.first + step, block, scratch)
        for row in range(rows if checked else size if quiet else 0):
            copy_row(r[row], before[row])
        if not (quiet and _stays_quiet(machine, source, steps.first + step, block, work, size)):
            if normals < machine.noises:
                m.fill_exponentials(r, rows + 1, machine, source, steps.first + step, block, scratch)
            m.take_step(machine, machine.shared, r, numbers)
        if not checked or _is_sound(r, rows):
            _keep(r, steps, step, start, tally)
            step += 1
            continue
        if not machine.has_substeps:
            time = steps.times[step] + steps.sizes[step]
            m.log_failure(log, m.NOT_FINITE, step, start + _first_unsound(r, rows), time, before, r)
            return False
        for row in range(rows):
            copy_row(before[row], r[row])
        count = min(len(lanes.states) - 1, len(steps.records) - step)
        if not substeps.cross(machine, source, steps, step, count, block, work, lanes, log):
            return False
        for later in range(count):
            _keep(lanes.states[later], steps, step + later, start, tally)
        step += count
    return True


@kernel(allocates=True, apart=True)
def advance(
    machine: Machine,
    source: Noise,
    steps: Stretch,
    state: Array,
    weights: Array,
    tasks: Array,
    moments: Array,
    logs: Array,
) -> None:
    """Each task is a range of blocks of `state`, with moments and a log of its own. It ends at a block that fails."""
    rows = machine.rows
    size = steps.trace.shape[1]
    r = aligned_rows(machine.registers, state)
    scratch = aligned_rows(4, np.empty(0, np.float32))
    numbers = (machine.constants.copy(), machine.tables)
    work = r, aligned_rows(rows, state), scratch, numbers
    offsets = aligned_rows(size + 1, state)
    lanes = make_lanes(machine, size)
    for task in range(len(tasks)):
        for block in range(tasks[task, 0], tasks[task, 1]):
            each = weights[block * LANES :]
            tally = Weights(each, *survey(each)), offsets, moments[task]
            if not _move_block(machine, source, steps, state, block, work, tally, lanes, logs[task]):
                break
        if logs[task, m.ENDING] == m.FAULT:
            return


@kernel(inline=True)
def _move_block(
    machine: Machine,
    source: Noise,
    steps: Stretch,
    state: Array,
    block: int,
    work: m.Work,
    tally: _Tally,
    lanes: Lanes,
    log: Array,
) -> bool:
    r = work[0]
    rows = machine.rows
    # What is not finite stays so. Only a block that ends badly is run again, checking every step.
    for attempt in range(2):
        for row in range(rows):
            copy_row(state[row, block * LANES :], r[row])
        if not _walk(machine, source, steps, block, work, tally, lanes, log, machine.has_substeps or attempt > 0):
            return False
        if machine.has_substeps or _is_sound(r, rows):
            break
    for row in range(rows):
        copy_row(r[row], state[row, block * LANES :])
    return True

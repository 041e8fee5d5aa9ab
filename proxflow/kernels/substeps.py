"""Adaptive substeps: takes a block through some steps of the grid, which each lane divides as its state asks.

A lane draws its noise from the Brownian bridge over what is left of the grid's step. So the step's whole increment
is the one that it would have had undivided, and two grids still share their noise.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import clocks, gillespie, leaps, noise, tape
from proxflow.kernels import machine as m
from proxflow.kernels.clocks import Lanes
from proxflow.kernels.jit import LANES, kernel
from proxflow.kernels.machine import Machine, Noise, Stretch, copy_row
from proxflow.kernels.vectors import all_within

_BRIDGE_KEY = np.uint64(0xB5AD4ECEDA1CE2A9)


@kernel()
def _draw_bridge(
    lanes: Lanes, r: Array, machine: Machine, source: Noise, counter: int, block: int, scratch: Array
) -> None:
    """`rest` is in units of √left. The normal number for a share q of it is √q rest + √(1 − q) fresh."""
    flag = machine.rows
    clock = machine.rows + 1 + machine.noises
    words = scratch[0].view(np.uint32)
    fresh = scratch[1]
    left = lanes.left
    sizes = r[clock + 1]
    for channel in range(machine.noises - len(machine.noise_directions)):
        noise.draw(source.key ^ _BRIDGE_KEY, counter, machine.streams[channel], block, words, fresh)
        normals = r[flag + 1 + channel]
        rest = lanes.rest[channel]
        for k in range(LANES):
            share = sizes[k] / left[k]
            normals[k] = np.sqrt(share) * rest[k] + np.sqrt(1 - share) * source.scale * fresh[k]


@kernel()
def _redraw_exponentials(
    lanes: Lanes, flags: Array, count: int, source: Noise, counter: int, block: int, scratch: Array
) -> None:
    """Each serves one step of any size. A lane that finishes the grid's step then gets that of the next."""
    for channel in range(len(lanes.rest) - count, len(lanes.rest)):
        rest = lanes.rest[channel]
        fresh = scratch[1]
        noise.draw_exponentials(source.key ^ _BRIDGE_KEY, counter, channel, block, scratch[0].view(np.uint32), fresh)
        for k in range(LANES):
            rest[k] = fresh[k] if flags[k] == 0 else rest[k]


@kernel(inline=True)
def _flag_what_is_not_finite(r: Array, rows: int) -> None:
    flags = r[rows]
    for row in range(0 if m.is_finite(r, rows) else rows):
        values = r[row]
        for k in range(LANES):
            flags[k] = flags[k] if (abs(values[k]) < m.LARGEST_STATE) | (flags[k] < 0) else 1.0


@kernel()
def _take_substeps(
    machine: Machine,
    source: Noise,
    steps: Stretch,
    first: int,
    count: int,
    block: int,
    work: m.Work,
    lanes: Lanes,
    log: Array,
    passed: Array,
) -> bool:
    """In each round every lane chooses a substep, tries it, and keeps or undoes it. Returns whether all got through.

    `passed` has the starts of the grid's steps, if a lane's one step spans them all.
    """
    r, before, scratch, numbers = work
    flag = machine.rows
    clock = machine.rows + 1 + machine.noises
    bridged = machine.noises - len(machine.noise_directions)
    for step in range(count):
        number = steps.first + first + step
        m.fill_noise(lanes.normals, step * machine.noises, machine.streams[:bridged], source, number, block, scratch)
        m.fill_exponentials(lanes.normals, step * machine.noises, machine, source, number, block, scratch)
    for k in range(LANES):
        lanes.listed[k] = k
        lanes.step[k] = 0
        lanes.shrink[k] = 1.0
    clocks.enter(lanes, r, clock, steps, first, LANES)
    moving = LANES
    counter = (steps.first + first) << 32
    in_lockstep = True
    while moving:
        tape.run(machine.step_size, r, numbers)
        short = clocks.choose_sizes(lanes, r, flag, clock, machine.leaps)
        if short:
            _draw_bridge(lanes, r, machine, source, counter, block, scratch)
        for channel in range(bridged if short else 0, machine.noises):
            copy_row(lanes.rest[channel], r[flag + 1 + channel])
        for row in range(flag):
            copy_row(r[row], before[row])
        m.take_step(machine, machine.substep, r, numbers)
        _flag_what_is_not_finite(r, flag)
        counter = counter + 1
        log[m.ROUNDS] = log[m.ROUNDS] + 1
        k = clocks.failed_lane(lanes, r, flag, clock, count)
        if k >= 0 or log[m.ROUNDS] > steps.most_rounds:
            ending = clocks.cause_of_failure(r, flag, clock, k) if k >= 0 else m.OVER_BUDGET
            k = k if k >= 0 else clocks.slowest_lane(lanes)
            log[m.CAUSE] = -r[flag, k]
            m.log_failure(log, ending, first + np.int64(lanes.step[k]), block * LANES + k, r[clock, k], before, r)
            return False
        log[m.SUBSTEPS] += clocks.undo_rejected(lanes, r, before, flag, count)
        if len(passed):
            leaps.note(passed, r, flag, clock, lanes.states[1:], lanes.listed)
        if short or machine.shortens:
            _redraw_exponentials(lanes, r[flag], len(machine.noise_directions), source, counter, block, scratch)
            clocks.move_within(lanes, r, flag, clock, bridged)
        if in_lockstep := in_lockstep and not short and not machine.shortens and all_within(r[flag], m.LEAST_NUMBER):
            moving = clocks.go_on_in_lockstep(lanes, r, clock, steps, first, count)
            continue
        arrived, going = clocks.arrive(lanes, r, flag, clock, count, log)
        clocks.enter(lanes, r, clock, steps, first, going)
        moving -= arrived - going
    log[m.SUBSTEPS] -= count * LANES
    return True


@kernel(apart=True)
def cross(
    machine: Machine,
    source: Noise,
    steps: Stretch,
    first: int,
    count: int,
    block: int,
    work: m.Work,
    lanes: Lanes,
    log: Array,
) -> bool:
    """Takes `count` steps from step `first` of the stretch. Returns whether every lane got through them."""
    times = steps.times[first : first + count]
    if not machine.leaps:
        return _take_substeps(machine, source, steps, first, count, block, work, lanes, log, times[:0])
    lanes.leap[0] = times[0]
    lanes.leap[1] = times[-1] - times[0] + steps.sizes[first + count - 1]
    r, before, _, _ = work
    noted = times if _keeps_any(steps, first, count) else times[:0]
    leaps.clear(r, lanes.states[1 : len(noted) + 1])
    if not (len(machine.network.changes) and gillespie.run(machine, work, lanes, noted, log, steps.most_rounds)):
        for row in range(machine.rows):
            copy_row(before[row], r[row])
        whole = Stretch(steps.first + first, lanes.leap[:1], lanes.leap[1:], *steps[3:])
        leaps.clear(r, lanes.states[1 : len(noted) + 1])
        if not _take_substeps(machine, source, whole, 0, 1, block, work, lanes, log, noted):
            log[m.STEP] += first
            return False
    if len(noted):
        leaps.fill_in(lanes.states[: count + 1])
    return True


@kernel()
def _keeps_any(steps: Stretch, first: int, count: int) -> bool:
    """Whether the moments or the paths are wanted after any of these steps."""
    wanted = 0
    for step in range(first, first + count):
        wanted += (steps.records[step] >= 0) | (steps.traced[step] >= 0)
    return wanted > 0

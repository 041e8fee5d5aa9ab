"""Takes a block through some steps of the grid, with each lane dividing them as its own state asks.

A lane draws its noise from the Brownian bridge over what is left of the grid's step. So the step's whole increment
is the one that it would have had undivided, and two grids still share their noise.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import leaps, noise, tape
from proxflow.kernels import machine as m
from proxflow.kernels.jit import LANES, aligned_rows, kernel
from proxflow.kernels.machine import Machine, Noise, Stretch, copy_row
from proxflow.kernels.vectors import all_within, choose

WINDOW = 64
"""Steps of the grid for which the lanes may drift apart, so that one lane's trouble overlaps with another's."""
_LEAPT_ROWS = 512
"""Of states in a longer window, for lanes that leap. They all wait for the slowest at the end of each."""
_STALL, _MOST_SHRINKING = 1e-24, 1e-9
"""Shares of a step, wanted by a lane or left after its failed tries, at which it is given up."""
_BRIDGE_KEY = np.uint64(0xB5AD4ECEDA1CE2A9)


class Lanes(NamedTuple):
    """Where each lane stands within a window."""

    listed: Array
    """Room for a list of lanes."""
    step: Array
    left: Array
    """Of the time in that step."""
    shrink: Array
    rest: Array
    """What is left of the step's Brownian increments."""
    normals: Array
    """For every step of the window and every channel."""
    states: Array
    """After every step of the window, and one to spare."""
    leap: Array
    """The start and the size of the whole window."""


@kernel(allocates=True)
def make_lanes(machine: Machine, size: int) -> Lanes:
    window, like = max(WINDOW, _LEAPT_ROWS // size * machine.leaps) * machine.careful, machine.constants
    return Lanes(
        np.zeros(LANES + 1, np.uint64),
        np.zeros(LANES, np.uint64),
        np.zeros(LANES),
        np.zeros(LANES),
        aligned_rows(machine.noises, like),
        np.empty((window * machine.noises, LANES)),
        np.empty((window + 1, size, LANES)),
        np.empty(2),
    )


@kernel()
def _enter(lanes: Lanes, r: Array, clock: int, steps: Stretch, first: int, count: int) -> None:
    """Puts the first `count` of the listed lanes at the start of their steps."""
    listed, step, left, times, sizes = lanes.listed, lanes.step, lanes.left, steps.times[first:], steps.sizes[first:]
    starts, middles, wholes, channels = r[clock], r[clock + 2], r[clock + 3], len(lanes.rest)
    for place in range(count):
        k = listed[place]
        start, size = times[step[k]], sizes[step[k]]
        left[k], starts[k], middles[k], wholes[k] = size, start, start + size / 2, size
    for channel in range(channels):
        rest, normals = lanes.rest[channel], lanes.normals[channel:]
        for place in range(count):
            k = listed[place]
            rest[k] = normals[step[k] * np.uint64(channels), k]


@kernel()
def _choose_sizes(lanes: Lanes, r: Array, flag: int, clock: int, exact: bool) -> int:
    """Returns how many lanes stop short of the end of their step."""
    short, left, shrink, wanted, sizes = 0, lanes.left, lanes.shrink, r[flag], r[clock + 1]
    for k in range(LANES):
        size = (wanted[k] if wanted[k] < left[k] else left[k]) * shrink[k]
        # Two halves have less error than a long step and a sliver.
        sizes[k] = left[k] / 2 if (left[k] / 2 < size) & (size < left[k]) & (not exact) else size
        short += size < left[k]
    return short


@kernel()
def _draw_bridge(
    lanes: Lanes, r: Array, machine: Machine, source: Noise, counter: int, block: int, scratch: Array
) -> None:
    """`rest` is in units of √left. The normal number for a share q of it is √q rest + √(1 − q) fresh."""
    flag, clock = machine.rows, machine.rows + 1 + machine.noises
    words, fresh, left, sizes = scratch[0].view(np.uint32), scratch[1], lanes.left, r[clock + 1]
    for channel in range(machine.noises - len(machine.leans)):
        noise.draw(source.key ^ _BRIDGE_KEY, counter, channel, block, words, fresh)
        normals, rest = r[flag + 1 + channel], lanes.rest[channel]
        for k in range(LANES):
            share = sizes[k] / left[k]
            normals[k] = np.sqrt(share) * rest[k] + np.sqrt(1 - share) * source.scale * fresh[k]


@kernel()
def _renew_exponentials(
    lanes: Lanes, flags: Array, count: int, source: Noise, counter: int, block: int, scratch: Array
) -> None:
    """Each serves one step of any size. A lane that finishes the grid's step then gets that of the next."""
    for channel in range(len(lanes.rest) - count, len(lanes.rest)):
        rest, fresh = lanes.rest[channel], scratch[1]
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
def _failed_lane(lanes: Lanes, r: Array, flag: int, clock: int, count: int) -> int:
    """The first that has a fault or whose steps have shrunk to nothing, or −1."""
    step, shrink, flags, sizes, wholes, first = lanes.step, lanes.shrink, r[flag], r[clock + 1], r[clock + 3], LANES
    for k in range(LANES):
        failed = (sizes[k] < _STALL * wholes[k]) | ((flags[k] != 0) & (shrink[k] < _MOST_SHRINKING))
        first = min(first, k if (failed | (flags[k] < 0)) & (step[k] < np.uint64(count)) else LANES)
    return first if first < LANES else -1


@kernel()
def _take_back(lanes: Lanes, r: Array, before: Array, flag: int, count: int) -> int:
    """Undoes the step of each lane that is flagged or has finished, and flags those too. Returns how many moved."""
    step, shrink, flags, moved = lanes.step, lanes.shrink, r[flag], 0
    for k in range(LANES):
        finished, rejected = step[k] == np.uint64(count), flags[k] != 0
        shrink[k] = 1.0 if finished else (shrink[k] / 4 if rejected else min(1.0, 2 * shrink[k]))
        flags[k] = 1.0 if finished | rejected else 0.0
        moved += flags[k] == 0
    for row in range(flag if moved < LANES else 0):
        choose(r[row], flags, 0.0, r[row], before[row])
    return moved


@kernel()
def _move_within(lanes: Lanes, r: Array, flag: int, clock: int, bridged: int) -> None:
    """For the lanes that stopped short of the end of their step. It flags those too."""
    left, flags, times, sizes, middles, wholes = lanes.left, r[flag], r[clock], r[clock + 1], r[clock + 2], r[clock + 3]
    for channel in range(bridged):
        rest, normals = lanes.rest[channel], r[flag + 1 + channel]
        for k in range(LANES):
            share = sizes[k] / left[k]
            later = (rest[k] - np.sqrt(share) * normals[k]) / np.sqrt(1 - share)
            rest[k] = later if (flags[k] == 0) & (share < 1) else rest[k]
    for k in range(LANES):
        within = (flags[k] == 0) & (sizes[k] < left[k])
        left[k] = left[k] - sizes[k] if within else left[k]
        flags[k] = 1.0 if within else flags[k]
    for k in range(LANES):
        times[k] = middles[k] + (wholes[k] / 2 - left[k]) if left[k] < wholes[k] else times[k]


@kernel()
def _arrive(lanes: Lanes, r: Array, flag: int, clock: int, count: int, log: Array) -> tuple[int, int]:
    """Keeps the states of the lanes that are not flagged, and lists those with steps to go. Returns both counts."""
    listed, step, flags, left, wholes = lanes.listed, lanes.step, r[flag], lanes.left, r[clock + 3]
    arrived = going = divided = 0
    for k in range(LANES):
        arrived += flags[k] == 0
        divided += (flags[k] == 0) & (left[k] < wholes[k])
    place = np.uint64(0)
    for k in range(LANES if arrived else 0):
        listed[place] = k
        place += np.uint64(flags[k] == 0)
    for row in range(lanes.states.shape[1]):
        values, states = r[row], lanes.states
        for lane in listed[:arrived]:
            states[step[lane], row, lane] = values[lane]
    for lane in listed[:arrived]:
        step[lane] += np.uint64(1)
        listed[np.uint64(going)] = lane
        going += step[lane] < np.uint64(count)
    log[m.DIVIDED] += divided
    return arrived, going


@kernel()
def _go_on_abreast(lanes: Lanes, r: Array, clock: int, steps: Stretch, first: int, count: int) -> int:
    """`_arrive` and `_enter` by whole rows, for lanes that have all taken the same step. Returns how many go on."""
    step = np.int64(lanes.step[0]) + 1
    for row in range(lanes.states.shape[1]):
        copy_row(r[row], lanes.states[step - 1, row])
    if step == count:
        return 0
    start, size = steps.times[first + step], steps.sizes[first + step]
    for each, value in ((r[clock], start), (r[clock + 2], start + size / 2), (r[clock + 3], size), (lanes.left, size)):
        for k in range(LANES):
            each[k] = value
    for k in range(LANES):
        lanes.step[k] = step
    for channel in range(len(lanes.rest)):
        copy_row(lanes.normals[step * len(lanes.rest) + channel], lanes.rest[channel])
    return LANES


@kernel()
def _follow(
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
    """`passed` has the starts of the grid's steps, if a lane's one step spans them all."""
    r, before, scratch, numbers = work
    flag, clock = machine.rows, machine.rows + 1 + machine.noises
    bridged = machine.noises - len(machine.leans)
    for step in range(count):
        number = steps.first + first + step
        m.fill_noise(lanes.normals, step * machine.noises, bridged, source, number, block, scratch)
        m.fill_exponentials(lanes.normals, step * machine.noises, machine, source, number, block, scratch)
    for k in range(LANES):
        lanes.listed[k], lanes.step[k], lanes.shrink[k] = k, 0, 1.0
    _enter(lanes, r, clock, steps, first, LANES)
    moving, counter, abreast = LANES, (steps.first + first) << 32, True
    while moving:
        tape.run(machine.pace, r, numbers)
        short = _choose_sizes(lanes, r, flag, clock, machine.leaps)
        if short:
            _draw_bridge(lanes, r, machine, source, counter, block, scratch)
        for channel in range(bridged if short else 0, machine.noises):
            copy_row(lanes.rest[channel], r[flag + 1 + channel])
        for row in range(flag):
            copy_row(r[row], before[row])
        m.take_step(machine, machine.own, r, numbers)
        _flag_what_is_not_finite(r, flag)
        counter, log[m.ROUNDS] = counter + 1, log[m.ROUNDS] + 1
        k = _failed_lane(lanes, r, flag, clock, count)
        if k >= 0 or log[m.ROUNDS] > steps.most_rounds:
            ending, k = (_ending(r, flag, clock, k), k) if k >= 0 else (m.OVER_BUDGET, _slowest(lanes))
            log[m.CAUSE] = -r[flag, k]
            m.log_failure(log, ending, first + np.int64(lanes.step[k]), block * LANES + k, r[clock, k], before, r)
            return False
        log[m.SUBSTEPS] += _take_back(lanes, r, before, flag, count)
        if len(passed):
            leaps.note(passed, r, flag, clock, lanes.states[1:], lanes.listed)
        if short or machine.shortens:
            _renew_exponentials(lanes, r[flag], len(machine.leans), source, counter, block, scratch)
            _move_within(lanes, r, flag, clock, bridged)
        if abreast := abreast and not short and not machine.shortens and all_within(r[flag], m.LEAST_NUMBER):
            moving = _go_on_abreast(lanes, r, clock, steps, first, count)
            continue
        arrived, going = _arrive(lanes, r, flag, clock, count, log)
        _enter(lanes, r, clock, steps, first, going)
        moving -= arrived - going
    log[m.SUBSTEPS] -= count * LANES
    return True


@kernel()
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
        return _follow(machine, source, steps, first, count, block, work, lanes, log, times[:0])
    lanes.leap[0], lanes.leap[1] = times[0], times[-1] - times[0] + steps.sizes[first + count - 1]
    whole = Stretch(steps.first + first, lanes.leap[:1], lanes.leap[1:], *steps[3:])
    leaps.clear(work[0], lanes.states[1 : count + 1])
    if not _follow(machine, source, whole, np.int64(0), np.int64(1), block, work, lanes, log, times):
        log[m.STEP] += first
        return False
    leaps.fill_in(lanes.states[: count + 1])
    return True


@kernel()
def _ending(r: Array, flag: int, clock: int, k: int) -> int:
    if r[flag, k] < 0:
        return m.FAULT
    return m.STALLED if r[clock + 1, k] < _STALL * r[clock + 3, k] else m.NOT_FINITE


@kernel()
def _slowest(lanes: Lanes) -> int:
    slowest = 0
    for k in range(LANES):
        slowest = k if lanes.step[k] < lanes.step[slowest] else slowest
    return slowest

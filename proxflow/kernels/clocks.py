"""Where each lane of a block stands, while the lanes take substeps within a window of the grid's steps."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import machine as m
from proxflow.kernels.jit import LANES, aligned_rows, kernel
from proxflow.kernels.machine import Machine, Stretch, copy_row
from proxflow.kernels.vectors import choose

WINDOW = 64
"""Steps of the grid for which the lanes may drift apart, so that different lanes' substeps overlap."""
_LEAPT_ROWS = 512
"""The rows of states in a longer window, for lanes that leap. They all wait for the slowest at the end of each."""
_STALL = 1e-24
"""A lane has stalled if it wants less than this share of a step."""
_MOST_SHRINKING = 1e-9
"""A lane is given up once its rejected tries have shrunk its substep to this share."""


class Lanes(NamedTuple):
    """Where each lane stands within a window."""

    listed: Array
    """Room for a list of lanes."""
    step: Array
    left: Array
    """The time that is left in that step."""
    shrink: Array
    """The factor on a lane's substep, which falls at each rejection and then recovers."""
    rest: Array
    """What is left of the step's Brownian increments."""
    normals: Array
    """The noise of every step of the window, in every channel."""
    states: Array
    """The states after every step of the window, and one to spare."""
    leap: Array
    """The start and the size of the whole window."""


@kernel(allocates=True)
def make_lanes(machine: Machine, size: int) -> Lanes:
    window = max(WINDOW, _LEAPT_ROWS // size * machine.leaps) * machine.has_substeps
    like = machine.constants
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
def enter(lanes: Lanes, r: Array, clock: int, steps: Stretch, first: int, count: int) -> None:
    """Puts the first `count` of the listed lanes at the start of their steps."""
    listed = lanes.listed
    step = lanes.step
    left = lanes.left
    times = steps.times[first:]
    sizes = steps.sizes[first:]
    starts = r[clock]
    middles = r[clock + 2]
    wholes = r[clock + 3]
    channels = len(lanes.rest)
    for place in range(count):
        k = listed[place]
        start = times[step[k]]
        size = sizes[step[k]]
        left[k] = size
        starts[k] = start
        middles[k] = start + size / 2
        wholes[k] = size
    for channel in range(channels):
        rest = lanes.rest[channel]
        normals = lanes.normals[channel:]
        for place in range(count):
            k = listed[place]
            rest[k] = normals[step[k] * np.uint64(channels), k]


@kernel()
def choose_sizes(lanes: Lanes, r: Array, flag: int, clock: int, exact: bool) -> int:
    """Sets each lane's substep. Returns how many lanes stop short of the end of their step."""
    short = 0
    left = lanes.left
    shrink = lanes.shrink
    wanted = r[flag]
    sizes = r[clock + 1]
    for k in range(LANES):
        size = (wanted[k] if wanted[k] < left[k] else left[k]) * shrink[k]
        # Two halves have less error than a long step and a sliver.
        sizes[k] = left[k] / 2 if (left[k] / 2 < size) & (size < left[k]) & (not exact) else size
        short += size < left[k]
    return short


@kernel()
def failed_lane(lanes: Lanes, r: Array, flag: int, clock: int, count: int) -> int:
    """The first lane that has a fault or whose substeps have shrunk to nothing, or −1."""
    step = lanes.step
    shrink = lanes.shrink
    flags = r[flag]
    sizes = r[clock + 1]
    wholes = r[clock + 3]
    first = LANES
    for k in range(LANES):
        failed = (sizes[k] < _STALL * wholes[k]) | ((flags[k] != 0) & (shrink[k] < _MOST_SHRINKING))
        first = min(first, k if (failed | (flags[k] < 0)) & (step[k] < np.uint64(count)) else LANES)
    return first if first < LANES else -1


@kernel()
def undo_rejected(lanes: Lanes, r: Array, before: Array, flag: int, count: int) -> int:
    """Undoes the step of each lane that is flagged or has finished, and flags those too. Returns how many moved."""
    step = lanes.step
    shrink = lanes.shrink
    flags = r[flag]
    moved = 0
    for k in range(LANES):
        finished = step[k] == np.uint64(count)
        rejected = flags[k] != 0
        shrink[k] = 1.0 if finished else (shrink[k] / 4 if rejected else min(1.0, 2 * shrink[k]))
        flags[k] = 1.0 if finished | rejected else 0.0
        moved += flags[k] == 0
    for row in range(flag if moved < LANES else 0):
        choose(r[row], flags, 0.0, r[row], before[row])
    return moved


@kernel()
def move_within(lanes: Lanes, r: Array, flag: int, clock: int, bridged: int) -> None:
    """Advances the clocks and Brownian bridges of the lanes that stopped short of their step's end, and flags them."""
    left = lanes.left
    flags = r[flag]
    times = r[clock]
    sizes = r[clock + 1]
    middles = r[clock + 2]
    wholes = r[clock + 3]
    for channel in range(bridged):
        rest = lanes.rest[channel]
        normals = r[flag + 1 + channel]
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
def arrive(lanes: Lanes, r: Array, flag: int, clock: int, count: int, log: Array) -> tuple[int, int]:
    """Keeps the states of the lanes that are not flagged, and lists those with steps to go. Returns both counts."""
    listed = lanes.listed
    step = lanes.step
    flags = r[flag]
    left = lanes.left
    wholes = r[clock + 3]
    arrived = going = divided = 0
    for k in range(LANES):
        arrived += flags[k] == 0
        divided += (flags[k] == 0) & (left[k] < wholes[k])
    place = np.uint64(0)
    for k in range(LANES if arrived else 0):
        listed[place] = k
        place += np.uint64(flags[k] == 0)
    for row in range(lanes.states.shape[1]):
        values = r[row]
        states = lanes.states
        for lane in listed[:arrived]:
            states[step[lane], row, lane] = values[lane]
    for lane in listed[:arrived]:
        step[lane] += np.uint64(1)
        listed[np.uint64(going)] = lane
        going += step[lane] < np.uint64(count)
    log[m.DIVIDED] += divided
    return arrived, going


@kernel()
def go_on_in_lockstep(lanes: Lanes, r: Array, clock: int, steps: Stretch, first: int, count: int) -> int:
    """`arrive` and `enter` by whole rows, for lanes that have all taken the same step. Returns how many go on."""
    step = np.int64(lanes.step[0]) + 1
    for row in range(lanes.states.shape[1]):
        copy_row(r[row], lanes.states[step - 1, row])
    if step == count:
        return 0
    start = steps.times[first + step]
    size = steps.sizes[first + step]
    for each, value in ((r[clock], start), (r[clock + 2], start + size / 2), (r[clock + 3], size), (lanes.left, size)):
        for k in range(LANES):
            each[k] = value
    for k in range(LANES):
        lanes.step[k] = step
    for channel in range(len(lanes.rest)):
        copy_row(lanes.normals[step * len(lanes.rest) + channel], lanes.rest[channel])
    return LANES


@kernel()
def cause_of_failure(r: Array, flag: int, clock: int, k: int) -> int:
    if r[flag, k] < 0:
        return m.FAULT
    return m.STALLED if r[clock + 1, k] < _STALL * r[clock + 3, k] else m.NOT_FINITE


@kernel()
def slowest_lane(lanes: Lanes) -> int:
    slowest = 0
    for k in range(LANES):
        slowest = k if lanes.step[k] < lanes.step[slowest] else slowest
    return slowest

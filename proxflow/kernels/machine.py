"""What `stepping` and `substeps` share: the tapes of a step, its noise, and the record of a failure.

A block is LANES paths that step together, and a lane is one of them. A register is a row with a number for each lane,
and `r` is always the array of registers.
"""

import math
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import newton, noise, tape
from proxflow.kernels.jit import LANES, kernel
from proxflow.kernels.vectors import all_within

CLOCKS = 4
"""Registers for a lane's own time, the size of its substep, and the middle and size of the grid's step."""
LARGEST_STATE = 1e150
"""Its square must be finite too."""
LEAST_NUMBER = 5e-324
FINE, NOT_FINITE, STALLED, OVER_BUDGET, FAULT = range(5)
"""How a task ended."""
ENDING, CAUSE, STEP, PATH, TIME, ROUNDS, SUBSTEPS, DIVIDED, STATES = range(9)
"""Places in a task's log: its failure if any, counts of its substeps, and the failed path before and after."""
Work = tuple[Array, Array, Array, tape.Numbers]
"""The registers, the rows before a step, scratch space in float32, and what the tapes read."""


class Tapes(NamedTuple):
    """The code of one kind of step."""

    code: Array
    equation: Array
    """Fills the Newton system of an implicit step."""


class Network(NamedTuple):
    """A reaction network. After the states, a path's rows have each event's count, and then its first time."""

    code: Array
    """Leaves the rates in the registers from `first_rate` on."""
    first_rate: int
    changes: Array
    """What each event adds to each state. It is empty for any other model."""
    seed: int
    """This and the next two are rows of the `Ledger`."""
    clock: int
    recent_firings: int
    choice_counter: float
    """Where the uniform numbers begin that choose an event, and those that set the clock."""
    clock_counter: float
    drain: float
    """The firings that are allowed in a unit of time, and all at once."""
    burst: float


class Machine(NamedTuple):
    """One step of an integrator. The registers start with the state, a flag, the noise, the clocks, the unknowns."""

    shared: Tapes
    """The step that all lanes take together. If `has_substeps`, it flags a lane for which that is no good."""
    quiet: Tapes
    """The same for a step in which no level is touched, or empty. It is tried first, since it costs much less.

    In place of each exponential number it leaves the bound past which that would mean a touch.
    """
    substep: Tapes
    """The substep that a lane takes by its own clocks. It flags a lane that must try a shorter one.

    A negative flag is a fault, and gives its cause.
    """
    step_size: Array
    """Leaves in the flag the longest substep that a lane should take."""
    has_substeps: bool
    """Whether a lane may take substeps."""
    rows: int
    noises: int
    """Channels: normal numbers, then an exponential number for each row of `noise_directions`."""
    streams: Array
    """The number of each channel's stream. It stays the same whichever other channels there are."""
    unknowns: int
    registers: int
    constants: Array
    slots: Array
    """The scalars that change from step to step."""
    tables: Array
    noise_directions: Array
    """Unit vectors over the normal numbers. An exponential says how far the step's bridge strays along its own."""
    shortens: bool
    """Whether `substep` may end early. It then leaves in their registers the size and the normals that it used."""
    leaps: bool
    """Whether nothing changes between events, so that `substep` may pass over steps of the grid."""
    network: Network


class Noise(NamedTuple):
    """Names the random numbers of a run, which `noise` computes from the key."""

    key: np.uint64
    scale: float = 1.0
    merged: int = 1
    """Each step takes the noise of the steps that a grid this many times as fine has in its place."""
    shared: bool = False
    """The first lane's noise, unscaled, is added to all lanes of its block."""


class Stretch(NamedTuple):
    """Some consecutive steps, and what is to be kept of them."""

    first: int
    times: Array
    sizes: Array
    values: Array
    """The changing scalars, with a column for each step."""
    records: Array
    """For each step, the row of `moments` that the paths are merged into afterwards, or −1."""
    traced: Array
    """The same for the row of `trace`."""
    trace: Array
    """Receives the leading paths."""
    most_rounds: float
    """The most rounds of substeps for one task. In a round, every lane of a block tries one."""


@kernel(inline=True)
def copy_row(source: Array, target: Array) -> None:
    for k in range(LANES):
        target[k] = source[k]


@kernel(inline=True)
def is_finite(r: Array, rows: int) -> bool:
    good = True
    for row in range(rows):
        good &= all_within(r[row], LARGEST_STATE)
    return good


@kernel(inline=True)
def fill_noise(r: Array, first: int, streams: Array, source: Noise, step: int, block: int, scratch: Array) -> None:
    if source.scale != 1 or source.merged != 1 or source.shared:
        _fill_altered_noise(r, first, streams, source, step, block, scratch)
        return
    for channel in range(len(streams)):
        noise.draw(source.key, step, streams[channel], block, scratch[0].view(np.uint32), scratch[1])
        copy_row(scratch[1], r[np.uint64(first + channel)])


@kernel()
def _fill_altered_noise(
    r: Array, first: int, streams: Array, source: Noise, step: int, block: int, scratch: Array
) -> None:
    words = scratch[0].view(np.uint32)
    normals = scratch[1]
    scale = source.scale * math.sqrt(1 / source.merged)
    for channel in range(len(streams)):
        row = np.uint64(first + channel)
        for part in range(source.merged):
            noise.draw(source.key, source.merged * step + part, streams[channel], block, words, normals)
            common = np.float64(normals[0]) if source.shared else 0.0
            for k in range(LANES):
                r[row, k] = scale * normals[k] + (r[row, k] if part else common)


@kernel()
def _merge_exponentials(
    merged: Array, direction: Array, streams: Array, channel: int, source: Noise, step: int, block: int, scratch: Array
) -> None:
    """Gives a coarse step the exponential number that matches its parts' Brownian bridges.

    A bridge to w that peaks at m has the number 2m(m − w). The whole step peaks where its highest part does.
    """
    words = scratch[0].view(np.uint32)
    drawn = scratch[1]
    move = scratch[2]
    end = scratch[3]
    for k in range(LANES):
        merged[k] = end[k] = 0
    for part in range(source.merged * step, source.merged * (step + 1)):
        for k in range(LANES):
            move[k] = 0
        for normal in range(len(direction)):
            if direction[normal]:
                noise.draw(source.key, part, streams[normal], block, words, drawn)
                for k in range(LANES):
                    move[k] += direction[normal] * drawn[k]
        noise.draw_exponentials(source.key, part, streams[channel], block, words, drawn)
        for k in range(LANES):
            merged[k] = max(merged[k], end[k] + (move[k] + np.sqrt(move[k] * move[k] + 2 * drawn[k])) / 2)
            end[k] += move[k]
    for k in range(LANES):
        merged[k] = abs(2 * merged[k] * (merged[k] - end[k]) / source.merged)


@kernel(apart=True)
def fill_exponentials(
    r: Array, first: int, machine: Machine, source: Noise, step: int, block: int, scratch: Array
) -> None:
    """`first` is the row of the first normal number."""
    normals = machine.noises - len(machine.noise_directions)
    for channel in range(normals, machine.noises):
        row = r[first + channel]
        if source.merged == 1:
            noise.draw_exponentials(source.key, step, machine.streams[channel], block, scratch[0].view(np.uint32), row)
        else:
            _merge_exponentials(
                row, machine.noise_directions[channel - normals], machine.streams, channel, source, step, block, scratch
            )


@kernel(inline=True)
def take_step(machine: Machine, tapes: Tapes, r: Array, numbers: tape.Numbers) -> None:
    if machine.unknowns:
        newton.solve(tapes.equation, r, numbers, machine.rows + 1 + machine.noises + CLOCKS, machine.unknowns)
    tape.run(tapes.code, r, numbers)


@kernel()
def log_failure(log: Array, ending: int, step: int, path: int, time: float, before: Array, after: Array) -> None:
    log[ENDING] = ending
    log[STEP] = step
    log[PATH] = path
    log[TIME] = time
    for row in range(len(before)):
        log[STATES + row] = before[row, path % LANES]
        log[STATES + len(before) + row] = after[row, path % LANES]

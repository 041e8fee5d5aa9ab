"""What the two stepping loops share: the tapes of a step, its noise, and the record of a failure."""

import math
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import newton, noise, tape
from proxflow.kernels.jit import LANES, kernel

CLOCKS = 4
"""Registers for a lane's own time, its own step, and the middle and size of the grid's step."""
LARGEST_STATE = 1e150
"""Its square must be finite too."""
FINE, NOT_FINITE, STALLED, OVER_BUDGET = range(4)
"""How a task ended."""
ENDING, STEP, PATH, TIME, ROUNDS, SUBSTEPS, DIVIDED, STATES = range(8)
"""Places in a task's log: its failure if any, counts of its own steps, and the failed path before and after."""


class Tapes(NamedTuple):
    code: Array
    equation: Array
    """Fills the Newton system of an implicit step."""


class Machine(NamedTuple):
    """One step of an integrator. The registers start with the state, a flag, the noise, the clocks, the unknowns."""

    shared: Tapes
    """The step that all lanes take together. If `careful`, it flags a lane for which that is no good."""
    own: Tapes
    """The step that a lane takes by its own clocks. It flags a lane that must try a shorter one."""
    pace: Array
    """Leaves in the flag the longest step that a lane should take."""
    careful: bool
    rows: int
    noises: int
    unknowns: int
    registers: int
    constants: Array
    slots: Array
    """The scalars that change from step to step."""


class Noise(NamedTuple):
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
    trace: Array
    """Receives the leading paths after each step."""
    most_rounds: float
    """Of own steps, for one task. In a round, every lane of a block tries one."""


@kernel(inline=True)
def copy_row(source: Array, target: Array) -> None:
    for k in range(LANES):
        target[k] = source[k]


@kernel()
def fill_noise(r: Array, first: int, count: int, source: Noise, step: int, block: int, scratch: Array) -> None:
    words, normals = scratch[0].view(np.uint32), scratch[1]
    scale = source.scale * math.sqrt(1 / source.merged)
    for channel in range(count):
        row = np.uint64(first + channel)
        for part in range(source.merged):
            noise.draw(source.key, source.merged * step + part, channel, block, words, normals)
            if scale == 1 and source.merged == 1 and not source.shared:
                copy_row(normals, r[row])
            else:
                common = np.float64(normals[0]) if source.shared else 0.0
                for k in range(LANES):
                    r[row, k] = scale * normals[k] + (r[row, k] if part else common)


@kernel(inline=True)
def take_step(machine: Machine, tapes: Tapes, r: Array, scalars: Array) -> None:
    if machine.unknowns:
        newton.solve(tapes.equation, r, scalars, machine.rows + 1 + machine.noises + CLOCKS, machine.unknowns)
    tape.run(tapes.code, r, scalars)


@kernel()
def log_failure(log: Array, ending: int, step: int, path: int, time: float, before: Array, after: Array) -> None:
    log[ENDING], log[STEP], log[PATH], log[TIME] = ending, step, path, time
    for row in range(len(before)):
        log[STATES + row], log[STATES + len(before) + row] = before[row, path % LANES], after[row, path % LANES]

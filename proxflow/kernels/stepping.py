"""Takes a block of paths through many steps while it stays in cache."""

import math
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import newton, noise, tape
from proxflow.kernels.jit import LANES, REORDERED, aligned_rows, kernel


class Machine(NamedTuple):
    """One step of an integrator. The registers start with the state, the noise, then any unknowns."""

    code: Array
    equation: Array
    """Fills the Newton system of an implicit step."""
    unknowns: int
    noises: int
    registers: int
    constants: Array
    slots: Array
    """The scalars that change from step to step."""


class Noise(NamedTuple):
    key: np.uint64
    scale: float = 1.0
    paired: bool = False
    """Each step takes the noise of the two steps that a grid twice as fine has in its place."""
    shared: bool = False
    """The first lane's noise, unscaled, is added to all lanes of its block."""


@kernel(REORDERED)
def add_moments(r: Array, weights: Array, centred: Array, total: Array) -> None:
    """Merges a block into `total`, which holds a mass, a mean and the lower half of a scatter matrix."""
    size, mass = len(centred), 0.0
    for k in range(LANES):
        mass += weights[k]
    if mass < 1e-200:
        return
    share = mass / (total[0] + mass)
    gaps = total[1 + size + size * size :]
    for i in range(size):
        # Summing offsets keeps the digits of a narrow cloud far from the origin.
        origin, offset = r[i, 0], 0.0
        for k in range(LANES):
            centred[i, k] = r[i, k] - origin
        for k in range(LANES):
            offset += weights[k] * centred[i, k]
        mean = origin + offset / mass
        for k in range(LANES):
            centred[i, k] = r[i, k] - mean
        gaps[i] = mean - total[1 + i]
        total[1 + i] += share * gaps[i]
        for j in range(i + 1):
            scatter = 0.0
            for k in range(LANES):
                scatter += weights[k] * centred[i, k] * centred[j, k]
            total[1 + size + i * size + j] += scatter + (share * total[0]) * gaps[i] * gaps[j]
    total[0] += mass


@kernel()
def _fill_noise(r: Array, first: int, count: int, source: Noise, step: int, block: int, scratch: Array) -> None:
    words, normals = scratch[0].view(np.uint32), scratch[1]
    scale = source.scale * (math.sqrt(0.5) if source.paired else 1.0)
    for channel in range(count):
        row = np.uint64(first + channel)
        for half in range(1 + source.paired):
            noise.draw(source.key, 2 * step + half if source.paired else step, channel, block, words, normals)
            if scale == 1 and not source.paired and not source.shared:
                _copy(normals, r[row])
            else:
                common = np.float64(normals[0]) if source.shared else 0.0
                for k in range(LANES):
                    r[row, k] = scale * normals[k] + (r[row, k] if half else common)


@kernel(inline=True)
def _is_finite(r: Array, rows: int) -> bool:
    bad = 0
    for row in range(rows):
        for k in range(LANES):
            bad += not abs(r[row, k]) < 1e150  # Its square must be finite too.
    return bad == 0


@kernel(inline=True)
def _copy(source: Array, target: Array) -> None:
    for k in range(LANES):
        target[k] = source[k]


class Stretch(NamedTuple):
    """Some consecutive steps, and what is to be kept of them."""

    first: int
    values: Array
    """The changing scalars, with a column for each step."""
    records: Array
    """For each step, the row of `moments` that the paths are merged into afterwards, or −1."""
    trace: Array
    """Receives the leading paths after each step."""


@kernel()
def _walk(
    machine: Machine,
    source: Noise,
    steps: Stretch,
    block: int,
    rows: int,
    work: tuple[Array, ...],
    moments: Array,
    checked: bool,
) -> int:
    r, centred, scratch, scalars, weights = work
    start, trace = block * LANES, steps.trace
    for step in range(len(steps.records)):
        for index in range(len(machine.slots)):
            scalars[machine.slots[index]] = steps.values[index, step]
        _fill_noise(r, rows, machine.noises, source, steps.first + step, block, scratch)
        if machine.unknowns:
            newton.solve(machine.equation, r, scalars, rows + machine.noises, machine.unknowns)
        tape.run(machine.code, r, scalars)
        if checked and not _is_finite(r, rows):
            return step
        if steps.records[step] >= 0:
            add_moments(r, weights[start:], centred, moments[steps.records[step]])
        for row in range(len(centred) if start < trace.shape[2] else 0):
            _copy(r[row], trace[step, row, start:])
    return -1


@kernel(allocates=True)
def advance(
    machine: Machine,
    source: Noise,
    steps: Stretch,
    state: Array,
    weights: Array,
    blocks: tuple[int, int],
    moments: Array,
) -> int:
    """Moves a range of blocks of `state`. Returns the first step that left a path not finite, or −1."""
    rows, r = len(state), aligned_rows(machine.registers, state)
    centred, scratch = aligned_rows(steps.trace.shape[1], state), aligned_rows(2, np.empty(0, np.float32))
    work = (r, centred, scratch, machine.constants.copy(), weights)
    for block in range(*blocks):
        # What is not finite stays so. Only a block that ends badly is run again, checking every step.
        for attempt in range(2):
            for row in range(rows):
                _copy(state[row, block * LANES :], r[row])
            failed = _walk(machine, source, steps, block, rows, work, moments, attempt > 0)
            if failed >= 0:
                return failed
            if _is_finite(r, rows):
                break
        for row in range(rows):
            _copy(r[row], state[row, block * LANES :])
    return -1

"""The square-root Kalman filter of one Gaussian over a whole series."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.givens import (
    FORK,
    INSTANT,
    JOIN,
    KEEP,
    NOW,
    READ,
    WHOLE,
    Beliefs,
    Found,
    Rows,
    condition,
    copy_slot,
    dot,
    factor,
    factor_reading,
    join,
    keep,
    predict_values,
    squares,
    take_root,
)
from proxflow.kernels.jit import kernel

PINNED = 1e-13
"""Of a state's spread before an exact reading, under which what is left of it is rounding."""
_UNRESOLVED, _ROUNDED = 1e-9, 1e-12
"""Of the spreads and the sizes in a prediction, under which an exact reading may only repeat what is known."""
_SETTLED = 1e-14
"""Of a state's spread given those before it. A root that changes by less has only its own rounding left to lose."""
FIRST_SENSOR = 2
"""In a memory."""


class Moves(NamedTuple):
    """Step i takes x to flow·x + shifts[i] + noise·v, with the flow and the noise at `forms[i]`."""

    flows: Array
    noises: Array
    forms: Array
    shifts: Array


class Memory(NamedTuple):
    """The last turned array of the moves, of a branch and of each sensor. It serves again once a root has settled."""

    forms: Array
    roots: Array
    images: Array
    joints: Array


@kernel()
def sweep(
    kinds: Array,
    places: Array,
    beliefs: Beliefs,
    moves: Moves,
    rows: Rows,
    linear: tuple[Array, Array],
    found: Found,
    memory: Memory,
) -> bool:
    """Takes steps, each with its place among the moves, the rows or the slots. False if rounding hides a reading.

    `linear` has the sensors' matrices, by form, and the offsets of each row.
    """
    for step in range(len(kinds)):
        if kinds[step] == KEEP:
            keep(beliefs, places[step])
        elif kinds[step] == FORK:
            copy_slot(beliefs, NOW, WHOLE, True)
        elif kinds[step] != READ:
            _move(beliefs, WHOLE if kinds[step] == JOIN else NOW, moves, places[step], memory, kinds[step] == INSTANT)
            if kinds[step] == JOIN:
                join(beliefs)
        elif not _read(beliefs, rows, linear, places[step], found, memory):
            return False
    return True


@kernel(inline=True)
def _move(beliefs: Beliefs, slot: int, moves: Moves, index: int, memory: Memory, is_branch: bool) -> None:
    mean, root, form = beliefs.means[slot], beliefs.roots[slot], moves.forms[index]
    flow, size, joint = moves.flows[form], len(mean), memory.joints[int(is_branch)]
    if not _recalls(memory, int(is_branch), form, root):
        _multiply(flow, size, root, joint)
        for i in range(size):
            for j in range(size):
                joint[i, size + j] = moves.noises[form, i, j]
        factor(beliefs, joint, size, 2 * size)
    for i in range(size):
        beliefs.scratch[0, i] = moves.shifts[index, i] + dot(flow[i], mean, size)
    for i in range(size):
        mean[i] = beliefs.scratch[0, i]
    take_root(beliefs, slot, joint, 0, 2 * size)


@kernel(inline=True)
def _read(beliefs: Beliefs, rows: Rows, linear: tuple[Array, Array], row: int, found: Found, memory: Memory) -> bool:
    mean, root, sensor, form = beliefs.means[NOW], beliefs.roots[NOW], rows.sensors[row], rows.forms[row]
    values, matrix, error = rows.values[row, : rows.widths[sensor]], linear[0][form], rows.errors[form]
    image, joint, size = memory.images[FIRST_SENSOR + sensor], memory.joints[FIRST_SENSOR + sensor], len(mean)
    is_exact = has_gap = False
    for i in range(len(values)):
        found.means[row, i] = linear[1][row, i] + dot(matrix[i], mean, size)
        has_gap |= np.isnan(values[i])
        is_exact |= not np.isnan(values[i]) and squares(error[i]) == 0
    if not _recalls(memory, FIRST_SENSOR + sensor, -1 if has_gap or is_exact else form, root):
        _multiply(matrix, len(values), root, image)
        given = factor_reading(beliefs, joint, image, size, values, error)
        if is_exact and not _pin(mean, root, joint, given, matrix, values):
            return False
    if predict_values(found, row, image, size, values, error, rows.gates[sensor]):
        condition(beliefs, found, row, joint, values, size + len(values))
    return True


@kernel(inline=True)
def _recalls(memory: Memory, slot: int, form: int, root: Array) -> bool:
    """Whether the slot's array was made for this form and root. If not, it notes them. A form of −1 never recurs."""
    is_same, known = form >= 0 and form == memory.forms[slot], memory.roots[slot]
    for i in range(len(root) if is_same else 0):
        for j in range(len(root)):
            is_same &= abs(root[i, j] - known[i, j]) <= _SETTLED * root[i, i]
    if not is_same:
        memory.forms[slot] = form
        for i in range(len(root)):
            for j in range(len(root)):
                known[i, j] = root[i, j]
    return is_same


@kernel()
def _multiply(matrix: Array, height: int, root: Array, found: Array) -> None:
    for i in range(height):
        for j in range(len(root)):
            total = 0.0
            for k in range(len(root)):
                total += matrix[i, k] * root[k, j]
            found[i, j] = total


@kernel()
def _pin(mean: Array, root: Array, joint: Array, given: int, matrix: Array, values: Array) -> bool:
    """Clears the rounding from each state that an exact reading fixes. False if one of its values may be known."""
    place = 0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            least = _ROUNDED * abs(values[i]) + 1e-140
            for j in range(len(mean)):
                least += abs(matrix[i, j]) * (_UNRESOLVED * np.sqrt(squares(root[j])) + _ROUNDED * abs(mean[j]))
            if not joint[place, place] > least:
                return False
            place += 1
    for i in range(len(mean)):
        left = joint[given + i, given : given + len(mean)]
        if not squares(left) > PINNED**2 * squares(root[i]):
            for j in range(len(left)):
                left[j] = 0.0
    return True

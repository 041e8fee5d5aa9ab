"""The square-root Kalman filter of one Gaussian over a whole series.

The model is x′ = Fx + b + Gv and y = Hx + c + √R·w, with v and w standard normal (Kalman, 1960).
"""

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
    Innovations,
    Readings,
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
_UNRESOLVED = 1e-9
"""An exact reading may only repeat what is known if its prediction has under this share of the states' spreads."""
_ROUNDED = 1e-12
"""The same holds under this share of their sizes."""
_SETTLED = 1e-14
"""Of a state's spread given those before it. A root that changes by less has only its own rounding left to lose."""
FIRST_SENSOR = 2
"""The slot of a `FactorCache` that follows those of the moves and of a branch."""


class Moves(NamedTuple):
    """Step i takes x to flow·x + shifts[i] + noise·v, with the flow and the noise at `forms[i]`."""

    flows: Array
    noises: Array
    forms: Array
    shifts: Array


class FactorCache(NamedTuple):
    """The last turned array of the moves, of a branch and of each sensor. It serves again in the steady state."""

    forms: Array
    roots: Array
    images: Array
    joints: Array


@kernel()
def forward_pass(
    kinds: Array,
    places: Array,
    beliefs: Beliefs,
    moves: Moves,
    readings: Readings,
    linear: tuple[Array, Array],
    innovations: Innovations,
    cache: FactorCache,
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
            _move(beliefs, WHOLE if kinds[step] == JOIN else NOW, moves, places[step], cache, kinds[step] == INSTANT)
            if kinds[step] == JOIN:
                join(beliefs)
        elif not _read(beliefs, readings, linear, places[step], innovations, cache):
            return False
    return True


@kernel(inline=True)
def _move(beliefs: Beliefs, slot: int, moves: Moves, index: int, cache: FactorCache, is_branch: bool) -> None:
    mean = beliefs.means[slot]
    root = beliefs.roots[slot]
    size = len(mean)
    form = moves.forms[index]
    flow = moves.flows[form]
    joint = cache.joints[int(is_branch)]
    if not _is_cached(cache, int(is_branch), form, root):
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
def _read(
    beliefs: Beliefs,
    readings: Readings,
    linear: tuple[Array, Array],
    row: int,
    innovations: Innovations,
    cache: FactorCache,
) -> bool:
    mean = beliefs.means[NOW]
    root = beliefs.roots[NOW]
    size = len(mean)
    sensor = readings.sensors[row]
    form = readings.forms[row]
    values = readings.values[row, : readings.widths[sensor]]
    matrix = linear[0][form]
    error = readings.errors[form]
    image = cache.images[FIRST_SENSOR + sensor]
    joint = cache.joints[FIRST_SENSOR + sensor]
    is_exact = has_gap = False
    for i in range(len(values)):
        innovations.means[row, i] = linear[1][row, i] + dot(matrix[i], mean, size)
        has_gap |= np.isnan(values[i])
        is_exact |= not np.isnan(values[i]) and squares(error[i]) == 0
    if not _is_cached(cache, FIRST_SENSOR + sensor, -1 if has_gap or is_exact else form, root):
        _multiply(matrix, len(values), root, image)
        given = factor_reading(beliefs, joint, image, size, values, error)
        if is_exact and not _pin(mean, root, joint, given, matrix, values):
            return False
    if predict_values(innovations, row, image, size, values, error, readings.gates[sensor]):
        condition(beliefs, innovations, row, joint, values, size + len(values))
    return True


@kernel(inline=True)
def _is_cached(cache: FactorCache, slot: int, form: int, root: Array) -> bool:
    """Whether the slot's array was made for this form and root. If not, it notes them. A form of −1 never recurs."""
    is_same = form >= 0 and form == cache.forms[slot]
    known = cache.roots[slot]
    for i in range(len(root) if is_same else 0):
        for j in range(len(root)):
            is_same &= abs(root[i, j] - known[i, j]) <= _SETTLED * root[i, i]
    if not is_same:
        cache.forms[slot] = form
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

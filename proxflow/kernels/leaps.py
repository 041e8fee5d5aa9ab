"""Records a pure jump process, whose lanes leap from one event to the next over any steps of the grid.

A lane's states are noted at the steps in which they change, and the other steps are filled in afterwards.

The leaps are exact: this is not tau-leaping.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import LANES, kernel
from proxflow.kernels.machine import copy_row
from proxflow.kernels.vectors import choose

_UNCHANGED = np.inf
"""It stands in the first row of a step that has no note."""


@kernel()
def clear(r: Array, notes: Array) -> None:
    """Removes all notes, and gives the first step the states at the start."""
    for step in range(1, len(notes)):
        for k in range(LANES):
            notes[step, 0, k] = _UNCHANGED
    for row in range(notes.shape[1] if len(notes) else 0):
        copy_row(r[row], notes[0, row])


@kernel()
def note(starts: Array, r: Array, flag: int, clock: int, notes: Array, places: Array) -> None:
    """Notes the states of the unflagged lanes, which have just taken a substep. `places` is scratch space."""
    last = len(starts) - 1
    first = starts[0]
    flags = r[flag]
    times = r[clock]
    sizes = r[clock + 1]
    rate = last / (starts[last] - first) if last else 0.0
    for k in range(LANES):
        places[k] = min(max((times[k] + sizes[k] - first) * rate, 0.0), last)  # This is right if the steps are even.
    for k in range(LANES):
        if flags[k] == 0:
            step = places[k]
            end = times[k] + sizes[k]
            while step > 0 and end <= starts[step]:
                step -= np.uint64(1)
            while step < np.uint64(last) and end > starts[step + np.uint64(1)]:
                step += np.uint64(1)
            for row in range(notes.shape[1]):
                notes[step, row, k] = r[row, k]


@kernel()
def fill_in(states: Array) -> None:
    """Carries each note forward to the next. The notes lie one place later than the steps to which they belong."""
    for row in range(states.shape[1]):
        copy_row(states[1, row], states[0, row])
    for step in range(1, len(states) - 1):
        for row in range(states.shape[1]):
            choose(states[step, row], states[step + 1, 0], _UNCHANGED, states[step - 1, row], states[step + 1, row])

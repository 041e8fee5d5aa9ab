"""Newton's method on a block of lanes, for implicit integrators."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import tape
from proxflow.kernels.jit import LANES, kernel

_MOST_ITERATIONS = 100
"""It only ends an iteration that will not converge."""


@kernel()
def eliminate(r: Array, first: int, size: int) -> None:
    """Solves each lane's system [J | b], held row by row from register `first`. The solution replaces b."""
    width = size + 1
    for pivot in range(size):
        top = first + pivot * width
        for row in range(pivot + 1, size):
            other = first + row * width
            for column in range(size, pivot - 1, -1):  # The pivot's column decides, so it is swapped last.
                for k in range(LANES):
                    a = r[top + column, k]
                    b = r[other + column, k]
                    swap = abs(r[other + pivot, k]) > abs(r[top + pivot, k])
                    r[top + column, k], r[other + column, k] = (b, a) if swap else (a, b)
        for column in range(pivot + 1, width):
            for k in range(LANES):
                r[top + column, k] /= r[top + pivot, k]
        for row in range(size):
            other = first + row * width
            for column in range(pivot + 1, width if row != pivot else 0):
                for k in range(LANES):
                    r[other + column, k] -= r[other + pivot, k] * r[top + column, k]


@kernel(inline=True)
def _update(r: Array, state: int, unknown: int, correction: int, previous: int, slack: float) -> bool:
    """Applies one state's correction, and says whether it was small in every lane."""
    moved = 0.0
    for k in range(LANES):
        # A step that left the drift's domain is taken back by half.
        good = abs(r[correction, k]) < np.inf
        r[previous, k] = r[correction, k] if good else r[previous, k] / 2
        r[unknown, k] += -r[previous, k] if good else r[previous, k]
        moved += abs(r[unknown, k] - r[state, k]) / LANES
    large = 0
    for k in range(LANES):
        large += not abs(r[correction, k]) <= 1e-6 * moved + slack * abs(r[unknown, k])
    return large == 0


@kernel(apart=True)
def solve(code: Array, r: Array, numbers: tape.Numbers, unknowns: int, size: int) -> None:
    """Finds the root, starting from the state in the first registers. A lane without one gets NaN.

    From register `unknowns` on lie the unknowns, their last corrections, and the system that `code` fills.
    """
    system = unknowns + 2 * size
    for row in range(size):
        for k in range(LANES):
            r[unknowns + row, k] = r[row, k]
            r[unknowns + size + row, k] = 0.0
    for iteration in range(_MOST_ITERATIONS):
        tape.run(code, r, numbers)
        eliminate(r, system, size)
        slack = 1e-15 if iteration < 4 else 1e-11
        settled = True
        for row in range(size):
            correction = system + row * (size + 1) + size
            settled &= _update(r, row, unknowns + row, correction, unknowns + size + row, slack)
        if settled:
            return
    for row in range(size):
        for k in range(LANES):
            correction = r[system + row * (size + 1) + size, k]
            found = r[unknowns + row, k]
            if not abs(correction) <= 1e-6 * abs(found - r[row, k]) + 1e-11 * abs(found):
                r[unknowns, k] = np.nan

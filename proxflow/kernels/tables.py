"""Reads tables of numbers, for a block of lanes."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import LANES, kernel


@kernel()
def look_up(tables: Array, places: Array, out: Array) -> None:
    """Interpolates between two entries. A place that is not a number gives none."""
    for k in range(LANES):
        place = int(min(places[k], len(tables) - 2)) if places[k] > 0 else 0
        low, high = tables[np.uint64(place)], tables[np.uint64(place + 1)]
        out[k] = low + (places[k] - place) * (high - low)


@kernel()
def search(knots: Array, values: Array, out: Array) -> None:
    """The index of the last knot at or before each value, or 0. Neighbouring lanes are usually in the same place."""
    last, found = len(knots) - 1, 0
    for k in range(LANES):
        value = values[k]
        found += found < last and knots[found + 1] <= value
        if not (knots[found] <= value and (found == last or value < knots[found + 1])):
            found, above = 0, last + 1
            while above - found > 1:
                middle = (found + above) // 2
                found, above = (middle, above) if knots[middle] <= value else (found, middle)
        out[k] = found

"""Systematic resampling."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import kernel


@kernel(allocates=True)
def systematic(totals: Array, offset: float, places: Array) -> Array:
    """The parent of each of the `places`, in turn, from the running sums of the parents' weights."""
    count, scale = len(places), len(places) / totals[-1]
    # A parent's children begin where those of the parents before it end, so counting those ends needs no branch.
    ends, chosen, parent = np.zeros(count + 1, np.int64), np.empty(count, np.int64), 0
    for n in range(len(totals)):
        end = np.ceil(totals[n] * scale - offset)
        ends[np.uint64(min(end, count) if totals[n] < totals[-1] else count)] += 1
    for child in range(count):
        parent += ends[child]
        chosen[np.uint64(places[child])] = parent
    return chosen

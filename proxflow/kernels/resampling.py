"""Weighing, and systematic resampling."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.elementary import exp
from proxflow.kernels.jit import FUSED, kernel


@kernel(FUSED)
def scale_by_exp(logs: Array, weights: Array) -> None:
    """In place of the logs, their exponentials times the weights. NumPy's are vector code on few processors."""
    for n in range(len(logs)):
        logs[n] = exp(logs[n]) * weights[n]


@kernel(allocates=True)
def systematic(weights: Array, offset: float, places: Array) -> Array:
    """The parent of each path. Parents and children are both taken in the order of `places`."""
    count, total = len(places), 0.0
    totals = np.empty(count)
    for n in range(count):
        totals[n] = total = total + weights[np.uint64(places[n])]
    scale = count / total
    # A parent's children begin where those of the parents before it end, so counting those ends needs no branch.
    ends, chosen, parent = np.zeros(count + 1, np.int64), np.empty(count, np.int64), 0
    for n in range(count):
        end = np.ceil(totals[n] * scale - offset)
        ends[np.uint64(min(end, count) if totals[n] < total else count)] += 1
    for child in range(count):
        parent += ends[child]
        chosen[np.uint64(places[child])] = places[np.uint64(parent)]
    return chosen

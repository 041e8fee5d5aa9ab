"""Reads tables of numbers, for a block of lanes."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import FUSED, LANES, kernel

u64 = np.uint64
_HEADER = 5
"""A packed table begins with its first knot, its last, buckets per unit, a row's length and the bucket count."""
_BUCKETS_PER_KNOT = 2
"""With knots that are about even, a bucket then holds at most one, and a look-up needs no search."""


@kernel()
def look_up(tables: Array, places: Array, out: Array) -> None:
    """Interpolates between two entries. A place that is not a number gives none."""
    for k in range(LANES):
        place = int(min(places[k], len(tables) - 2)) if places[k] > 0 else 0
        low = tables[np.uint64(place)]
        high = tables[np.uint64(place + 1)]
        out[k] = low + (places[k] - place) * (high - low)


@kernel(apart=True)
def search(knots: Array, values: Array, out: Array) -> None:
    """The index of the last knot at or before each value, or 0. Neighbouring lanes are usually in the same place."""
    last = len(knots) - 1
    found = 0
    for k in range(LANES):
        value = values[k]
        found += found < last and knots[found + 1] <= value
        if not (knots[found] <= value and (found == last or value < knots[found + 1])):
            found = 0
            above = last + 1
            while above - found > 1:
                middle = (found + above) // 2
                found, above = (middle, above) if knots[middle] <= value else (found, middle)
        out[k] = found


def pack(knots: Array, coefficients: Array) -> Array:
    """A piecewise polynomial with two or four coefficients at each knot, as `piecewise` reads it.

    After a header come even buckets, each with the place of a row that lies before all of it, and then the rows.
    """
    count = _BUCKETS_PER_KNOT * len(knots)
    stride = 1 + coefficients.shape[1]
    scale = (count - 2) / (knots[-1] - knots[0])
    # The margin covers a product that the kernel rounds otherwise.
    before = np.maximum(((knots - knots[0]) * scale + 1e-6).astype(np.int64).searchsorted(np.arange(count)) - 1, 0)
    rows = np.c_[knots, coefficients].ravel()
    return np.r_[
        knots[0], knots[-1], scale, stride, count, _HEADER + count + stride * before, rows, [np.inf] * (2 * stride)
    ]


@kernel(inline=True)
def _among_many(table: Array, low: np.uint64, buckets: float, x: float) -> np.uint64:
    """The place of the row in which x lies, so many `buckets` on. Its rows are mostly about even, or else bisected."""
    stride = u64(np.int64(table[3]))
    bucket = np.int64(buckets)
    rows = (table[u64(_HEADER + min(bucket + 1, np.int64(table[4]) - 1))] - low) / table[3]
    guess = low + stride * u64(np.int64((buckets - bucket) * rows))
    if table[guess] <= x < table[guess + stride + stride]:
        return guess + stride * u64(table[guess + stride] <= x)
    left = u64(np.int64(rows) + 1)
    while left > 1:
        half = left >> u64(1)
        low += stride * half * u64(table[low + stride * half] <= x)
        left -= half
    while table[low + stride] <= x:
        low += stride
    return low


@kernel(FUSED)
def piecewise(table: Array, values: Array, out: Array) -> None:
    """Evaluates a packed table at each of the values. The loops are apart, so that the first is vector code."""
    first = table[0]
    last = table[1]
    scale = table[2]
    stride = u64(table[3])
    for k in range(LANES):
        x = values[k] if values[k] > first else first
        out[k] = x if x < last else last
    for k in range(LANES):
        x = out[k]
        buckets = (x - first) * scale
        place = u64(np.int64(table[u64(_HEADER + np.int64(buckets))]))
        if table[place + stride + stride] <= x:
            place = _among_many(table, place, buckets, x)
        else:
            place += stride * u64(table[place + stride] <= x)
        x -= table[place]
        slope = table[place + u64(2)]
        if stride > 3:
            slope += x * (table[place + u64(3)] + x * table[place + u64(4)])
        out[k] = table[place + u64(1)] + x * slope
    for k in range(LANES):
        out[k] = out[k] if values[k] == values[k] else np.nan

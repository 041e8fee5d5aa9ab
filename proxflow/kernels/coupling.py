"""Sweeps over the kernel Γᵢⱼ = exp(−|aᵢ − bⱼ|²/2) between two clouds, held as k×n arrays.

The fast sweep is in float32, and reports when that range was not enough. The other works with logs in float64.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import elementary
from proxflow.kernels.elementary import LOG2_E, exp2_single, f32
from proxflow.kernels.jit import FUSED, REORDERED, kernel

_SAFE_SUM = 2.0**-36
"""Entries are raised to 2^−56, so a sum above this is off by under 1e-6 for each entry."""
_SAFE_COORDINATE = 300.0
"""Past this many kernel widths from the centre, float32 positions would cost more than 1e-4."""
_MOST_STORED = 2**26
_WIDTH = 16


@kernel(FUSED, inline=True)
def _fill_row(a: Array, i: int, b: Array, row: Array) -> None:
    """Coordinates come in pairs, scaled so that the squared distance is a power of two."""
    last = np.uint64(len(b) - 2)
    for axis in range(0, len(b) - 2, 2):
        x, y, xs, ys = a[axis, i], a[axis + 1, i], b[axis], b[axis + 1]
        for j in range(len(row)):
            row[j] = (row[j] if axis else f32(0)) + (xs[j] - x) ** 2 + (ys[j] - y) ** 2
    x, y, xs, ys = a[-2, i], a[-1, i], b[last], b[-1]
    if last:
        for j in range(len(row)):
            row[j] = exp2_single(-(row[j] + (xs[j] - x) ** 2 + (ys[j] - y) ** 2))
    else:
        for j in range(len(row)):
            row[j] = exp2_single(-(xs[j] - x) * (xs[j] - x) - (ys[j] - y) * (ys[j] - y))


@kernel(REORDERED, inline=True)
def _dots(r0: Array, r1: Array, r2: Array, r3: Array, z: Array) -> tuple[np.float32, ...]:
    s0 = s1 = s2 = s3 = f32(0)
    for j in range(len(z)):
        s0, s1, s2, s3 = s0 + r0[j] * z[j], s1 + r1[j] * z[j], s2 + r2[j] * z[j], s3 + r3[j] * z[j]
    return s0, s1, s2, s3


@kernel(FUSED)
def _narrow(a: Array, b: Array, single: Array) -> bool:
    """Centres both clouds and copies them to float32. Spare columns sit where they meet nothing."""
    count, unit, largest = a.shape[1], np.sqrt(LOG2_E / 2), 0.0
    for axis in range(len(a)):
        centre = a[axis, 0]
        for j in range(count):
            single[0, axis, j], single[1, axis, j] = (
                (a[axis, j] - centre) * unit,
                (b[axis, j] - centre) * unit,
            )
        for j in range(count):
            largest += abs(single[0, axis, j]) > _SAFE_COORDINATE
        for j in range(count, single.shape[2]):
            single[0, axis, j], single[1, axis, j] = single[0, axis, 0], 1e6
    return largest == 0


@kernel({"nnan", "nsz"})
def _largest(values: Array) -> float:
    top = -np.inf
    for j in range(len(values)):
        top = values[j] if values[j] > top else top
    return top


@kernel(FUSED)
def _exponentiate(logs: Array, out: Array) -> float:
    """exp(logs − their largest), which it returns."""
    top = _largest(logs)
    for j in range(len(logs)):
        out[j] = exp2_single(f32((logs[j] - top) * LOG2_E))
    return top


@kernel(FUSED)
def _fast_sweep(
    a: Array,
    b: Array,
    log_masses: Array,
    log_z: Array,
    single: Array,
    gamma: Array,
    work: Array,
    fresh: bool,
    out: Array,
) -> bool:
    """Both products are taken in one pass, four rows at a time, while those rows are in cache."""
    count, masses, z, columns = len(log_z), work[0], work[1], work[2]
    if fresh and not _narrow(a, b, single):
        return False
    offset = _exponentiate(log_masses, masses) - _exponentiate(log_z, z)
    for j in range(len(columns)):
        columns[j] = 0
    stored, smallest, heaviest = len(gamma) >= count, np.inf, 0.0
    for i in range(0, count, 4):
        at = i if stored else 0
        for extra in range(4 if fresh or not stored else 0):
            _fill_row(single[0], i + extra, single[1], gamma[at + extra])
        r0, r1, r2, r3 = gamma[at], gamma[at + 1], gamma[at + 2], gamma[at + 3]
        s0, s1, s2, s3 = _dots(r0, r1, r2, r3, z)
        y0, y1, y2, y3 = masses[i] / s0, masses[i + 1] / s1, masses[i + 2] / s2, masses[i + 3] / s3
        smallest, heaviest = min(smallest, s0, s1, s2, s3), max(heaviest, y0, y1, y2, y3)
        for j in range(len(columns)):
            columns[j] += y0 * r0[j] + y1 * r1[j] + y2 * r2[j] + y3 * r3[j]
    lost = 0
    for j in range(count):
        lost += not columns[j] > _SAFE_SUM * max(heaviest, 1 / smallest * 2.0**-10)
        out[j] = elementary.log(np.float64(columns[j])) + offset
    return smallest > _SAFE_SUM and lost == 0


@kernel(REORDERED)
def _total(values: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total


@kernel(FUSED, allocates=True)
def log_products(a: Array, b: Array, log_z: Array) -> Array:
    """log Γz, for any range of values."""
    out, terms = np.empty(a.shape[1]), np.empty(len(log_z))
    for i in range(len(out)):
        for j in range(len(terms)):
            terms[j] = log_z[j]
        for axis in range(len(a)):
            x, xs = a[axis, i], b[axis]
            for j in range(len(terms)):
                terms[j] -= 0.5 * (xs[j] - x) ** 2
        top = _largest(terms)
        for j in range(len(terms)):
            terms[j] = elementary.exp(max(terms[j] - top, -600.0))
        out[i] = top + np.log(_total(terms))
    return out


@kernel({"nnan", "nsz"})
def rescale(log_z: Array, log_columns: Array, anchor: Array, keep: float, gain: float, out: Array) -> float:
    """Fills `out` with the next log z, and returns the largest change. In NumPy this costs a third of a sweep."""
    largest = 0.0
    for j in range(len(out)):
        out[j] = anchor[j] + keep * log_z[j] + gain * log_columns[j]
        change = abs(out[j] - log_z[j])
        largest = change if change > largest else largest
    return largest


class Coupling:
    """Work space for the sweeps of one update after another. A large Γ is recomputed and not stored."""

    def __init__(self, count: int, features: int) -> None:
        width = -(-count // _WIDTH) * _WIDTH
        self._single = np.zeros((2, features + features % 2, width), np.float32)
        self._gamma = _aligned(width if width**2 <= _MOST_STORED else 4, width)
        self._work = _aligned(3, width)
        self.precise_updates = 0

    def between(self, a: Array, b: Array, log_masses: Array) -> None:
        self._a, self._b, self._log_masses, self._fresh, self._fast = a, b, log_masses, True, True

    def sweep(self, log_z: Array) -> Array:
        """log Γᵀy, where y = masses / (Γz)."""
        a, b, log_masses = self._a, self._b, self._log_masses
        if self._fast:
            out, fresh, self._fresh = np.empty(len(log_z)), self._fresh, False
            if _fast_sweep(a, b, log_masses, log_z, self._single, self._gamma, self._work, fresh, out):
                return out
            self._fast = False
            self.precise_updates += 1
        return log_products(b, a, log_masses - log_products(a, b, log_z))


def _aligned(rows: int, width: int) -> Array:
    raw = np.zeros(rows * width + _WIDTH, np.float32)
    skip = -raw.ctypes.data % 64 // 4
    return raw[skip : skip + rows * width].reshape(rows, width)

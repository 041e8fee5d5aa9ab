"""Proximal updates through the transition matrix Γᵢⱼ = exp(−|aᵢ − bⱼ|²/2) between two clouds, held as k×n arrays.

The fast sweep is in float32, and reports when that range was not enough. The other works with logs in float64.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import elementary, handover
from proxflow.kernels.elementary import LOG2_E
from proxflow.kernels.jit import FUSED, REORDERED, kernel
from proxflow.kernels.singles import exp2, filled, load, store, total

_SAFE_SUM = 2.0**-36
"""Entries are raised to 2^−56, so a sum above this is off by under 1e-6 for each entry."""
_SAFE_COORDINATE = 300.0
"""Past this many widths of Γ from the centre, float32 positions would cost more than 1e-4."""
_MOST_STORED = 2**26
"""A Γ with more entries, which take 256 MB, is computed again at each sweep."""
_WIDTH = 16
"""Rows are padded to whole cache lines of float32."""


class Space(NamedTuple):
    """The arrays of a fast sweep, in float32, with rows of a whole number of vectors."""

    a: Array
    b: Array
    gamma: Array
    """Or only four rows for each half, if a large Γ is to be computed again at each sweep."""
    masses: Array
    z: Array
    columns: Array
    """For each half of the rows: Γᵀy, then the least sum of a row and the greatest y."""
    signal: Array

    @classmethod
    def of(cls, count: int, features: int) -> "Space":
        width = -(-count // _WIDTH) * _WIDTH
        a, b, gamma = (_aligned(one, width) for one in (features, features, width if width**2 <= _MOST_STORED else 8))
        masses, z = _aligned(2, width)
        return cls(a, b, gamma, masses, z, _aligned(2, width + _WIDTH), handover.new_signal())


def _aligned(rows: int, width: int) -> Array:
    raw = np.zeros(rows * width + _WIDTH, np.float32)
    skip = -raw.ctypes.data % 64 // 4
    return raw[skip : skip + rows * width].reshape(rows, width)


@kernel(FUSED)
def _narrow(a: Array, b: Array, space: Space) -> bool:
    """Centres both clouds, in units that make a squared distance a power of two. Spare columns meet nothing."""
    count = a.shape[1]
    unit = np.sqrt(LOG2_E / 2)
    far = 0
    for axis in range(len(a)):
        centre = a[axis, 0]
        old = space.a[axis]
        new = space.b[axis]
        for j in range(count):
            old[j] = (a[axis, j] - centre) * unit
            far += abs(old[j]) > _SAFE_COORDINATE
        for j in range(count):
            new[j] = (b[axis, j] - centre) * unit
        for j in range(count, len(old)):
            old[j] = old[0]
            new[j] = 1e6
    return far == 0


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
        out[j] = (logs[j] - top) * LOG2_E
    for j in range(0, len(out), _WIDTH):
        store(out, j, exp2(load(out, j, _WIDTH)))
    for j in range(len(logs), len(out)):
        out[j] = 0
    return top


@kernel(inline=True)
def _four_new(space: Space, i: int, j: int, at: int) -> tuple[Array, ...]:
    """A vector of each of four rows of Γ, from row `i` and column `j`. They are stored from entry `at`."""
    a = space.a
    b = space.b
    gamma = space.gamma
    width = len(space.z)
    p0 = p1 = p2 = p3 = filled(0, _WIDTH)
    for axis in range(len(a)):
        x = load(b, axis * width + j, _WIDTH)
        d0, d1, d2, d3 = x - a[axis, i], x - a[axis, i + 1], x - a[axis, i + 2], x - a[axis, i + 3]
        p0, p1, p2, p3 = p0 - d0 * d0, p1 - d1 * d1, p2 - d2 * d2, p3 - d3 * d3
    g0, g1, g2, g3 = exp2(p0), exp2(p1), exp2(p2), exp2(p3)
    store(gamma, at, g0)
    store(gamma, at + width, g1)
    store(gamma, at + 2 * width, g2)
    store(gamma, at + 3 * width, g3)
    return g0, g1, g2, g3


@kernel(inline=True)
def _four(gamma: Array, at: int, width: int) -> tuple[Array, ...]:
    return (
        load(gamma, at, _WIDTH),
        load(gamma, at + width, _WIDTH),
        load(gamma, at + 2 * width, _WIDTH),
        load(gamma, at + 3 * width, _WIDTH),
    )


@kernel(FUSED)
def _sweep_half(space: Space, count: int, half: int, fresh: int) -> None:
    """Both products are taken in one pass, four rows at a time, while those rows are in cache."""
    _, _, gamma, masses, z, _, _ = space
    columns = space.columns[half]
    middle = count // 8 * 4
    width = len(z)
    stored = len(gamma) >= width
    smallest = np.inf
    heaviest = 0.0
    for j in range(width):
        columns[j] = 0
    for i in range(half * middle, count if half else middle, 4):
        at = (i if stored else 4 * half) * width
        t0 = t1 = t2 = t3 = filled(0, _WIDTH)
        for j in range(0, width, _WIDTH):
            g0, g1, g2, g3 = _four(gamma, at + j, width) if stored and not fresh else _four_new(space, i, j, at + j)
            some = load(z, j, _WIDTH)
            t0, t1, t2, t3 = t0 + g0 * some, t1 + g1 * some, t2 + g2 * some, t3 + g3 * some
        s0, s1, s2, s3 = total(t0), total(t1), total(t2), total(t3)
        y0, y1, y2, y3 = masses[i] / s0, masses[i + 1] / s1, masses[i + 2] / s2, masses[i + 3] / s3
        smallest = min(smallest, s0, s1, s2, s3)
        heaviest = max(heaviest, y0, y1, y2, y3)
        for j in range(0, width, _WIDTH):
            g0, g1, g2, g3 = _four(gamma, at + j, width)
            store(columns, j, load(columns, j, _WIDTH) + y0 * g0 + y1 * g1 + y2 * g2 + y3 * g3)
    columns[width] = smallest
    columns[width + 1] = heaviest


@kernel()
def assist(space: Space, count: int) -> None:
    """For a second thread: takes the second half of each sweep, until the signal is closed."""
    while handover.take(space.signal):
        _sweep_half(space, count, 1, space.signal[1])
        handover.give_back(space.signal)


@kernel(FUSED)
def _fast_sweep(space: Space, count: int, fresh: int, offset: float, out: Array) -> bool:
    one = space.columns[0]
    other = space.columns[1]
    width = len(space.z)
    handover.offer(space.signal, fresh)
    _sweep_half(space, count, 0, fresh)
    if handover.take_back(space.signal):
        _sweep_half(space, count, 1, fresh)
    smallest = min(one[width], other[width])
    heaviest = max(one[width + 1], other[width + 1])
    lost = 0
    least = _SAFE_SUM * max(heaviest, 1 / np.float64(smallest) * 2.0**-10)
    for j in range(count):
        lost += not one[j] + other[j] > least
        out[j] = elementary.log(np.float64(one[j] + other[j])) + offset
    return smallest > _SAFE_SUM and lost == 0


@kernel(REORDERED)
def _total(values: Array) -> float:
    found = 0.0
    for j in range(len(values)):
        found += values[j]
    return found


@kernel(FUSED, allocates=True)
def log_products(a: Array, b: Array, log_z: Array) -> Array:
    """log Γz, for any range of values."""
    out = np.empty(a.shape[1])
    terms = np.empty(len(log_z))
    for i in range(len(out)):
        for j in range(len(terms)):
            terms[j] = log_z[j]
        for axis in range(len(a)):
            x = a[axis, i]
            xs = b[axis]
            for j in range(len(terms)):
                terms[j] -= 0.5 * (xs[j] - x) ** 2
        top = _largest(terms)
        for j in range(len(terms)):
            terms[j] = elementary.exp(max(terms[j] - top, -600.0))
        out[i] = top + np.log(_total(terms))
    return out


@kernel(allocates=True)
def _precise_sweep(a: Array, b: Array, log_masses: Array, log_z: Array) -> Array:
    log_y = log_products(a, b, log_z)
    for i in range(len(log_y)):
        log_y[i] = log_masses[i] - log_y[i]
    return log_products(b, a, log_y)


@kernel({"nnan", "nsz"})
def _rescale(log_z: Array, log_columns: Array, energy: Array, r: float) -> float:
    """Returns the largest change, which is the distance in Thompson's metric."""
    largest = 0.0
    for j in range(len(log_z)):
        moved = -r * (energy[j] + 1 + log_columns[j])
        change = abs(moved - log_z[j])
        log_z[j] = moved
        largest = change if change > largest else largest
    return largest


@kernel(allocates=True)
def update(
    space: Space, clouds: tuple[Array, ...], tolerance: float, most: int, log_values: Array, log_z: Array
) -> Array:
    """One update for each entry of the `clouds`, which are the old and the new points, the energies and exponents.

    It changes `log_values` and `log_z`, and returns each update's sweeps, its residual, and whether it needed logs.
    """
    old, new, energies, exponents = clouds
    found = np.empty((3, len(old)))
    log_columns = np.empty(len(log_z))
    for step in range(len(old)):
        fast = _narrow(old[step], new[step], space)
        level = _exponentiate(log_values, space.masses)
        sweeps = 0
        residual = np.inf
        while residual >= tolerance and sweeps < most:
            offset = level - _exponentiate(log_z, space.z)
            fast = fast and _fast_sweep(space, len(log_z), np.int64(sweeps == 0), offset, log_columns)
            if not fast:
                log_columns = _precise_sweep(old[step], new[step], log_values, log_z)
            sweeps = sweeps + 1
            residual = _rescale(log_z, log_columns, energies[step], exponents[step])
        for j in range(len(log_z)):
            log_values[j] = log_z[j] + log_columns[j]
        found[0, step] = sweeps
        found[1, step] = residual
        found[2, step] = not fast
    return found

"""Sums of Gaussian components over a whitened cloud, in float32 and in blocks. Γ is never stored."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import elementary
from proxflow.kernels.elementary import LOG2_E
from proxflow.kernels.jit import FUSED, LANES, aligned_rows, kernel
from proxflow.kernels.singles import exp2, filled, greater, load, store, total

_WIDTH = 32
"""Points at a time."""


def as_blocks(points: Array, weights: Array) -> tuple[Array, Array]:
    """d×n points as blocks×rows×LANES with at least two rows, and their weights as blocks×LANES. Padding is zero."""
    size, count = points.shape
    blocks = -(-count // LANES)
    padded = np.zeros((max(size, 2) + 1, blocks * LANES), np.float32)
    padded[:size, :count] = points
    padded[-1, :count] = weights
    shaped = padded.reshape(len(padded), blocks, LANES)
    return np.ascontiguousarray(shaped[:-1].transpose(1, 0, 2)), shaped[-1].copy()


@kernel(allocates=True)
def factorise(means: Array, covariances: Array) -> tuple[Array, Array]:
    """For each component, [W | −Wm] with log₂ density = peak − |W(x − m)|², and the peak. NaN if singular."""
    count, size = means.shape
    rows = max(size, 2)
    unit = np.sqrt(LOG2_E / 2)
    factors = np.zeros((count, rows, rows + 1), np.float32)
    peaks = np.empty(count)
    lower = np.zeros((size, size))
    inverse = np.zeros((size, size))
    for k in range(count):
        volume = 0.0
        for i in range(size):
            for j in range(i + 1):
                rest = covariances[k, i, j]
                for m in range(j):
                    rest -= lower[i, m] * lower[j, m]
                lower[i, j] = rest / lower[j, j] if j < i else np.sqrt(rest) if rest > 1e-12 else np.nan
            volume += np.log(lower[i, i])
            shift = 0.0
            for j in range(i + 1):
                rest = 1.0 if i == j else 0.0
                for m in range(j, i):
                    rest -= lower[i, m] * inverse[m, j]
                inverse[i, j] = rest / lower[i, i]
                factors[k, i, j] = unit * inverse[i, j]
                shift -= unit * inverse[i, j] * means[k, j]
            factors[k, i, rows] = shift
            volume += 0 * shift
        peaks[k] = -LOG2_E * (volume + size / 2 * np.log(2 * np.pi))
    return factors, peaks


@kernel(inline=True)
def _planar_terms(x: Array, first: int, factors: Array, peaks: Array, terms: Array) -> Array:
    """Stores log₂ of each component at the points from `first`, and returns the greatest."""
    x0 = load(x, first, _WIDTH)
    x1 = load(x, LANES + first, _WIDTH)
    top = filled(-1e30, _WIDTH)
    for k in range(len(peaks)):
        u = factors[k, 0, 0] * x0 + factors[k, 0, 2]
        v = factors[k, 1, 0] * x0 + (factors[k, 1, 1] * x1 + factors[k, 1, 2])
        term = peaks[k] - u * u - v * v
        store(terms, k * _WIDTH, term)
        top = greater(term, top)
    return top


@kernel(inline=True)
def _general_terms(x: Array, first: int, factors: Array, peaks: Array, terms: Array) -> Array:
    """The rows of the triangular W are taken in pairs, which share their loads of the points."""
    size = len(x)
    top = filled(-1e30, _WIDTH)
    for k in range(len(peaks)):
        w = factors[k]
        term = filled(peaks[k], _WIDTH)
        if size % 2:
            u = w[0, 0] * load(x, first, _WIDTH) + w[0, size]
            term = term - u * u
        for i in range(size % 2, size, 2):
            one = w[i]
            other = w[i + 1]
            u = filled(one[size], _WIDTH)
            v = filled(other[size], _WIDTH)
            for j in range(i + 2):
                row = load(x, j * LANES + first, _WIDTH)
                u = u + one[j] * row
                v = v + other[j] * row
            term = term - u * u - v * v
        store(terms, k * _WIDTH, term)
        top = greater(term, top)
    return top


@kernel(inline=True)
def _exponentiate(terms: Array, count: int, top: Array) -> Array:
    """Returns their sum."""
    sums = filled(0, _WIDTH)
    for k in range(count):
        term = exp2(load(terms, k * _WIDTH, _WIDTH) - top)
        store(terms, k * _WIDTH, term)
        sums = sums + term
    return sums


@kernel(FUSED, allocates=True)
def sweep(blocks: Array, weights: Array, factors: Array, peaks: Array, gather: bool) -> tuple[Array, Array]:
    """The log of the sum at each point, and with `gather` what each component takes of the points' weights.

    `peaks` (float32) hold the components' own weights.
    """
    count = len(peaks)
    logs = np.empty((len(blocks), LANES))
    rows = count * _WIDTH // LANES + 1
    work = aligned_rows(3, peaks)
    terms = aligned_rows(rows, peaks)
    taken = aligned_rows(rows, peaks)
    x = aligned_rows(blocks.shape[1], peaks)
    tops = work[0]
    sums = work[1]
    shares = work[2]
    for block in range(len(blocks)):
        for first in range(0, x.size, _WIDTH):
            store(x, first, load(blocks, block * x.size + first, _WIDTH))
        for first in range(0, LANES, _WIDTH):
            if len(x) == 2:
                top = _planar_terms(x, first, factors, peaks, terms)
            else:
                top = _general_terms(x, first, factors, peaks, terms)
            store(tops, first, top)
            store(sums, first, greater(_exponentiate(terms, count, top), 1))
            if gather:
                for n in range(first, first + _WIDTH):
                    shares[np.uint64(n)] = weights[block, np.uint64(n)] / sums[np.uint64(n)]
                share = load(shares, first, _WIDTH)
                for at in range(0, count * _WIDTH, _WIDTH):
                    store(taken, at, load(taken, at, _WIDTH) + load(terms, at, _WIDTH) * share)
        for n in range(LANES):
            logs[block, n] = tops[n] * (1 / LOG2_E) + elementary.log(np.float64(sums[n]))
    masses = np.empty(count)
    for k in range(count):
        masses[k] = total(load(taken, k * _WIDTH, _WIDTH))
    return logs.ravel(), masses

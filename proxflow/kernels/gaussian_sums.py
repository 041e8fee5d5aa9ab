"""Sums of Gaussian kernels over a whitened cloud, in float32 and in blocks. Γ is never stored."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import elementary
from proxflow.kernels.elementary import LOG2_E, exp2_single, f32
from proxflow.kernels.jit import FUSED, LANES, REORDERED, aligned_rows, kernel


def as_blocks(points: Array, weights: Array) -> tuple[Array, Array]:
    """d×n points as blocks×rows×LANES, and their weights as blocks×LANES. Padding is zero."""
    size, count = points.shape
    blocks = -(-count // LANES)
    padded = np.zeros((_rows(size) + 1, blocks * LANES), np.float32)
    padded[:size, :count], padded[-1, :count] = points, weights
    shaped = padded.reshape(len(padded), blocks, LANES)
    return np.ascontiguousarray(shaped[:-1].transpose(1, 0, 2)), shaped[-1].copy()


@kernel()
def _rows(size: int) -> int:
    return 2 if size <= 2 else -(-size // 4) * 4


@kernel(allocates=True)
def factorise(means: Array, covariances: Array) -> tuple[Array, Array]:
    """For each kernel, [W | −Wm] with log₂ density = peak − |W(x − m)|², and the peak. NaN if singular."""
    count, size = means.shape
    rows, unit = _rows(size), np.sqrt(LOG2_E / 2)
    factors, peaks = np.zeros((count, max(size, 2), rows + 1), np.float32), np.empty(count)
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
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


@kernel(FUSED, inline=True)
def _planar_terms(x: Array, factors: Array, peaks: Array, terms: Array, top: Array) -> None:
    for k in range(len(peaks)):
        a, b, c, d, e = (
            factors[k, 0, 0],
            factors[k, 0, 2],
            factors[k, 1, 0],
            factors[k, 1, 1],
            factors[k, 1, 2],
        )
        peak = peaks[k]
        for n in range(LANES):
            u, v = a * x[0, n] + b, c * x[0, n] + (d * x[1, n] + e)
            terms[k, n] = term = peak - u * u - v * v
            top[n] = term if term > top[n] else top[n]


@kernel(FUSED, inline=True)
def _general_terms(x: Array, factors: Array, peaks: Array, terms: Array, top: Array, partial: Array) -> None:
    """Each pass over the lanes takes four columns of a row of the triangular W."""
    for k in range(len(peaks)):
        for n in range(LANES):
            terms[k, n] = peaks[k]
        for i in range(factors.shape[1]):
            w, last = factors[k, i], i // 4 * 4
            shift = w[-1]
            for first in range(0, last + 1, 4):
                j0, j1, j2, j3 = (
                    np.uint64(first),
                    np.uint64(first + 1),
                    np.uint64(first + 2),
                    np.uint64(first + 3),
                )
                a, b, c, d = w[j0], w[j1], w[j2], w[j3]
                for n in range(LANES):
                    u = (partial[n] if first else shift) + a * x[j0, n] + b * x[j1, n] + c * x[j2, n] + d * x[j3, n]
                    if first == last:
                        terms[k, n] -= u * u
                    else:
                        partial[n] = u
        for n in range(LANES):
            top[n] = terms[k, n] if terms[k, n] > top[n] else top[n]


@kernel(REORDERED, inline=True)
def _gather(terms: Array, shares: Array, sums: Array) -> None:
    for k in range(len(terms)):
        mass = f32(0)
        for n in range(LANES):
            mass += terms[k, n] * shares[n]
        sums[k] += mass


@kernel(FUSED, allocates=True)
def sweep(blocks: Array, weights: Array, factors: Array, peaks: Array, size: int, gather: bool) -> tuple[Array, Array]:
    """The log of the sum at each point, and with `gather` what each kernel takes of the points' weights.

    `peaks` (float32) hold the kernels' own weights.
    """
    logs, sums = np.empty((len(blocks), LANES)), np.zeros(len(peaks))
    terms, work, x = (
        aligned_rows(len(peaks), peaks),
        aligned_rows(3, peaks),
        aligned_rows(blocks.shape[1], peaks),
    )
    top, total, partial = work[0], work[1], work[2]
    for block in range(len(blocks)):
        for row in range(len(x)):
            for n in range(LANES):
                x[row, n] = blocks[block, row, n]
        for n in range(LANES):
            top[n], total[n] = -1e30, 0
        if size <= 2:
            _planar_terms(x, factors, peaks, terms, top)
        else:
            _general_terms(x, factors, peaks, terms, top, partial)
        for k in range(len(peaks)):
            for n in range(LANES):
                terms[k, n] = term = exp2_single(terms[k, n] - top[n])
                total[n] += term
        for n in range(LANES):
            logs[block, n] = top[n] / LOG2_E + elementary.log(np.float64(max(total[n], f32(1))))
            total[n] = weights[block, n] / max(total[n], f32(1))
        if gather:
            _gather(terms, total, sums)
    return logs.ravel(), sums

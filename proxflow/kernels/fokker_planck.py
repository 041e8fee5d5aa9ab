"""The Fokker-Planck equation in one or two states, by central differences of order 8 and Runge-Kutta steps of order 4.

Nodes are laid out in one row, with a margin of zeros that a stencil cannot reach across.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import FUSED, kernel
from proxflow.kernels.tape import Routine, evaluate_at

MARGIN = 4
_SLOPE = (0.0, 4 / 5, -1 / 5, 4 / 105, -1 / 280)
_BEND = (-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560)
LARGEST_SLOPE = 1.74
LARGEST_BEND = 6.51
"""That the two stencils give for any wave of height 1."""


class Nodes(NamedTuple):
    """The nodes of a grid, with its margin."""

    points: Array
    """d×n. Those of the margin repeat their neighbours."""
    inside: Array
    """0 in the margin, and 1 elsewhere."""
    strides: Array
    spacings: Array


@kernel(FUSED)
def _add_stencil(out: Array, values: Array, weights: tuple[float, ...], sign: float, stride: int, scale: float) -> None:
    """`sign` is that of the weights behind a node."""
    w0, w1, w2, w3, w4 = weights
    first = MARGIN * stride
    target = out[first : len(out) - first]
    middle = values[first:]
    a1, a2, a3, a4 = middle[stride:], middle[2 * stride :], middle[3 * stride :], middle[4 * stride :]
    b1, b2, b3, b4 = values[3 * stride :], values[2 * stride :], values[stride:], values
    for n in range(len(target)):
        ahead = w0 * middle[n] + w1 * a1[n] + w2 * a2[n] + w3 * a3[n] + w4 * a4[n]
        target[n] += scale * (ahead + sign * (w1 * b1[n] + w2 * b2[n] + w3 * b3[n] + w4 * b4[n]))


@kernel(inline=True)
def _multiply(one: Array, other: Array, out: Array) -> None:
    for n in range(len(out)):
        out[n] = one[n] * other[n]


@kernel()
def _rate(nodes: Nodes, fields: Array, density: Array, work: Array, out: Array) -> None:
    """`fields` has f, then the diagonal of D = ggᵀ/2, then the other entry of D if that is not zero."""
    flux, product = (work[0], work[1])
    _, _, strides, spacings = nodes
    size = len(nodes.strides)
    for n in range(len(out)):
        out[n] = 0
    for axis in range(size):
        _multiply(fields[axis], density, flux)
        if axis == 0 and len(fields) > 2 * size:
            _multiply(fields[-1], density, product)
            _add_stencil(flux, product, _SLOPE, -1.0, strides[1], -2 / spacings[1])
        _add_stencil(out, flux, _SLOPE, -1.0, strides[axis], -1 / spacings[axis])
        _multiply(fields[size + axis], density, product)
        _add_stencil(out, product, _BEND, 1.0, strides[axis], 1 / spacings[axis] ** 2)


@kernel(FUSED, allocates=True)
def advance(nodes: Nodes, routine: Routine, rows: int, sizes: Array, density: Array) -> None:
    """The `routine` gives so many rows of fields: at the start, the middle and the end of each step in turn."""
    count = len(density)
    inside = nodes.inside
    fields = np.empty((rows, count))
    work = np.empty((2, count))
    stage = density.copy()
    rate = np.empty(count)
    total = np.empty(count)
    for step in range(len(sizes)):
        for part in range(4):
            if part != 2 and (len(routine.slots) or step + part == 0):
                evaluate_at(routine, 3 * step + (part + 1) // 2, nodes.points, fields)
            _rate(nodes, fields, stage, work, rate)
            share = sizes[step] / (3 if 0 < part < 3 else 6)
            reach = sizes[step] / (2 if part < 2 else 1)
            for n in range(count):
                total[n] = (total[n] if part else density[n]) + share * inside[n] * rate[n]
            for n in range(count):
                stage[n] = total[n] if part == 3 else density[n] + reach * inside[n] * rate[n]
        for n in range(count):
            density[n] = total[n]

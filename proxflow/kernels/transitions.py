"""The exact transition of dx = Ax dt + B dW, by a Taylor series with scaling and squaring.

This is method 3 of Moler and Van Loan (2003), extended to the integrals. Over twice the span the flow F becomes F²,
and the added covariance Q becomes Q + FQFᵀ.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import FUSED, kernel

_LARGEST_NORM = 1 / 8
"""The span is halved until Ah has this norm, at which a dozen terms of the series reach rounding."""
_MOST_TERMS = 32
"""The far end of a long chain of states has no term until a late order."""
_MOST_HALVINGS = 1100
"""So many take any finite norm under the largest."""
_BALANCINGS = 8
"""Further rounds would seldom save a halving."""


@kernel(allocates=True)
def fill(matrices: Array, noises: Array, spans: Array, found: Array) -> None:
    """Puts the four fields of `laws.transitions.Transitions` into `found`, which is 4×n×d×d and zero."""
    size = found.shape[2]
    work = np.zeros((3, size, size))
    for index in range(len(spans)):
        matrix = matrices[index % len(matrices)]
        span = spans[index]
        norm = _balanced_norm(matrix, span, work[0, 0], work[1, 0])
        halvings = 0
        while norm > _LARGEST_NORM and halvings < _MOST_HALVINGS:
            norm /= 2
            span /= 2
            halvings += 1
        change = found[0, index]
        integral = found[1, index]
        added = found[2, index]
        ramp = found[3, index]
        _sum_series(matrix, noises[index % len(noises)], span, integral, added, ramp, work)
        # exp(Ah) − I keeps the digits of slow modes, which adding I at each doubling would round away.
        _multiply(matrix, integral, change)
        for _ in range(halvings):
            _double(change, integral, added, ramp, span, work)
            span *= 2
        for i in range(size):
            change[i, i] += 1


@kernel()
def _balanced_norm(matrix: Array, span: float, units: Array, sums: Array) -> float:
    """The largest row sum of |Ah| in units that make it small. Damped power iteration finds them."""
    least = np.inf
    for i in range(len(units)):
        units[i] = 1.0
    for _ in range(_BALANCINGS):
        norm = 0.0
        for i in range(len(units)):
            sums[i] = _LARGEST_NORM / 8
            for j in range(len(units)):
                sums[i] += abs(matrix[i, j] * span) * (units[j] / units[i])
            norm = max(norm, sums[i])
        least = min(least, norm)
        for i in range(len(units)):
            units[i] = max(units[i] * np.sqrt(sums[i] / norm), 1e-150)
    return least


@kernel()
def _sum_series(
    matrix: Array, noise: Array, span: float, integral: Array, added: Array, ramp: Array, work: Array
) -> None:
    """Adds terms until one changes no entry, so that small entries get all their digits too."""
    size = len(matrix)
    term = work[0]
    noise_term = work[1]
    product = work[2]
    for i in range(size):
        for j in range(size):
            term[i, j] = span * (i == j)
            noise_term[i, j] = span * (noise[i, j] + noise[j, i]) / 2
    for order in range(2, _MOST_TERMS + 1):
        scale = span / order
        has_changed = False
        for i in range(size):
            for j in range(size):
                has_changed |= abs(term[i, j]) > 1e-17 * abs(integral[i, j])
                has_changed |= abs(noise_term[i, j]) > 1e-17 * abs(added[i, j])
                integral[i, j] += term[i, j]
                added[i, j] += noise_term[i, j]
                ramp[i, j] += scale * term[i, j]
        if not has_changed:
            return
        _multiply(matrix, term, product)
        for i in range(size):
            for j in range(size):
                term[i, j] = scale * product[i, j]
        _multiply(matrix, noise_term, product)
        for i in range(size):
            for j in range(size):
                noise_term[i, j] = scale * (product[i, j] + product[j, i])


@kernel()
def _double(change: Array, integral: Array, added: Array, ramp: Array, span: float, work: Array) -> None:
    """Turns the transition over a span into that over twice the span."""
    size = len(change)
    flow = work[0]
    product = work[1]
    transposed = work[2]
    for i in range(size):
        for j in range(size):
            flow[i, j] = change[i, j] + (i == j)
    _multiply(flow, added, product)
    for i in range(size):
        for j in range(size):
            transposed[i, j] = product[j, i]
    _multiply(flow, transposed, product)
    for i in range(size):
        for j in range(size):
            added[i, j] += (product[i, j] + product[j, i]) / 2
    _multiply(flow, ramp, product)
    _add(product, 1.0, ramp)
    _add(integral, span, ramp)
    _multiply(flow, integral, product)
    _add(product, 1.0, integral)
    _multiply(change, change, product)
    _add(change, 1.0, change)
    _add(product, 1.0, change)


@kernel(FUSED)
def _multiply(left: Array, right: Array, product: Array) -> None:
    for i in range(len(left)):
        row = product[i]
        for j in range(len(row)):
            row[j] = 0.0
        for k in range(len(left)):
            if left[i, k] != 0:
                for j in range(len(row)):
                    row[j] += left[i, k] * right[k, j]


@kernel()
def _add(matrix: Array, scale: float, total: Array) -> None:
    for i in range(len(total)):
        for j in range(len(total)):
            total[i, j] += scale * matrix[i, j]

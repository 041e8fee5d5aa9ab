"""Transitions of linear equations with constant coefficients."""

import numpy as np

from proxflow.common.arrays import Array, symmetric


def transitions(matrices: Array, noises: Array, spans: Array) -> tuple[Array, Array, Array]:
    """exp(Ah), ∫exp(As) ds and ∫exp(As) N exp(As)ᵀ ds over [0, h], for stacks of A, N and h.

    A series over a tiny span, doubled up to h. Van Loan's block exponential would overflow for a stiff A,
    and its pivoting would make the result depend on the units.
    """
    from scipy.linalg import matrix_balance

    size = matrices.shape[-1]
    largest = np.abs(matrices * spans[:, None, None]).max(axis=0)
    norm = np.abs(matrix_balance(largest, permute=False)[0]).sum(axis=1).max()
    doublings = max(0, int(np.ceil(np.log2(8 * norm + 1e-300))))
    h = (spans / 2.0**doublings)[:, None, None]
    scaled = matrices * h
    integral = term = np.eye(size) * h
    added = spread = noises * h
    for order in range(2, 12 + min(2 * size, 20)):
        term = scaled @ term / order
        spread = 2 * symmetric(scaled @ spread) / order
        integral, added = integral + term, added + spread
    # exp(Ah) − I keeps the digits of slow modes, which adding I at each doubling would round away.
    change = matrices @ integral
    for _ in range(doublings):
        flow = change + np.eye(size)
        added = added + flow @ added @ np.swapaxes(flow, 1, 2)
        integral = integral + flow @ integral
        change = 2 * change + change @ change
    return change + np.eye(size), integral, symmetric(added)

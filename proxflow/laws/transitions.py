"""Transitions of linear equations with constant coefficients."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, symmetric


class Transitions(NamedTuple):
    """The integrals are over [0, h]."""

    flow: Array
    """exp(Ah)"""
    integral: Array
    """∫exp(As) ds"""
    added: Array
    """∫exp(As) N exp(As)ᵀ ds"""
    ramp: Array
    """∫exp(As) (h − s) ds, the response to a force that grows from zero at a unit rate."""


def transitions(matrices: Array, noises: Array, spans: Array) -> Transitions:
    """For stacks of A, N and h.

    A series over a tiny span, doubled up to h. Van Loan's block exponential would overflow for a stiff A,
    and its pivoting would make the result depend on the units.
    """
    from scipy.linalg import matrix_balance

    size = matrices.shape[-1]
    largest = np.abs(matrices * spans[:, None, None]).max(axis=0, initial=0.0)
    norm = largest.sum(axis=1).max()
    if size > 1 and 8 * norm > 1:
        norm = matrix_balance(largest, permute=False)[0].sum(axis=1).max()
    doublings = max(0, int(np.ceil(np.log2(8 * norm + 1e-300))))
    h = (spans / 2.0**doublings)[:, None, None]
    scaled = matrices * h
    integral = term = np.eye(size) * h
    added = spread = noises * h
    ramp = term * h / 2
    for order in range(2, 12 + min(2 * size, 20)):
        term = scaled @ term / order
        spread = 2 * symmetric(scaled @ spread) / order
        if not (np.count_nonzero(term) or np.count_nonzero(spread)):  # It ends for a chain of integrators.
            break
        integral, added = integral + term, added + spread
        ramp = ramp + term * h / (order + 1)
    # exp(Ah) − I keeps the digits of slow modes, which adding I at each doubling would round away.
    change = matrices @ integral
    for _ in range(doublings):
        flow = change + np.eye(size)
        added = added + flow @ added @ np.swapaxes(flow, 1, 2)
        ramp, integral, h = ramp + flow @ ramp + h * integral, integral + flow @ integral, 2 * h
        change = 2 * change + change @ change
    return Transitions(change + np.eye(size), integral, symmetric(added), ramp)

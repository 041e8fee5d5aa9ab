"""Transitions of linear equations with constant coefficients."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.transitions import fill


class Transitions(NamedTuple):
    """What dx = Ax dt + B dW does in a span h, with N = BBᵀ. The integrals are over [0, h]."""

    flow: Array
    """exp(Ah)"""
    integral: Array
    """∫exp(As) ds"""
    added: Array
    """∫exp(As) N exp(As)ᵀ ds"""
    ramp: Array
    """∫exp(As) (h − s) ds, the response to a force that grows from zero at a unit rate."""


def transitions(matrices: Array, noises: Array, spans: Array) -> Transitions:
    """Takes a stack of spans h, and stacks of A and N with one matrix for each span or one for all.

    Van Loan's block exponential would overflow for a stiff A, and its pivoting would make the units matter.
    """
    found = np.zeros((4, len(spans), *matrices.shape[1:]))
    fill(np.array(matrices, float, order="C"), np.array(noises, float, order="C"), np.array(spans, float), found)
    return Transitions(found[0], found[1], found[2], found[3])

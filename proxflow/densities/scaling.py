"""The scaling iteration of a proximal update, which both methods run.

A coupling M = diag(y) Γ diag(z) has its row sums held at given masses, so y = masses / (Γz). Its column
sums z ⊙ Γᵀy are tied to a target by relative entropy, which turns each sweep into

    log z ← offset + keep · log z + gain · log Γᵀy
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.coupling import rescale

Sweep = Callable[[Array], Array]
"""From log z to log Γᵀy."""


class Scaling(NamedTuple):
    log_z: Array
    log_columns: Array
    """log Γᵀy, from the sweep that gave this z."""
    iterations: int
    residual: float
    """The last change of log z, which is the distance in Thompson's metric."""


def scale(sweep: Sweep, log_z: Array, offset: Array, keep: float, gain: float, tolerance: float, most: int) -> Scaling:
    iterations = 0
    while True:
        log_columns = sweep(log_z)
        moved = np.empty(len(log_z))
        residual = rescale(log_z, log_columns, offset, keep, gain, moved)
        log_z, iterations = moved, iterations + 1
        if not residual >= tolerance or iterations == most:
            return Scaling(log_z, log_columns, iterations, residual)

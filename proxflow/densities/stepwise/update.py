"""The proximal update of Caluya and Halder (IEEE Transactions on Automatic Control, 2020), by Sinkhorn-like sweeps.

Rows stand for the old points, and columns for the new ones.

Γ = exp(−C / 2ε)     ξ = exp(−βψ − 1)     r = 1 / (1 + βε/h)
repeat  y = ϱ_old / (Γz),  z = (ξ / Γᵀy)^r     then  ϱ = z ⊙ Γᵀy
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.kernels import coupling, handover

_FEWEST_SHARED = 128
"""With fewer points, a sweep costs less than handing it over."""


class Sweeps(NamedTuple):
    """What some updates took, with an entry for each."""

    counts: Array
    residuals: Array
    """The last change of log z."""
    in_logs: Array
    """1 where float32 was not enough."""


class Values:
    """log ϱ at the points. The z of each update is the first guess of the next."""

    def __init__(self, logs: Array, features: int, tolerance: float, most_sweeps: int) -> None:
        self.logs = logs.copy()
        self.log_z = np.zeros(len(logs))
        self._limits = (float(tolerance), most_sweeps)
        self._space = coupling.Space.of(len(logs), features)

    def update(self, old: Array, new: Array, energies: Array, exponents: Array) -> Sweeps:
        """Takes S steps, given S×k×n points in units of √ε, βψ at the old ones, and r."""
        clouds = tuple(np.ascontiguousarray(part, float) for part in (old, new, energies, exponents))
        return Sweeps(*coupling.update(self._space, clouds, *self._limits, self.logs, self.log_z))

    @contextmanager
    def assisted(self, run: Run) -> Iterator[None]:
        """An idle thread takes half of each sweep meanwhile, which does not change its result."""
        space = self._space
        count = len(self.logs)
        finish = run.begin(partial(coupling.assist, space), [count] * (count >= _FEWEST_SHARED))
        try:
            yield
        finally:
            space.signal[0] = handover.CLOSED
            finish()
            space.signal[0] = handover.IDLE

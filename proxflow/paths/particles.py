"""Weighted paths at one time, as a plain value."""

from typing import Any, NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.resampling import weigh

Drawn = tuple[Array, Any, Any]
"""d×n points, and for each event its counts and its first times on them."""


class Particles(NamedTuple):
    """A weighted ensemble. It holds no noise and no tape, so it can be copied, resampled and sent to another
    process.
    """

    state: Array
    """A column for each path. The rows are the states, and then what has happened to it, as `Stepper` lays them out."""
    weights: Array
    """They sum to 1."""
    time: float

    def take(self, chosen: Array) -> "Particles":
        """Copies of these, with equal weights."""
        return Particles(self.state.take(chosen, axis=1), np.full(len(chosen), 1 / len(chosen)), self.time)

    def weighed(self, logs: Array) -> tuple["Particles", float]:
        """With each weight times a likelihood, and the log of the mean likelihood. That is NaN if all are zero."""
        logs = logs if self.weights.min() > 0 else np.where(self.weights > 0, logs, -np.inf)
        weights = np.empty(len(logs))
        return Particles(self.state, weights, self.time), weigh(logs, logs.max(), self.weights, weights)

"""Tells when the readings keep favouring states so far out that the grid has cut them off, or resolves them badly.

It is Page's CUSUM test (1954) for each of some offsets from the predicted mean: S ← max(S + log p(y | x) − log Z, 0),
where Z is the reading's likelihood under the filter. If the model is right, S passes s with a chance of about e⁻ˢ.
"""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array

_OFFSETS = np.outer([-1, 1], np.geomspace(5, 1e4, 80)).ravel()
"""In standard deviations."""
_MOST_GAIN = 10.0
"""From one reading. The grid is laid out for the next reading, so it holds a single outlier."""
_ALARM = 30.0
"""Mass from this far under the peak may then have become the bulk, and the grid is checked only on the bulk."""


class FarStates:
    """The sums of the test."""

    def __init__(self) -> None:
        self._sums = np.zeros(len(_OFFSETS))

    def are_favoured(self, mean: float, std: float, logs: Callable[[Array], Array], log_likelihood: float) -> bool:
        """Takes the predicted moments, and the reading's log likelihood at any states and under the filter."""
        gains = np.minimum(logs(mean + std * _OFFSETS) - log_likelihood, _MOST_GAIN)
        self._sums = np.maximum(self._sums + gains, 0)
        return bool(self._sums.max() > _ALARM)

"""A Markov chain in continuous time on a line of nodes, solved by uniformisation (Jensen, 1953).

Every term is positive, so a mass of 1e-200 has as many digits as the largest.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from proxflow.common.arrays import Array
from proxflow.kernels import chains

_NO_JUMPS = np.empty((2, 0), np.int64)
_MOST_WORK = 4e8
"""Nodes times steps for one interval: some tenths of a second."""


class BeyondGridError(Exception):
    """The grid cannot hold the law. The text says why."""


class Chain(NamedTuple):
    """Its rates."""

    leaving: Array
    """From each node, in all."""
    band: Array
    """Into each node from the one below, a row that is not used, and into each from the one above."""
    jumps: Array = _NO_JUMPS
    """Rows of sources and of targets."""
    jump_rates: Array = np.empty(0)

    def moved(self, masses: Array, span: float) -> Array:
        """Each row of masses, so much later."""
        mean = 1.05 * float(self.leaving.max()) * span
        if not mean * masses.size < _MOST_WORK:
            raise BeyondGridError("it would need too many nodes and steps" if mean < np.inf else "a rate is not finite")
        if not mean:
            return masses
        steps = np.arange(int(mean + 12 * np.sqrt(mean) + 40))
        shares = np.exp(steps * np.log(mean) - mean - gammaln(steps + 1))
        shares[: max(int(mean - 12 * np.sqrt(mean)), 0)] = 0  # They would only add to the law where it was before.
        band = self.band * (span / mean)
        band[1] = 1 - self.leaving * (span / mean)
        return chains.mix_powers(band, self.jumps, self.jump_rates * (span / mean), shares / shares.sum(), masses)

"""Moves masses along a Markov chain on a line of nodes."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import FUSED, kernel

_NEGLIGIBLE = 1e-280
"""Masses under this count as zero, since arithmetic on subnormal numbers is slow."""


@kernel(FUSED, allocates=True)
def mix_powers(band: Array, jumps: Array, chances: Array, shares: Array, masses: Array) -> Array:
    """Σₖ shares[k] Pᵏ·row, for each row of `masses`.

    The rows of `band` hold P's chances to come from the node below, to stay, and to come from the node above. The
    rows of `jumps` hold the sources and the targets of its further entries, which are `chances`.
    """
    count = masses.shape[1]
    totals = np.zeros_like(masses)
    now, later = np.zeros(count + 2), np.zeros(count + 2)
    below, stay, above = band[0], band[1], band[2]
    for row in range(len(masses)):
        total = totals[row]
        for node in range(count):
            now[node + 1] = masses[row, node]
        for share in shares:
            lower, middle, upper, moved = now[:-2], now[1:-1], now[2:], later[1:-1]
            for node in range(count if share > 0 else 0):
                total[node] += share * middle[node] if middle[node] > _NEGLIGIBLE / share else 0.0
            for node in range(count):
                mass = below[node] * lower[node] + stay[node] * middle[node] + above[node] * upper[node]
                moved[node] = mass if mass > _NEGLIGIBLE else 0.0
            for jump in range(len(chances)):
                moved[jumps[1, jump]] += chances[jump] * middle[jumps[0, jump]]
            now, later = later, now
    return totals

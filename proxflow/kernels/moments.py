"""The running moments of paths, a block at a time."""

from proxflow.common.arrays import Array
from proxflow.kernels.jit import LANES, REORDERED, kernel


@kernel(REORDERED)
def add_moments(r: Array, weights: Array, centred: Array, total: Array) -> None:
    """Merges a block into `total`, which holds a mass, a mean and the lower half of a scatter matrix."""
    size, mass = len(centred), 0.0
    for k in range(LANES):
        mass += weights[k]
    if mass < 1e-200:
        return
    share = mass / (total[0] + mass)
    gaps = total[1 + size + size * size :]
    for i in range(size):
        # Summing offsets keeps the digits of a narrow cloud far from the origin.
        origin, offset = r[i, 0], 0.0
        for k in range(LANES):
            centred[i, k] = r[i, k] - origin
        for k in range(LANES):
            offset += weights[k] * centred[i, k]
        mean = origin + offset / mass
        for k in range(LANES):
            centred[i, k] = r[i, k] - mean
        gaps[i] = mean - total[1 + i]
        total[1 + i] += share * gaps[i]
        for j in range(i + 1):
            scatter = 0.0
            for k in range(LANES):
                scatter += weights[k] * centred[i, k] * centred[j, k]
            total[1 + size + i * size + j] += scatter + (share * total[0]) * gaps[i] * gaps[j]
    total[0] += mass

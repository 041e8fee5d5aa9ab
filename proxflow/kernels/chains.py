"""Moves masses along a Markov chain on a line of nodes.

With Poisson `shares` this is uniformisation (Jensen, 1953): exp(Qt) = Σₖ Poisson(k; λt) Pᵏ, where P = I + Q/λ.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import FUSED, kernel
from proxflow.kernels.noise import GOLDEN, mix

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
    now = np.zeros(count + 2)
    later = np.zeros(count + 2)
    below = band[0]
    stay = band[1]
    above = band[2]
    for row in range(len(masses)):
        total = totals[row]
        for node in range(count):
            now[node + 1] = masses[row, node]
        for share in shares:
            lower = now[:-2]
            middle = now[1:-1]
            upper = now[2:]
            moved = later[1:-1]
            for node in range(count if share > 0 else 0):
                total[node] += share * middle[node] if middle[node] > _NEGLIGIBLE / share else 0.0
            for node in range(count):
                mass = below[node] * lower[node] + stay[node] * middle[node] + above[node] * upper[node]
                moved[node] = mass if mass > _NEGLIGIBLE else 0.0
            for jump in range(len(chances)):
                moved[jumps[1, jump]] += chances[jump] * middle[jumps[0, jump]]
            now, later = later, now
    return totals


@kernel(FUSED, allocates=True)
def trace_back(
    entries: tuple[Array, Array, Array, Array],
    shares: Array,
    masses: Array,
    key: np.uint64,
    nodes: Array,
    counts: Array,
    firsts: Array,
) -> Array:
    """Draws each path backwards from its node, given these masses at the start. Returns its number of steps.

    `entries` are those of P: where each target's begin, their sources, their chances and their events or −1.
    """
    begins, sources, chances, owners = entries
    laws = np.zeros((len(shares), len(masses)))
    totals = np.empty((len(masses), len(shares)))
    for node in range(len(masses)):
        laws[0, node] = masses[node]
        totals[node, 0] = shares[0] * masses[node]
    for step in range(1, len(shares)):
        for node in range(len(masses)):
            mass = 0.0
            for entry in range(begins[node], begins[node + 1]):
                mass += chances[entry] * laws[step - 1, sources[entry]]
            laws[step, node] = mass if mass > _NEGLIGIBLE else 0.0
            totals[node, step] = totals[node, step - 1] + shares[step] * laws[step, node]
    lengths = np.zeros(len(nodes), np.int64)
    for path in range(len(nodes)):
        node = nodes[path]
        key = key + GOLDEN
        level = _uniform(key) * totals[node, -1]
        while totals[node, lengths[path]] < level:
            lengths[path] += 1
        for step in range(lengths[path], 0, -1):
            key += GOLDEN
            entry = begins[node]
            left = _uniform(key) * laws[step, node]
            while entry < begins[node + 1] - 1 and (left := left - chances[entry] * laws[step - 1, sources[entry]]) > 0:
                entry += 1
            node = sources[entry]
            if owners[entry] >= 0:
                counts[owners[entry], path] += 1
                firsts[owners[entry], path] = step
        nodes[path] = node
    return lengths


@kernel(inline=True)
def _uniform(key: np.uint64) -> float:
    """A uniform number that stays clear of 0 and 1, so that rounding picks nothing that has no mass."""
    return (float(mix(key) >> np.uint64(24)) + 0.5) * 2.0**-40

"""Whether two samples have one law: a permutation test of their energy distance (Székely and Rizzo, 2004).

energy = 2 E|X − Y| − E|X − X′| − E|Y − Y′|
"""

import numpy as np

from proxflow.common.arrays import Array

_PERMUTATIONS = 999
"""With the sample itself they make 1,000, so the least p-value is 0.001."""
_TIED = 1e-11
"""Energies that are closer than this differ only by rounding."""


def p_value(first: Array, second: Array, periods: Array, generator: np.random.Generator) -> float:
    """Ties are broken at random, so that it is uniform for counts and for few points too."""
    from scipy.spatial.distance import cdist

    if not (pooled := _standardised(np.vstack([first, second]), periods)).size:
        return 1.0
    signs = np.r_[np.full(len(first), 1 / len(first)), np.full(len(second), -1 / len(second))]
    labels = np.vstack([signs, generator.permuted(np.tile(signs, (_PERMUTATIONS, 1)), axis=1)])
    energies = -np.einsum("ij,ij->i", labels @ cdist(pooled, pooled), labels)
    excess = energies[1:] - energies[0]
    rank = 1 + (excess > _TIED).sum() + generator.integers((np.abs(excess) <= _TIED).sum() + 1)
    return float(rank / (_PERMUTATIONS + 1))


def _standardised(points: Array, periods: Array) -> Array:
    """A periodic state becomes a point on a circle. A state with no spread is left out."""
    parts = [np.empty((len(points), 0))]
    for values, period in zip(points.T, periods, strict=True):
        angles = 2 * np.pi * values / (period or 1)
        part = np.c_[np.cos(angles), np.sin(angles)] if period else values[:, None]
        offsets = part - part.mean(axis=0)
        if (spread := np.linalg.norm(offsets) / np.sqrt(len(part))) > 1e-13 * np.abs(part).max():
            parts.append(offsets / spread)
    return np.hstack(parts)

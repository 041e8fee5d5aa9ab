"""Array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""Of float64, unless its place says otherwise."""


def symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) * 0.5


def golden_sequence(count: int, offset: float = 0.0) -> Array:
    """Numbers in [0, 1) of which every leading part is evenly spread, and which no period lines up with."""
    return (np.arange(count) * 0.6180339887498949 + offset) % 1


def effective_size(weights: Array) -> float:
    """Of weights that sum to 1."""
    return float(1 / (weights @ weights))


def finite(values: Array) -> Array:
    """Zero in place of what is infinite or not a number."""
    return np.where(np.isfinite(values), values, 0.0)


def spread_over(weights: Array, count: int) -> Array:
    """Indices by weights that sum to 1. Every leading part is evenly spread."""
    levels = golden_sequence(count, 0.5)
    if weights.min() == weights.max():
        return (levels * len(weights)).astype(np.int64)
    return np.cumsum(weights)[:-1].searchsorted(levels)


def column_codes(rows: Array) -> Array:
    """For each column, a number that only equal columns share."""
    codes = np.zeros(rows.shape[1], np.int64)
    for row in rows[np.ptp(rows, axis=1) > 0]:
        codes = np.unique(codes * len(codes) + np.unique(row, return_inverse=True)[1], return_inverse=True)[1]
    return codes

"""The array type, and small functions of arrays and weights."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""Its entries are float64, unless its place says otherwise."""


def symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) * 0.5


def golden_sequence(count: int, offset: float = 0.0) -> Array:
    """The golden ratio's low-discrepancy sequence in [0, 1). No period lines up with it."""
    return (np.arange(count) * 0.6180339887498949 + offset) % 1


def effective_size(weights: Array) -> float:
    """The effective sample size 1/Σw² of weights that sum to 1 (Kong, Liu and Wong, 1994)."""
    return float(1 / (weights @ weights))


def finite(values: Array) -> Array:
    """Zero in place of what is infinite or not a number."""
    return np.where(np.isfinite(values), values, 0.0)


def spread_over(weights: Array, count: int) -> Array:
    """Draws indices by weights that sum to 1, at the `golden_sequence`. Every leading part is evenly spread."""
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

"""Calibration weights, with which a few points have the averages of the whole ensemble.

They are those of the regression estimator (Deville and Särndal, 1992): w′ = w (1 + λ·features), cut off at zero.
"""

import numpy as np

from proxflow.common.arrays import Array

_POINTS_PER_FEATURE = 10
"""Features beyond one for so many points are left out."""


def calibrated(weights: Array, features: Array) -> Array:
    """The nearest weights under which the rows of `features` average to zero, as far as the points allow."""
    rows = np.vstack([np.ones(len(weights)), features[: len(weights) // _POINTS_PER_FEATURE]])
    rows /= np.maximum(np.sqrt(rows**2 @ weights), 1e-300)[:, None]
    gaps = np.r_[1, np.zeros(len(rows) - 1)] - rows @ weights
    changed = weights * np.maximum(1 + np.linalg.lstsq((rows * weights) @ rows.T, gaps, rcond=1e-8)[0] @ rows, 0)
    return changed / changed.sum()

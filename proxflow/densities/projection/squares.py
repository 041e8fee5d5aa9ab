"""Least squares on many points, by normal equations that are summed in parallel."""

import numpy as np
from scipy import linalg

from proxflow.common.arrays import Array
from proxflow.common.run import Run

_RIDGE = 1e-11
"""Features overlap, as a covariate and its bounded form nearly do, so their normal equations are close to singular."""
_THREAD_WORK = 3e7
"""Fewer multiplications do not repay a second thread."""


def products(one: Array, other: Array, run: Run) -> Array:
    """one·otherᵀ"""
    half = one.shape[1] // 2

    def part(columns: slice) -> Array:
        rows = one[:, columns]
        return rows @ (rows if other is one else other[:, columns]).T

    first, second = run.map(part, [slice(half), slice(half, None)], one.size * len(other) > _THREAD_WORK)
    return first + second


class Squares:
    """The Cholesky factor of the normal equations, for a row of each feature. Raises LinAlgError if not finite."""

    def __init__(self, rows: Array, gram: Array) -> None:
        self.rows = rows
        self.gram = gram
        self._sizes = np.sqrt(np.diag(gram)) + 1e-300
        unit = gram / self._sizes / self._sizes[:, None]
        if not np.isfinite(unit).all():
            raise np.linalg.LinAlgError
        unit[np.diag_indices(len(unit))] += _RIDGE
        self._lower = linalg.cholesky(unit, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, target: Array) -> Array:
        right = self.rows @ target / self._sizes
        return linalg.cho_solve((self._lower, True), right, check_finite=False) / self._sizes

    def within(self, overlaps: Array) -> Array:
        """Orthonormal coordinates of what the features explain, of other rows that have these products with theirs."""
        return linalg.solve_triangular(self._lower, overlaps / self._sizes[:, None], lower=True, check_finite=False)

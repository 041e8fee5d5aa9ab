"""The law of one state, on a grid."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from proxflow.arrays import Array
from proxflow.gaussians import Mixture

_SCORES = np.linspace(-4, 4, 129)
KNOT_LEVELS = np.array([NormalDist().cdf(score) for score in _SCORES])
"""The levels of the quantiles that a result stores. They crowd into the tails. Part of the stored format."""
_GRID_POINTS = 401


@dataclass(frozen=True, eq=False)
class Marginal:
    """An increasing grid, which is denser where the mass is, with the density and distribution on it."""

    grid: Array
    pdf: Array
    cdf: Array


def smooth_quantiles(knots: Array, ensemble: float) -> Mixture:
    """A kernel estimate from the quantiles of an ensemble of that effective size."""
    widths = np.diff(knots)
    # The slope of the quantiles against normal scores is a local standard deviation, so the
    # bandwidth narrows in a sharp mode and widens in a long tail. The median steps over gaps.
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(widths, 8, mode="reflect"), 17)
    slopes = np.median(windows, axis=1) / (_SCORES[1] - _SCORES[0])
    bandwidths = np.maximum(0.7 * ensemble**-0.2 * slopes, 1e-4 * (knots[96] - knots[32] or widths.sum()))
    masses = np.diff(KNOT_LEVELS)
    variances = bandwidths**2 + np.minimum(widths**2 / 6, 4 * bandwidths**2)
    return Mixture(masses / masses.sum(), (knots[:-1] + widths / 2)[:, None], variances[:, None, None])


def marginal_of(law: Mixture) -> Marginal:
    """Tabulates a mixture in one dimension."""
    from scipy.special import ndtr

    means, spreads = law.means[:, 0], np.sqrt(law.covariances[:, 0, 0])

    def tabulate(grid: Array) -> Marginal:
        scores = (grid[:, None] - means) / spreads
        pdf = np.exp(-(scores**2) / 2) @ (law.weights / spreads) / np.sqrt(2 * np.pi)
        return Marginal(grid, pdf, np.clip(np.maximum.accumulate(ndtr(scores) @ law.weights), 0, 1))

    table = tabulate(np.linspace((means - 5 * spreads).min(), (means + 5 * spreads).max(), _GRID_POINTS))
    for _ in range(4):
        # Space the points evenly in a blend of distance and the root of the density, without the far tails.
        first = max(int(np.searchsorted(table.cdf, 1e-6)) - 1, 0)
        keep = slice(first, int(np.searchsorted(table.cdf, 1 - 1e-6)) + 1)
        gaps = np.diff(table.grid[keep])
        roots = np.sqrt(np.diff(table.cdf[keep]) * gaps)
        along = np.r_[0, np.cumsum(gaps / gaps.sum() + 2 * roots / roots.sum())]
        table = tabulate(np.unique(np.interp(np.linspace(0, 3, _GRID_POINTS), along, table.grid[keep])))
    return table

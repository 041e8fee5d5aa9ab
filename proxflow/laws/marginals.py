"""The law of one state, on a grid."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Mixture

_SCORES = np.linspace(-4, 4, 129)
KNOT_LEVELS = np.array([NormalDist().cdf(score) for score in _SCORES])
"""The levels of the quantiles that a result stores. They crowd into the tails. Part of the stored format."""
_GRID_POINTS = 401
_TAIL = 1e-6
"""The mass that a grid leaves out in each tail."""
_MISSED_MASS = 0.005
"""A grid is refused if its total mass is further than this from 1."""
_FEWEST_PATHS = 15
"""On each side of a Gaussian, to set its width. Fewer would turn chance clusters in a tail into spikes."""


@dataclass(frozen=True, eq=False)
class Marginal:
    """An increasing grid, which is denser where the mass is, with the density and distribution on it."""

    grid: Array
    pdf: Array
    cdf: Array


def smooth_quantiles(knots: Array, ensemble: float) -> Mixture:
    """A variable-bandwidth kernel density estimate (Silverman, 1986, chapter 5), from an ensemble's quantiles.

    `ensemble` is its effective size n, and the bandwidth is 0.85 n^(−1/5) local standard deviations.
    """
    # Beyond its extreme paths an ensemble has no quantiles, and the knots only repeat.
    skip = min(int(np.searchsorted(KNOT_LEVELS, 0.5 / ensemble)), 48)
    inner = slice(skip, len(knots) - skip)
    widths = np.diff(knots[inner])
    masses = np.diff(np.r_[0, KNOT_LEVELS[inner][1:-1], 1])
    # The slope of the quantiles against normal scores is a local standard deviation, so the
    # bandwidth narrows in a sharp mode and widens in a long tail.
    levels = KNOT_LEVELS[inner]
    places = np.arange(len(widths))
    lows = np.minimum(np.searchsorted(levels, levels[:-1] - _FEWEST_PATHS / ensemble), places - 6).clip(0)
    highs = np.maximum(np.searchsorted(levels, levels[1:] + _FEWEST_PATHS / ensemble), places + 7)
    # The widest piece of each window is left out, since it may be the gap between two modes.
    typical = [np.sort(widths[low:high])[:-1].mean() for low, high in zip(lows, highs, strict=True)]
    slopes = np.array(typical) / (_SCORES[1] - _SCORES[0])
    centres = knots[inner][:-1] + widths / 2
    bandwidths = 0.85 * ensemble**-0.2 * slopes
    on_a_point = bandwidths <= np.maximum(256 * np.spacing(np.abs(centres)), 1e-140)
    bandwidths[on_a_point] = 1e-4 * (knots[80] - knots[48] or np.ptp(knots))
    spreads = np.sqrt(bandwidths**2 + np.minimum(widths**2 / 6, 4 * bandwidths**2))
    # Where the mass piles up towards an end, no Gaussian reaches further than the last one does.
    spreads = np.min([spreads, spreads[0] + (centres - centres[0]) / 3, spreads[-1] + (centres[-1] - centres) / 3], 0)
    return Mixture(masses, centres[:, None], spreads[:, None, None] ** 2)


def integrated(grid: Array, pdf: Array) -> Marginal | None:
    """None if the grid has missed some of the mass."""
    cdf = np.r_[0, np.cumsum(np.diff(grid) * (pdf[1:] + pdf[:-1]) / 2)]
    return Marginal(grid, pdf / cdf[-1], cdf / cdf[-1]) if abs(cdf[-1] - 1) < _MISSED_MASS else None


def marginal_of(law: Mixture, ends: tuple[float, float] = (-np.inf, np.inf)) -> Marginal:
    """Tabulates a mixture in one dimension, given that it lies between two ends."""
    from scipy.special import ndtr

    means = law.means[:, 0]
    spreads = np.sqrt(law.covariances[:, 0, 0])
    under, within = ndtr((np.array(ends)[:, None] - means) / spreads) @ law.weights
    within -= under

    def tabulate(grid: Array) -> Marginal:
        scores = (grid[:, None] - means) / spreads
        pdf = np.exp(-(scores**2) / 2) @ (law.weights / spreads) / np.sqrt(2 * np.pi)
        cdf = np.maximum.accumulate(ndtr(scores) @ law.weights - under)
        return Marginal(grid, pdf / within, np.clip(cdf / within, 0, 1))

    landmarks = np.sort((means + spreads * np.array([[-5], [-2], [0], [2], [5]])).ravel()).clip(*ends)
    table = tabulate(
        np.unique(np.interp(np.linspace(0, 1, _GRID_POINTS), np.linspace(0, 1, len(landmarks)), landmarks))
    )
    for _ in range(4):
        first = max(int(np.searchsorted(table.cdf, _TAIL)) - 1, 0)
        keep = slice(first, int(np.searchsorted(table.cdf, 1 - _TAIL)) + 1)
        # Even spacing in a blend of distance, mass and the change of log density serves tails, modes and edges.
        gaps = np.diff(table.grid[keep])
        masses = np.diff(table.cdf[keep])
        changes = np.abs(np.diff(np.log(table.pdf[keep] + 1e-300))).clip(0, 3)
        along = np.r_[0, np.cumsum(sum(part / part.sum() for part in (gaps, masses, changes + 1e-300)))]
        table = tabulate(np.unique(np.interp(np.linspace(0, 3, _GRID_POINTS), along, table.grid[keep])))
    return table

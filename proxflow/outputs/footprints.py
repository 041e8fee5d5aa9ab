"""The regions of a plane that hold given shares of weighted points: ellipses, and the smallest ones.

The smallest are the highest density regions (Hyndman, 1996) of a kernel density estimate: {x: ρ(x) ≥ c}, where c is
the (1 − share) quantile of ρ at the points. Each point is left out of its own estimate, so a region holds its share of
new points too, whatever the bandwidth.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Frame, cloud_moments

OUTLINE_POINTS = 256
"""The rows of each outline in a result, which its rings share."""
_CELLS = 256
"""The grid has so many along each axis."""
_BANDWIDTHS = 2 ** np.arange(-0.5, 4.6, 0.5)
"""In cells. For each share, the one that gives the least area is taken."""
_WORTH_ROUGHNESS = 0.99
"""A narrower one must give at most this much of the area."""
_LEAST_FOR_COPIES = 4
"""The least bandwidth for a filter's paths. Copies of one path vouch for each other, and would get a speck each."""
_MOST_RINGS = 12
"""Only the largest are kept, which bounds the size of an outline."""


class Footprint(NamedTuple):
    """For each share: the semi-axes of its ellipse, and the outline and the area of its highest density region."""

    center: Array
    axes: Array
    angle: float
    outlines: Array
    area: Array


def footprint(points: Array, weights: Array, shares: Array, related: bool = False) -> Footprint:
    """Of 2×n points. All is NaN if they have no mass. They are `related` if some may be copies of others."""
    outlines = np.full((len(shares), OUTLINE_POINTS, 2), np.nan)
    nothing = np.full(len(shares), np.nan)
    if not (kept := weights > 0).any():
        return Footprint(np.full(2, np.nan), np.c_[nothing, nothing], np.nan, outlines, nothing)
    points = points[:, kept]
    weights = weights[kept] / weights.sum()
    frame = Frame.of(*cloud_moments(points, weights))
    white = frame.inward(points)
    radii = _quantiles(np.sqrt((white**2).sum(axis=0)), weights, shares)
    directions, lengths, _ = np.linalg.svd(np.pad(frame.colour, ((0, 0), (0, 2 - frame.rank))))
    angle = float(np.arctan(directions[1, 0] / directions[0, 0]))
    areas = np.zeros(len(shares))
    if frame.rank < 2:
        outlines[:, :2] = frame.mean + radii[:, None, None] * np.outer([-1, 1], lengths[0] * directions[:, 0])
    else:
        for index, (rings, area) in enumerate(_Plane(white, weights, related).smallest(shares)):
            outlines[index] = frame.outward(_joined(rings).T).T
            areas[index] = area * lengths.prod()
    return Footprint(frame.mean, np.outer(radii, lengths), angle, outlines, areas)


class _Plane:
    """A grid that is even in asinh of each coordinate, so that it resolves the bulk and still reaches far tails."""

    def __init__(self, white: Array, weights: Array, related: bool) -> None:
        low, self._middle, high = np.array([_quantiles(row, weights, np.array([0.1, 0.5, 0.9])) for row in white]).T
        self._scale = np.where(high > low, high - low, 1.0)
        self._weights = weights
        bent = np.arcsinh((white.T - self._middle) / self._scale).T
        self._step = 1.5 * np.ptp(bent, axis=1) / (_CELLS - 1)
        self._first = bent.min(axis=1) - np.ptp(bent, axis=1) / 4
        self._cells = tuple(np.rint((bent.T - self._first) / self._step).astype(np.int64).T)
        self._masses = np.bincount(self._cells[0] * _CELLS + self._cells[1], weights, _CELLS**2).reshape(_CELLS, -1)
        self._own = self._masses[self._cells] if related else weights
        self._bandwidths = _BANDWIDTHS[_LEAST_FOR_COPIES * related <= _BANDWIDTHS]
        nodes = self._first + self._step * np.arange(_CELLS)[:, None]
        self._areas = np.outer(*(self._scale * self._step * np.cosh(nodes)).T)

    def smallest(self, shares: Array) -> Iterator[tuple[list[Array], float]]:
        """For each share, the rings about its region and its area."""
        from contourpy import contour_generator

        best = [(np.inf, self._masses, 0.0)] * len(shares)
        for bandwidth in self._bandwidths[::-1]:
            density, at_points = self._density(bandwidth)
            for index, level in enumerate(_quantiles(at_points, self._weights, 1 - shares)):
                level = level if level > 0 else density[self._cells].min() / 2  # Too few points to leave one out.
                area = self._areas[density >= level].sum() if at_points.min() > 0 or level > 0 else np.inf
                if (
                    area < _WORTH_ROUGHNESS * best[index][0]
                    and self._weights[at_points >= level].sum() >= shares[index]
                ):
                    best[index] = area, density, level
                elif best[index][1] is self._masses:
                    best[index] = np.inf, density, level
        for _, density, level in best:
            lines = contour_generator(z=np.pad(density.T, 1), line_type="Separate").lines(level)
            rings = [
                self._middle + self._scale * np.sinh(self._first + self._step * (np.array(one) - 1)) for one in lines
            ]
            yield rings, abs(sum(map(_signed_area, rings)))

    def _density(self, bandwidth: float) -> tuple[Array, Array]:
        """On the grid, and at each point without that point's own part."""
        gaps = np.subtract.outer(np.arange(_CELLS), np.arange(_CELLS)) / bandwidth
        blur = np.exp(-(gaps**2) / 2) * (np.abs(gaps) < 6)
        smooth = blur @ self._masses @ blur
        others = smooth[self._cells] - self._own
        return smooth / self._areas, np.where(others > 1e-9 * self._own, others, 0) / self._areas[self._cells]


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    if not np.ptp(weights):
        return np.quantile(values, levels, method="inverted_cdf")
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")


def _signed_area(ring: Array) -> float:
    return float(ring[:-1, 0] @ ring[1:, 1] - ring[1:, 0] @ ring[:-1, 1]) / 2


def _joined(rings: list[Array]) -> Array:
    """The largest, each closed and followed by NaN, in as many points as an outline has."""
    rings = sorted(rings, key=lambda ring: -abs(_signed_area(ring)))[:_MOST_RINGS]
    found = np.full((OUTLINE_POINTS, 2), np.nan)
    first = 0
    room = OUTLINE_POINTS - 7 * len(rings)
    for ring in rings:
        count = min(len(ring), 6 + room * len(ring) // sum(map(len, rings)))
        found[first : first + count] = ring[np.linspace(0, len(ring) - 1, count).round().astype(np.int64)]
        first += count + 1
    return found

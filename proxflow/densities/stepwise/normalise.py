"""Turns ϱ, which is only proportional to the density at the points, into the density itself."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.coupling import log_products
from proxflow.laws.gaussians import Frame


class Overlap(NamedTuple):
    """How the transition matrix Γ covers a cloud."""

    log_density: float
    """The mean log of the normalised sums of Γ over the points."""
    others: float
    """The median, over the points, of Γ's sum over the other points."""
    coverage: float
    """The mean of Γ over all pairs. At 1 it tells no point from another."""


def overlap(scaled: Array) -> Overlap:
    """The k×n points are in units of √ε."""
    size, count = scaled.shape
    sums = log_products(scaled, scaled, np.zeros(count))
    log_density = sums.mean() - np.log(count) - size / 2 * np.log(2 * np.pi)
    return Overlap(float(log_density), float(np.median(np.expm1(sums))), float(np.exp(sums).mean() / count))


def mean_log_density(points: Array) -> float:
    """Minus the entropy of d×n draws, by the Kozachenko-Leonenko estimate, for when the sums of Γ say nothing."""
    from scipy.spatial import KDTree
    from scipy.special import digamma, gammaln

    size, count = points.shape
    frame = Frame.of_cloud(points, np.full(count, 1 / count))
    if frame.rank < size:
        return np.nan
    white = frame.inward(points).T
    rank = min(3, count - 1)
    distances = KDTree(white).query(white[:1000], [rank + 1])[0]
    log_ball = size / 2 * np.log(np.pi) - gammaln(size / 2 + 1) + size * np.log(distances).mean()
    return float(digamma(rank) - digamma(count) - log_ball + np.linalg.slogdet(frame.whiten)[1])

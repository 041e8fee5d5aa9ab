"""A quick mixture for a cloud, for a filter that cannot afford a whole fit at each observation."""

import numpy as np

from proxflow.common.arrays import Array, finite
from proxflow.densities.fit.cells import make_cells
from proxflow.densities.fit.directions import curved_directions, with_departures
from proxflow.densities.fit.pieces import cut_into_pieces
from proxflow.densities.fit.sample import Sample
from proxflow.filtering.kernels import Kernels
from proxflow.laws.gaussians import Frame, Mixture, cloud_moments
from proxflow.laws.merging import roughly_merged
from proxflow.laws.region import Side

_CELLS, _PATHS_PER_CELL, _PIECES = 256, 10, 128
_MOST_GAUSSIANS, _SWEEPS = 32, 60
_NEAR, _PRESSING, _MOST_COPIES = 0.2, 0.01, 8
"""A cloud presses on a wall if it has this share of its mass within so many spreads."""


def unfolded(sample: Sample) -> Sample:
    """With its mirror image in each reflecting wall that it presses on, where Gaussians would otherwise sag."""
    if (region := sample.region) is None:
        return sample
    points, spreads = sample.points, np.sqrt(np.diag(cloud_moments(sample.points, sample.weights)[1]))
    for state, side in np.argwhere(region.sides == Side.FOLDS):
        wall = region.bounds[state, side]
        pressing = sample.weights @ (np.abs(sample.points[state] - wall) < _NEAR * spreads[state])
        if pressing > _PRESSING and points.shape[1] < _MOST_COPIES * len(sample.weights):
            image = points * np.where(np.isin(np.arange(len(points)), (state, region.partners[state])), -1, 1)[:, None]
            image[state] += 2 * wall
            points = np.hstack([points, image])
    copies = points.shape[1] // len(sample.weights)
    return sample._replace(points=points, weights=np.tile(sample.weights / copies, copies), mass=float(copies))


def sketch(sample: Sample, slopes: Array) -> Kernels | None:
    """It has the cloud's mean and covariance, and is one Gaussian along the directions in which the cloud is one.

    `slopes` are n×p×d, of what is measured at some points. Where they differ, the Gaussians are cut narrower.
    """
    frame = Frame.of_cloud(sample.points, sample.weights)
    if not frame.rank:
        return None
    white, size = frame.inward(sample.points), sample.effective_size
    directions = with_departures(np.empty((0, frame.rank)), white, sample.weights)
    law = make_cells(
        white, sample.weights, directions, int(np.clip(size / (_PATHS_PER_CELL * (len(directions) + 1)), 2, _CELLS))
    )
    law = Mixture(law.weights, law.means, law.covariances + 1e-9 * np.eye(frame.rank))
    if len(law) > (most := int(np.clip(size**0.25 * len(directions), 2, _MOST_GAUSSIANS))):
        law = roughly_merged(law, most, firmness=1.0, sweeps=_SWEEPS)
    slopes = finite(slopes) @ frame.colour
    bends = (slopes - slopes.mean(axis=0)).reshape(-1, frame.rank)
    if np.abs(bends).max() > 1e-6 * np.abs(slopes).max():
        law = cut_into_pieces(law, curved_directions(bends.T @ bends), _PIECES)
    return Kernels(law.weights, frame.outward(law.means.T).T, frame.colour @ np.linalg.cholesky(law.covariances))

"""A quick mixture for a cloud, for a filter that cannot afford a whole fit at each observation."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.cells import make_cells
from proxflow.densities.fit.directions import curved_directions, with_departures
from proxflow.densities.fit.pieces import cut_into_pieces
from proxflow.densities.fit.sample import Sample
from proxflow.filtering.kernels import Kernels
from proxflow.laws.gaussians import Frame, Mixture, cloud_moments
from proxflow.laws.merging import roughly_merged

_CELLS, _PATHS_PER_CELL, _PIECES = 256, 10, 128
_MOST_GAUSSIANS, _SWEEPS = 32, 60


def sketch(sample: Sample, slopes: Array) -> Kernels | None:
    """It has the cloud's mean and covariance, and is one Gaussian along the directions in which the cloud is one.

    `slopes` are n×p×d, of what is measured at some points. Where they differ, the Gaussians are cut narrower.
    """
    frame = Frame.of(*cloud_moments(sample.points, sample.weights))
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
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0) @ frame.colour
    bends = (slopes - slopes.mean(axis=0)).reshape(-1, frame.rank)
    if np.abs(bends).max() > 1e-6 * np.abs(slopes).max():
        law = cut_into_pieces(law, curved_directions(bends.T @ bends), _PIECES)
    return Kernels(law.weights, frame.outward(law.means.T).T, frame.colour @ np.linalg.cholesky(law.covariances))

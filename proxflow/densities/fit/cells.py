"""Cells: sums up a whitened cloud as a few Gaussians."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.cells import split_cells
from proxflow.laws.gaussians import Mixture

_FEWEST = 3
"""A cell is split only if it has this many points for each split direction and two more."""


def make_cells(white: Array, weights: Array, directions: Array, count: int) -> Mixture:
    """Cells along `directions` only. Along the others they all share the cloud's own unit Gaussian."""
    size, rank = len(white), len(directions)
    if not rank:
        return Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
    lengths = np.linalg.norm(directions, axis=1)
    basis = directions / lengths[:, None]
    points = basis @ white
    masses, means, covariances = split_cells(points, weights, count, np.diag(lengths), _FEWEST * (rank + 2))
    cells = Mixture(masses / masses.sum(), means, covariances).mapped(basis.T)
    return Mixture(cells.weights, cells.means, cells.covariances + np.eye(size) - basis.T @ basis)

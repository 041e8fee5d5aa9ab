"""Cells: sums up a whitened cloud as a few Gaussians."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.sums import Cloud, Components
from proxflow.kernels.cells import split_cells
from proxflow.kernels.gaussian_sums import MOMENTS
from proxflow.laws.gaussians import Mixture

_SWEEPS = 10
_FEWEST = 3
"""A cell is split only if it has this many points for each split direction and two more."""


def make_cells(white: Array, weights: Array, directions: Array, count: int, soft: bool) -> Mixture:
    """Cells along `directions` only. Along the others they all share the cloud's own unit Gaussian."""
    size, rank = len(white), len(directions)
    if not rank:
        return Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
    lengths = np.linalg.norm(directions, axis=1)
    basis = directions / lengths[:, None]
    points = basis @ white
    masses, means, covariances = split_cells(points, weights, count, np.diag(lengths), _FEWEST * (rank + 2))
    cells = Mixture(masses / masses.sum(), means, covariances)
    if soft and len(cells) > 1:
        cells = _softened(cells, Cloud(points, weights))
    cells = cells.mapped(basis.T)
    return Mixture(cells.weights, cells.means, cells.covariances + np.eye(size) - basis.T @ basis)


def _softened(cells: Mixture, cloud: Cloud) -> Mixture:
    """Expectation-maximisation, with each covariance drawn towards the pooled one by a few points' worth."""
    size = cells.means.shape[1]
    # Hard cells are too narrow to overlap, and would take many sweeps to widen.
    cells = Mixture(cells.weights, cells.means, 2 * cells.covariances)
    for _ in range(_SWEEPS):
        kernels = Components(_shrunk(cells, cloud.effective_size))
        cells = kernels.mixture
        if not len(cells):
            break
        sums = kernels.sweep(cloud, slice(None), np.log(cells.weights), MOMENTS)[1]
        masses = np.maximum(sums[:, 0], 1e-30)
        shifts = sums[:, 1 : 1 + size] / masses[:, None]
        lower = sums[:, 1 + size :].reshape(-1, size, size) / masses[:, None, None]
        covariances = lower + np.swapaxes(np.tril(lower, -1), 1, 2) - shifts[:, :, None] * shifts[:, None]
        cells = Mixture(masses / masses.sum(), cells.means + shifts, covariances)
    return _shrunk(cells, cloud.effective_size)


def _shrunk(cells: Mixture, points: float) -> Mixture:
    prior = cells.means.shape[1] + 2
    share = (prior / (prior + points * cells.weights))[:, None, None]
    pooled = np.tensordot(cells.weights, cells.covariances, 1)
    return Mixture(cells.weights, cells.means, (1 - share) * cells.covariances + share * pooled)

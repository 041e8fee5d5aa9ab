"""Cells: sums up a whitened cloud as a few Gaussians."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.cells import split_cells
from proxflow.laws.gaussians import Mixture, square_root

_FEWEST = 3
"""A cell is split only if it has this many points for each split direction and two more."""
_WIDENING = 2.5
"""Of their own covariance, added to cells that lie side by side. Their sum then ripples by under 1%, and not 40%."""


def make_cells(white: Array, weights: Array, directions: Array, count: int) -> Mixture:
    """Cells along `directions` only. Along the others they all share the cloud's own unit Gaussian."""
    size, rank = len(white), len(directions)
    if not rank:
        return Mixture.single(np.zeros(size), np.eye(size))
    masses, means, covariances = split_cells(np.dot(directions, white), weights, count, _FEWEST * (rank + 2))
    back = directions.T / (directions**2).sum(axis=1)  # The rows are orthogonal.
    cells = Mixture(masses / masses.sum(), means, covariances).mapped(back)
    return Mixture(cells.weights, cells.means, cells.covariances + (np.eye(size) - back @ directions))


def softened(cells: Mixture, directions: Array, keep_spread: bool) -> Mixture:
    """Wider along `directions`. With `keep_spread`, the means close in so that the whole has the same covariance."""
    if len(cells) == 1:
        return cells
    basis = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    own, mean = basis @ cells.covariances @ basis.T, cells.weights @ cells.means
    offsets = (cells.means - mean) @ basis.T
    within, between = np.einsum("k,kij->ij", cells.weights, own), (offsets.T * cells.weights) @ offsets
    # A few cells leave little between them, and may take only half of that.
    share = min(_WIDENING, np.linalg.eigvals(np.linalg.pinv(within) @ between).real.min().clip(0) / 2)
    shrink = square_root(between - share * within) @ np.linalg.pinv(square_root(between))
    means = cells.means + keep_spread * (offsets @ shrink.T - offsets) @ basis
    return Mixture(cells.weights, means, cells.covariances + share * basis.T @ own @ basis)

"""Sums up a whitened cloud as a few Gaussians, by splitting the widest cell at its mean again and again."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.cells import split_cells
from proxflow.laws.gaussians import Mixture, square_root

_FEWEST = 3
"""A cell is split only if it has this many points for each split direction and two more."""
_WIDENING = 2.5
"""Cells that lie side by side gain so many times their covariance. Their sum then ripples by under 1%, not 40%."""


def make_cells(white: Array, weights: Array, directions: Array, count: int) -> Mixture:
    """Cuts along `directions` only. Along the others they all share the cloud's own unit Gaussian."""
    size = len(white)
    rank = len(directions)
    if not rank:
        return Mixture.single(np.zeros(size), np.eye(size))
    masses, means, covariances = split_cells(np.dot(directions, white), weights, count, _FEWEST * (rank + 2))
    back = directions.T / (directions**2).sum(axis=1)  # The rows are orthogonal.
    cells = Mixture(masses / masses.sum(), means, covariances).mapped(back)
    return Mixture(cells.weights, cells.means, cells.covariances + (np.eye(size) - back @ directions))


def softened(cells: Mixture, directions: Array, keep_spread: bool) -> Mixture:
    """Widens cells along `directions`. With `keep_spread`, the means close in so that the whole keeps its spread."""
    if len(cells) == 1:
        return cells
    basis = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    own = basis @ cells.covariances @ basis.T
    mean = cells.weights @ cells.means
    offsets = (cells.means - mean) @ basis.T
    within = np.einsum("k,kij->ij", cells.weights, own)
    between = (offsets.T * cells.weights) @ offsets
    # A few cells leave little between them, and may take only half of that.
    share = min(_WIDENING, np.linalg.eigvals(np.linalg.pinv(within) @ between).real.min().clip(0) / 2)
    shrink = square_root(between - share * within) @ np.linalg.pinv(square_root(between))
    means = cells.means + keep_spread * (offsets @ shrink.T - offsets) @ basis
    return Mixture(cells.weights, means, cells.covariances + share * basis.T @ own @ basis)

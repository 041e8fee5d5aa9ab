"""Checks the covariances and correlations that a request gives."""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.errors import RequestError
from proxflow.laws.gaussians import correlation, is_regular, square_root

Refusal = Callable[[str, int], RequestError]
"""From what is wrong, and with which matrix of a stack."""


def as_matrix(covariance: float | list[float] | list[list[float]], size: int) -> Array:
    given = np.array(covariance, float)
    return given if given.ndim == 2 else np.eye(size) * given


def checked(covariances: Array, refuse: Refusal) -> Array:
    """The stack made exactly symmetric. Tests are on correlations, so that units do not matter."""
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    for index, state in np.argwhere(variances < 0)[:1]:
        raise refuse(f"Variance {state} is negative: {float(variances[index, state])!r}.", index)
    if np.count_nonzero(covariances) == np.count_nonzero(variances):
        return covariances
    spread, unit = correlation(covariances)
    allowed = spread[:, :, None] * spread[:, None, :]
    for index, i, j in np.argwhere(np.abs(covariances - np.swapaxes(covariances, 1, 2)) > 1e-6 * allowed)[:1]:
        one = float(covariances[index, i, j])
        other = float(covariances[index, j, i])
        raise refuse(f"Is not symmetric: entry [{i}][{j}] is {one!r}, but [{j}][{i}] is {other!r}.", index)
    for index, i, j in np.argwhere(np.abs(covariances) > (1 + 1e-6) * allowed)[:1]:
        raise refuse(f"Is not positive semidefinite: entry [{i}][{j}] makes a correlation beyond ±1.", index)
    lowest = np.linalg.eigvalsh(symmetric(unit))[:, 0]
    for index in np.flatnonzero(lowest < -1e-6)[:1]:
        raise refuse(f"Is not positive semidefinite: its correlations have eigenvalue {lowest[index]:.3g}.", index)
    return symmetric(covariances)


def checked_correlation(given: list[list[float]], whole: str, sizes: str) -> Array:
    """That of a `whole` part of the request. `sizes` says where those belong."""
    matrix = np.array(given)
    for index in np.flatnonzero(np.abs(np.diag(matrix) - 1) > 1e-6)[:1].tolist():
        detail = f"Must be 1, not {given[index][index]!r}. {sizes}"
        raise RequestError.at(detail, whole, "correlation", index, index)
    return np.asarray(checked(matrix[None], lambda detail, _: RequestError.at(detail, whole, "correlation"))[0])


def mixing_matrix(given: list[list[float]]) -> Array:
    """L with LLᵀ = a model's `correlation`. It is triangular where it can be, which keeps the noise terms few."""
    matrix = checked_correlation(given, "model", "The sizes of the noises belong in their amplitudes.")
    return np.linalg.cholesky(matrix) if is_regular(matrix) else square_root(matrix)

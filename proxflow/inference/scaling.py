"""Steps in the coordinates, by the information where there is some and by the coordinates' own scales where not."""

import numpy as np

from proxflow.common.arrays import Array

FLAT = 1 / 400
"""The information under which a direction is flat: 20 scales, or a factor of e^20, are one standard error."""
LONGEST_STEP = 1.5
"""The radius of the trust region, in scales. In a logarithm it is a factor of 4.5, about the error of a rough guess."""


class Scaling:
    """The diagonal scaling of an optimiser. Each information is p×p, and counts only for the free coordinates."""

    def __init__(self, scales: Array) -> None:
        """A scale is a large change in a coordinate, or 0 if that is held."""
        self.scales = scales
        self.free = scales > 0
        self._basis = np.diag(scales)[self.free]
        self._reciprocals = self.free / np.where(self.free, scales, 1)
        self._last: tuple[Array, tuple[Array, Array]] | None = None

    def size(self, step: Array) -> float:
        """The step's largest entry, in scales."""
        return float(np.abs(step * self._reciprocals).max())

    def principal(self, information: Array) -> tuple[Array, Array]:
        """Its eigenvalues, and as rows its eigenvectors, each one scale long."""
        if self._last is None or self._last[0] is not information:
            scaled = self._basis.dot(information).dot(self._basis.T)
            sizes, vectors = (scaled[0], np.ones((1, 1))) if len(scaled) == 1 else np.linalg.eigh(scaled)
            self._last = information, (sizes, vectors.T.dot(self._basis))
        return self._last[1]

    def axes(self, information: Array, width: float, longest: float) -> Array:
        """Each row is a step of so many standard errors in a principal direction."""
        sizes, directions = self.principal(information)
        return np.minimum(width / np.sqrt(np.maximum(sizes, FLAT)), longest)[:, None] * directions

    def duals(self, axes: Array) -> Array:
        """The dual basis: rows that give, from an offset, its parts along these axes."""
        scaled = axes * self._reciprocals
        return np.asarray(scaled * self._reciprocals / (scaled * scaled).sum(axis=1, keepdims=True))

    def newton_step(self, information: Array, gradient: Array) -> Array:
        """Solves (J + λI)·step = gradient, doubling λ until that is short enough (Levenberg, 1944; Marquardt, 1963)."""
        sizes, directions = self.principal(information)
        damping = FLAT
        while self.size(step := directions @ gradient / (np.maximum(sizes, 0) + damping) @ directions) > LONGEST_STEP:
            damping *= 2
        return np.asarray(step)

    def inverse(self, information: Array, floor: Array | None = None, without_flat: bool = False) -> Array:
        """No direction has less information than the floor, or else those that would are left out."""
        sizes, directions = self.principal(information)
        least = FLAT if floor is None else np.maximum(np.diag(directions @ floor @ directions.T), FLAT)
        variances = (sizes > least if without_flat else 1) / np.maximum(sizes, least)
        return np.asarray(directions.T * variances @ directions)

"""Steps in the coordinates, by the information where there is some and by the coordinates' own scales where not."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array

FLAT = 1 / 400
"""The information under which a direction is flat: 20 lengths, or a factor of e^20, are one standard error."""
LONGEST_STEP = 1.5


class Ruler(NamedTuple):
    """Each information is p×p, and its rows count only for the coordinates that are free."""

    lengths: Array
    """A large change in each coordinate, or 0 if it is held."""

    @property
    def free(self) -> Array:
        return self.lengths > 0

    def size(self, step: Array) -> float:
        return float(np.abs(step[self.free] / self.lengths[self.free]).max(initial=0))

    def principal(self, information: Array) -> tuple[Array, Array]:
        """Its sizes, and as rows the directions that have them, each one length long."""
        sizes, vectors = np.linalg.eigh((information * np.outer(self.lengths, self.lengths))[self.free][:, self.free])
        return sizes, vectors.T @ np.diag(self.lengths)[self.free]

    def axes(self, information: Array, width: float, longest: float) -> Array:
        """Rows: a step of so many standard errors in each principal direction."""
        sizes, directions = self.principal(information)
        return np.minimum(width / np.sqrt(np.maximum(sizes, FLAT)), longest)[:, None] * directions

    def duals(self, axes: Array) -> Array:
        """Rows that give, from an offset, its parts along these axes."""
        scaled = axes / np.where(self.free, self.lengths, 1)
        return np.asarray(scaled / (scaled**2).sum(axis=1, keepdims=True) / np.where(self.free, self.lengths, 1))

    def newton_step(self, information: Array, slopes: Array) -> Array:
        """Damped as by Levenberg and Marquardt, until it is short enough."""
        (sizes, directions), damping = self.principal(information), FLAT
        while self.size(step := directions @ slopes / (np.maximum(sizes, 0) + damping) @ directions) > LONGEST_STEP:
            damping *= 2
        return np.asarray(step)

    def inverse(self, information: Array, floor: Array | None = None, without_flat: bool = False) -> Array:
        """No direction has less information than the floor, or else those that would are left out."""
        sizes, directions = self.principal(information)
        least = FLAT if floor is None else np.maximum(np.diag(directions @ floor @ directions.T), FLAT)
        return np.asarray(
            directions.T * ((sizes > least if without_flat else 1) / np.maximum(sizes, least)) @ directions
        )

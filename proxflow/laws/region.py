"""The walls around a law at one time, as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import cloud_moments


class Side(IntEnum):
    """What a density does at a wall. The values are part of the stored format."""

    OPEN = 0
    WRAPS = 1
    FOLDS = 2
    VANISHES = 3
    """Noise takes paths out there."""
    ENDS = 4
    """Only the drift does, so the density is cut off."""


@dataclass(frozen=True, eq=False)
class Region:
    """A box, with a row for each state and a column for each of its two sides."""

    bounds: Array
    sides: Array
    partners: Array
    """For each state, the velocity that a bounce turns round, or −1."""
    cuts: Array | None = None
    """For each Gaussian of a mixture, a plane on which it vanishes: a row (n, c) with n·x + c > 0 inside, or zeros.

    They stand for a level that is slanted or curved.
    """

    @classmethod
    def open(cls, size: int) -> "Region":
        return cls(
            np.array([[-np.inf, np.inf]] * size).reshape(size, 2), np.zeros((size, 2), np.int64), np.full(size, -1)
        )

    @property
    def walled(self) -> Array:
        return np.flatnonzero(self.sides.any(axis=1))

    @cached_property
    def periodic(self) -> Array:
        return (self.sides[:, 0] == Side.WRAPS.value).nonzero()[0]

    def of_states(self, states: Sequence[int]) -> "Region":
        rows = list(states)
        partners = [rows.index(one) if one in rows else -1 for one in self.partners[rows]]
        return Region(self.bounds[rows], self.sides[rows], np.array(partners))

    def contains(self, points: Array) -> Array:
        """Which of d×n points lie in it."""
        return np.logical_and.reduce((points >= self.bounds[:, :1]) & (points <= self.bounds[:, 1:]))

    def wrapped(self, points: Array) -> Array:
        """d×n points, with each periodic state in [lower, upper)."""
        points = points.copy() if len(self.periodic) else points
        for state in self.periodic:
            lower, upper = self.bounds[state]
            turns = np.floor((points[state] - lower) / (upper - lower))
            points[state] = np.clip(points[state] - turns * (upper - lower), lower, np.nextafter(upper, lower))
        return points

    def directions(self, points: Array, weights: Array) -> Array:
        """For each periodic state, the mean of the points on the unit circle, as a complex number."""
        lower, upper = self.bounds[self.periodic].T[:, :, None]
        # Angles from one of the points keep the digits of a narrow cloud, and float32 is several times as fast.
        angles = (points[self.periodic] - lower) * (2 * np.pi / (upper - lower))
        origin = angles[:, [int(np.argmax(weights))]]
        turned = (angles - origin).astype(np.float32)
        return (np.cos(turned) @ weights + 1j * (np.sin(turned) @ weights)) * np.exp(1j * origin[:, 0])

    def about(self, points: Array, weights: Array) -> "Region":
        """With each periodic range centred on the points' circular mean."""
        if not len(periodic := self.periodic):
            return self
        bounds = self.bounds.copy()
        lower, upper = self.bounds[periodic].T
        centres = lower + (upper - lower) * (np.angle(self.directions(points, weights)) / (2 * np.pi) % 1)
        bounds[periodic] = centres[:, None] + np.outer(upper - lower, [-0.5, 0.5])
        return replace(self, bounds=bounds)

    def moments(self, points: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The mean, which is circular where a state is periodic; the covariance about it; and the points about it."""
        centred = self.about(points, weights)
        points = centred.wrapped(points)
        mean, covariance = cloud_moments(points, weights)
        if not len(periodic := self.periodic):
            return mean, covariance, points
        gaps = np.zeros(len(mean))
        gaps[periodic] = (centred.bounds[periodic].mean(axis=1) - mean[periodic]) * (np.diag(covariance)[periodic] > 0)
        inside = self.wrapped((mean + gaps)[:, None])[:, 0]
        return inside, covariance + np.outer(gaps, gaps), points + (inside - mean - gaps)[:, None]

"""Coordinates in which a law is tame, and the edges beyond which it has no mass."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Mixture

_LARGEST = 700.0
"""Of a logarithm, so that its exponential is finite and not zero."""


@dataclass(frozen=True, eq=False)
class Warp:
    """A log or logit transform: it takes x to log(x − lower) − log(upper − x), without the term of an infinite end."""

    bounds: Array
    """d×2"""

    @classmethod
    def none(cls, size: int) -> "Warp":
        return cls(np.tile([-np.inf, np.inf], (size, 1)))

    @property
    def states(self) -> list[int]:
        """Those that it changes."""
        return np.flatnonzero(np.isfinite(self.bounds).any(axis=1)).tolist()

    @property
    def work(self) -> int:
        return len(self.bounds)

    def inward(self, points: Array) -> Array:
        """d×n. A point on or beyond an end is no longer finite."""
        return self.pull(points)[0]

    def pull(self, points: Array) -> tuple[Array, Array]:
        """The points in these coordinates, and what is to be added to their log density there."""
        pulled = points.copy()
        logs = np.zeros(points.shape[1])
        with np.errstate(all="ignore"):
            for state in self.states:
                lower, upper = self.bounds[state]
                gaps = [
                    np.log(gap) if np.isfinite(end) else 0
                    for end, gap in ((lower, points[state] - lower), (upper, upper - points[state]))
                ]
                pulled[state] = gaps[0] - gaps[1]
                logs += (np.log(upper - lower) if np.isfinite(upper - lower) else 0) - gaps[0] - gaps[1]
        return pulled, logs

    def outward(self, points: Array) -> Array:
        pushed = points.copy()
        for state in self.states:
            lower, upper = self.bounds[state]
            y = np.clip(points[state], -_LARGEST, _LARGEST)
            if np.isfinite(upper - lower):
                gap = (upper - lower) / (1 + np.exp(np.abs(y)))
                pushed[state] = np.where(y < 0, lower + gap, upper - gap)
            else:
                pushed[state] = lower + np.exp(y) if np.isfinite(lower) else upper - np.exp(-y)
        return pushed

    def of_state(self, state: int) -> "Warp":
        return Warp(self.bounds[[state]])


class Planes(NamedTuple):
    """The sides where normals·x ≥ levels."""

    normals: Array
    levels: Array

    def shares(self, law: Mixture) -> Array:
        """Of each Gaussian, on the right side of each plane."""
        from scipy.special import ndtr

        spreads = np.sqrt(np.einsum("pi,kij,pj->kp", self.normals, law.covariances, self.normals))
        return ndtr((law.means @ self.normals.T - self.levels) / spreads)


@dataclass(frozen=True, eq=False)
class Fence:
    """Truncates a law to where normals·x ≥ levels, and divides it by the share of its mass that lay there."""

    normals: Array
    levels: Array
    share: float

    @classmethod
    def around(cls, law: Mixture, planes: Planes) -> "Fence":
        return cls(*planes, float(law.weights @ planes.shares(law).prod(axis=1)))

    @property
    def work(self) -> int:
        return self.normals.size

    def pull(self, points: Array) -> tuple[Array, Array]:
        rounding = (
            4e-15 * (np.abs(self.normals) @ np.abs(points)) * (np.count_nonzero(self.normals, axis=1) > 1)[:, None]
        )
        inside = (self.normals @ points + rounding >= self.levels[:, None]).all(axis=0)
        return points, np.where(inside, -np.log(self.share), -np.inf)

    def ends(self, state: int) -> tuple[float, float]:
        """Those that the planes of this state alone set."""
        signs = self.normals[:, state] * (np.count_nonzero(self.normals, axis=1) == 1)
        return self.levels[signs > 0].max(initial=-np.inf), -self.levels[signs < 0].max(initial=-np.inf)


def inside_only(points: Array) -> Array:
    """Warped points, with copies of others in the place of those that lay on or beyond an edge."""
    kept = np.isfinite(points).all(axis=0)
    points = np.ascontiguousarray(points)
    if kept.any():
        points[:, ~kept] = points[:, np.resize(np.flatnonzero(kept), np.count_nonzero(~kept))]
    return points

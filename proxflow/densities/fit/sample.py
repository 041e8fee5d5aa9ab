"""The paths to which a density is fitted: those that still move, about their circular means."""

from typing import NamedTuple

from proxflow.common.arrays import Array, effective_size
from proxflow.laws.region import Region
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.regions import region_of


class Sample(NamedTuple):
    """The moving paths of an ensemble, with their share of the mass."""

    chosen: Array | slice
    """Their places in the ensemble."""
    points: Array
    weights: Array
    """They sum to 1."""
    mass: float
    region: Region | None

    @classmethod
    def of(cls, paths: Ensemble) -> "Sample":
        if not paths.system.rules.alters and not paths.system.rules.supports:
            return cls(slice(None), paths.points, paths.weights, 1.0, None)
        moving = paths.tally.moving
        region = region_of(paths)
        mass = float(paths.weights @ moving)
        points = paths.points[:, moving]
        weights = paths.weights[moving] / (mass or 1)
        if region is not None and mass:
            region = region.about(points, weights)
            points = region.wrapped(points)
        return cls(moving, points, weights, mass, region)

    @property
    def effective_size(self) -> float:
        return effective_size(self.weights) if self.mass else 0.0

"""The planes that stand for a slanted or curved level, beside each Gaussian."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.calculus import gradient
from proxflow.laws.gaussians import Mixture
from proxflow.paths.ensemble import Ensemble

_ITERATIONS = 3
"""Newton's method takes so many from a mean to the nearest point of a level."""
_REACH = 5.0
"""A level does not matter past so many standard deviations."""


class Tangents:
    """It holds the levels, other than flat ones, on which the noise takes every path out, such as a disc's rim."""

    def __init__(self, paths: Ensemble, points: Array) -> None:
        system = paths.system
        self._values = paths.values()
        rules = system.rules
        gaps = [
            one.gap
            for one in rules.bounding_levels(system.states)
            if one.gap in rules.noise_directions and one.gap not in rules.flat
        ]
        programs = [system.program([gap, *gradient(gap, system.states)]) for gap in gaps if paths.index]
        self._levels = [one for one in programs if (one(points, self._values)[0] >= 0).all()]

    def __bool__(self) -> bool:
        return bool(self._levels)

    def of(self, law: Mixture) -> Array | None:
        """Returns the `cuts` of a `Region`, each from the level that is nearest in the Gaussian's own spread."""
        cuts = np.zeros((len(law), law.means.shape[1] + 1))
        nearest = np.full(len(law), _REACH)
        for level in self._levels:
            points = law.means
            for _ in range(_ITERATIONS):
                gaps, *slopes = level(points.T, self._values)
                normals = np.column_stack(slopes)
                offsets = gaps - (normals * points).sum(axis=1)
                along = np.einsum("kij,kj->ki", law.covariances, normals)
                spreads = np.sqrt((along * normals).sum(axis=1))
                scores = ((normals * law.means).sum(axis=1) + offsets) / spreads
                points = law.means - along * (scores / spreads)[:, None]
            closer = np.isfinite(scores) & (scores < nearest)
            cuts[closer] = np.c_[normals, offsets][closer]
            nearest[closer] = scores[closer]
        return cuts if self._levels else None

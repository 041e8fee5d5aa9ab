"""The planes that stand for a slanted or curved level, beside each Gaussian."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.calculus import gradient
from proxflow.laws.gaussians import Mixture
from proxflow.paths.ensemble import Ensemble

_ITERATIONS = 3
"""Of Newton's method, from a mean to the nearest point of a level."""
_REACH = 5.0
"""Standard deviations past which a level does not matter."""


class Tangents:
    """Of the levels on which the noise takes every path out, other than the flat ones."""

    def __init__(self, paths: Ensemble, points: Array) -> None:
        system, self._values = paths.system, paths.values()
        rules = system.rules
        gaps = [
            one.gap
            for one in rules.bounding_levels(system.states)
            if one.gap in rules.leans and one.gap not in rules.flat
        ]
        programs = [system.program([gap, *gradient(gap, system.states)]) for gap in gaps if paths.index]
        self._levels = [one for one in programs if (one(points, self._values)[0] >= 0).all()]

    def __bool__(self) -> bool:
        return bool(self._levels)

    def of(self, law: Mixture) -> Array | None:
        """The `cuts` of a `Region`, each from the level that is nearest in the Gaussian's own spread."""
        cuts, nearest = np.zeros((len(law), law.means.shape[1] + 1)), np.full(len(law), _REACH)
        for level in self._levels:
            points = law.means
            for _ in range(_ITERATIONS):
                gaps, *slopes = level(points.T, self._values)
                normals = np.column_stack(slopes)
                offsets, along = (
                    gaps - (normals * points).sum(axis=1),
                    np.einsum("kij,kj->ki", law.covariances, normals),
                )
                spreads = np.sqrt((along * normals).sum(axis=1))
                scores = ((normals * law.means).sum(axis=1) + offsets) / spreads
                points = law.means - along * (scores / spreads)[:, None]
            closer = np.isfinite(scores) & (scores < nearest)
            cuts[closer], nearest[closer] = np.c_[normals, offsets][closer], scores[closer]
        return cuts if self._levels else None

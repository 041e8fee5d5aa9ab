"""A log density as a sum of products of Hermite polynomials, evaluated by NumPy alone."""

from dataclasses import dataclass

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.formula import Formula

BOUND = 3.0
"""The bounded form of a standardised covariate z is z/√(1 + z²/9). Part of the stored format."""
_BLOCK = 2**18
"""Points are evaluated in blocks of so many numbers, which bounds the temporary arrays."""


@dataclass(frozen=True, eq=False)
class Series:
    """log ρ(x) = Σ c·Π Heₙ(z)/√n!, where each z is a standardised function of the states or its bounded form."""

    atoms: Formula
    """The covariates, under their name in the stored format."""
    """Of the states and the time."""
    time: float
    centres: Array
    scales: Array
    factors: Array
    """Each feature's variables and degrees. Variable 2a is covariate a, standardised, and 2a + 1 is bounded."""
    coefficients: Array
    floor: float
    """The log density of the mixture under which the series begins to hand over to it."""
    reach: float
    """The most by which the two may differ."""

    @property
    def work(self) -> int:
        return len(self.atoms.operations) + self.factors.size // 2

    def over(self, points: Array, mixed: Array) -> Array:
        """At d×n points where the mixture has these logs. A polynomial means nothing far out, so it fades there."""
        # Over three times the reach, no gap can undo the mixture's fall.
        depth = np.clip((self.floor - mixed) / (3 * self.reach), 0, 1)
        logs = mixed.copy()
        near = np.flatnonzero(depth < 1)
        count = max(_BLOCK // len(self.factors), 1)
        for start in range(0, len(near), count):
            block = near[start : start + count]
            gaps = np.clip(np.nan_to_num(self.values(points[:, block]) - mixed[block]), -self.reach, self.reach)
            logs[block] += gaps * (1 - depth[block] ** 2 * (3 - 2 * depth[block]))
        return logs

    def values(self, points: Array) -> Array:
        variables, degrees = self.factors.T
        with np.errstate(all="ignore"):
            z = (self.atoms([*points, self.time]) - self.centres) / self.scales
            both = np.stack([z, z / np.hypot(1, z / BOUND)], axis=1).reshape(2 * len(z), -1)
            table = [np.ones_like(both), both]
            for n in range(2, degrees.max() + 1):
                table.append((both * table[-1] - np.sqrt(n - 1) * table[-2]) / np.sqrt(n))
            return self.coefficients @ np.array(table)[degrees, variables].prod(axis=0)

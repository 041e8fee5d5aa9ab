"""The paths on which the log density is fitted. They only say where it matters, so their own errors do no harm."""

from dataclasses import dataclass, replace

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Simulation
from proxflow.kernels.machine import Noise
from proxflow.laws.charts import Warp, inside_only
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.grid import Grid

HELD_OUT = 256
"""Paths to which nothing is fitted, and from which an audit starts."""
_HOT_SHARE, _HEAT, _HOT_WEIGHT = 4, 1.4, 0.3
"""One path in four has more noise and less weight. Those hold the tails, where a polynomial would blow up."""
_FARTHEST = 7.0
"""In standard deviations."""


@dataclass(frozen=True, eq=False)
class Tracers:
    simulation: Simulation
    warp: Warp
    generator: np.random.Generator
    time: float
    everything: Array
    """In the warp's coordinates: those held out, then the plain ones, then the hot ones."""
    hot: int

    @classmethod
    def of(
        cls, simulation: Simulation, warp: Warp, generator: np.random.Generator, time: float, points: Array
    ) -> "Tracers":
        """From draws of the law, with those to be held out."""
        points, hot = inside_only(points), (points.shape[1] - HELD_OUT) // _HOT_SHARE
        mean = points.mean(axis=1, keepdims=True)
        points[:, -hot:] = mean + _HEAT * (points[:, -hot:] - mean)
        return cls(simulation, warp, generator, time, points, hot)

    @property
    def points(self) -> Array:
        return self.everything[:, HELD_OUT:]

    @property
    def plain(self) -> Array:
        """Draws from the law, without those held out."""
        return self.everything[:, HELD_OUT : -self.hot]

    @property
    def held_out(self) -> Array:
        return self.everything[:, :HELD_OUT]

    @property
    def weights(self) -> Array:
        return np.repeat([1, _HOT_WEIGHT], [self.plain.shape[1], self.hot])

    def fewer(self, count: int) -> "Tracers":
        hot = min(count // _HOT_SHARE, self.hot)
        plain = self.everything[:, : HELD_OUT + (_HOT_SHARE - 1) * hot]
        return replace(self, everything=np.hstack([plain, self.everything[:, -hot:]]), hot=hot)

    def moved(self, time: float) -> "Tracers":
        plan, run = self.simulation.plan, self.simulation.run
        steps = max(plan.grid.steps_between(self.time, time) - 1e-9, 1)
        grid, parts = Grid.of_counts(np.array([self.time, time]), np.array([steps])), []
        for points, heat in zip(
            np.split(self.warp.outward(self.everything), [-self.hot], axis=1), (1.0, _HEAT), strict=True
        ):
            noise, count = Noise(self.generator.integers(2**64, dtype=np.uint64), heat), points.shape[1]
            paths = Ensemble(plan.stepper, grid, points, np.full(count, 1 / count), noise, run)
            paths.advance(grid.steps)
            parts.append(paths.points)
        return replace(self, time=time, everything=inside_only(self.warp.inward(np.hstack(parts))))._herded()

    def _herded(self) -> "Tracers":
        """A path that has gone where the law has no mass starts again from a plain one."""
        offsets = np.abs(self.everything - self.plain.mean(axis=1, keepdims=True))
        strays = (offsets > _FARTHEST * self.plain.std(axis=1, keepdims=True)).any(axis=0)
        self.everything[:, strays] = self.everything[
            :, self.generator.choice(np.flatnonzero(~strays[: -self.hot]), strays.sum())
        ]
        return self

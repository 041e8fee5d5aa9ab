"""The paths on which the log density is fitted. They only say where it matters, so their own errors do no harm."""

from dataclasses import dataclass, replace

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Simulation
from proxflow.kernels.machine import Noise
from proxflow.laws.charts import Warp, inside_only
from proxflow.paths.grid import Grid
from proxflow.paths.seeds import new_key

HELD_OUT = 256
"""Nothing is fitted to so many paths, from which the error is estimated."""
_HOT_SHARE = 4
_HEAT = 1.4
_HOT_WEIGHT = 0.3
"""One path in four has more noise and less weight. Those hold the tails, where a polynomial would blow up.
Without them the error of `five_generators` doubles."""
_FARTHEST = 7.0
"""A path is replaced past so many standard deviations. The hot ones get there in a heavy tail."""


@dataclass(frozen=True, eq=False)
class Tracers:
    """The collocation points at one time. They move as paths of the equation do."""

    simulation: Simulation
    warp: Warp
    generator: np.random.Generator
    time: float
    everything: Array
    """In the warp's coordinates, it has those held out, then the plain ones, then the hot ones."""
    hot: int

    @classmethod
    def of(
        cls, simulation: Simulation, warp: Warp, generator: np.random.Generator, time: float, points: Array
    ) -> "Tracers":
        """The points are draws from the law, and include those to be held out."""
        points = inside_only(points)
        hot = (points.shape[1] - HELD_OUT) // _HOT_SHARE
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
        steps = max(self.simulation.plan.grid.steps_between(self.time, time) - 1e-9, 1)
        grid = Grid.of_counts(np.array([self.time, time]), np.array([steps]))
        plain, hot = np.split(self.warp.outward(self.everything), [-self.hot], axis=1)
        parts = []
        for points, heat in ((plain, 1.0), (hot, _HEAT)):
            paths = self.simulation.launch(points, Noise(new_key(self.generator), heat), grid)
            paths.advance(grid.steps)
            parts.append(paths.points)
        return replace(self, time=time, everything=inside_only(self.warp.inward(np.hstack(parts))))._without_strays()

    def _without_strays(self) -> "Tracers":
        """A path that has gone where the law has no mass starts again from a plain one, or `duffing` would fail."""
        offsets = np.abs(self.everything - self.plain.mean(axis=1, keepdims=True))
        strays = (offsets > _FARTHEST * self.plain.std(axis=1, keepdims=True)).any(axis=0)
        sources = self.generator.choice(np.flatnonzero(~strays[: -self.hot]), strays.sum())
        self.everything[:, strays] = self.everything[:, sources]
        return self

"""The Fokker-Planck equation in one or two states, by the method of lines on an even grid."""

from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Program
from proxflow.kernels import fokker_planck
from proxflow.kernels.fokker_planck import LARGEST_BEND, LARGEST_SLOPE, MARGIN, Nodes
from proxflow.models.system import System
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.requests.scenario import Scenario

_STABLE = 2.5
"""A step times the fastest rate stays under this. The classical Runge-Kutta rule is stable to about 2.8."""
_SAMPLED_TIMES = 33
"""A forced equation's fastest rate is looked for at these, and between each two of its breaks."""


def fields_of(system: System) -> Program:
    """Compiles f and D = ggᵀ/2, in the order in which the kernel takes them."""
    graph = system.graph
    noise = system.diffusion
    across = [entry for row in noise[1:] if not (entry := graph.dot(noise[0], row) / 2).is_number(0)]
    return system.program([*system.drift, *(graph.dot(row, row) / 2 for row in noise), *across])


class DensityGrid:
    """A density on `counts` nodes along each state, from one end of its `box` to the other. It is zero beyond."""

    def __init__(self, scenario: Scenario, fields: Program, forcing: Forcing, box: Array, counts: Array) -> None:
        self._scenario = scenario
        self._fields = fields
        self._forcing = forcing
        self.time = scenario.request.start_time
        places = np.indices((counts + 2 * MARGIN).tolist()).reshape(len(counts), -1) - MARGIN
        within = places.clip(0, counts[:, None] - 1)
        spacings = (box[:, 1] - box[:, 0]) / (counts - 1)
        self._inside = (places == within).all(axis=0)
        strides = np.array([*(counts[1:] + 2 * MARGIN), 1])
        self._nodes = Nodes(box[:, :1] + spacings[:, None] * within, 1.0 * self._inside, strides, spacings)
        self._axes = [np.linspace(low, high, count) for (low, high), count in zip(box, counts, strict=True)]
        self.points = self._nodes.points[:, self._inside]
        self.cell = float(spacings.prod())

    @property
    def values(self) -> Array:
        """The density at the `points`, scaled to a mass of 1."""
        return self._density[self._inside] / self.mass

    @property
    def mass(self) -> float:
        return float(self._density.sum() * self.cell)

    def values_on(self, other: "DensityGrid") -> Array:
        """Returns the density at the nodes of another, by sinc interpolation."""
        values = self.values.reshape([len(axis) for axis in self._axes])
        for own, wanted in zip(self._axes, other._axes, strict=True):
            values = np.tensordot(values, np.sinc((wanted - own[:, None]) / (own[1] - own[0])), (0, 0))
        return values.ravel()

    @property
    def work(self) -> float:
        """Nodes times steps, for the whole job. It is not finite if the equation is not."""
        request = self._scenario.request
        steps = (request.times[-1] - request.start_time) / self._step + len(request.times) + len(self._forcing.breaks)
        return steps * len(self._inside)

    def advance(self, end: float) -> None:
        if end <= self.time:
            return
        edges = self._forcing.edges(self.time, end)
        grid = Grid.of_counts(edges, np.diff(edges) / self._step)
        times, sizes = grid.step_at(np.arange(grid.steps))
        stages = (times[:, None] + sizes[:, None] * (0, 0.5, 1)).ravel()
        routine = self._fields.routine(np.array([stages, np.repeat(stages[1::3], 3)]))
        fokker_planck.advance(self._nodes, routine, self._fields.rows, sizes, self._density)
        self.time = end

    @cached_property
    def _density(self) -> Array:
        return np.exp(self._scenario.start.log_density(self._nodes.points.T)) * self._inside

    @cached_property
    def _step(self) -> float:
        system = self._scenario.system
        first = self.time
        last = self._scenario.request.times[-1]
        forced = system.depends_on_time([*system.drift, *system.amplitudes])
        spacings = self._nodes.spacings
        edges = self._forcing.edges(first, last)
        times = np.r_[np.linspace(first, last, _SAMPLED_TIMES), (edges[1:] + edges[:-1]) / 2] if forced else [first]
        weights = np.r_[LARGEST_SLOPE / spacings, LARGEST_BEND / spacings**2, 2 * LARGEST_SLOPE**2 / spacings.prod()]
        rates = np.abs([self._fields(self.points, np.array([time, time])) for time in times])
        turning, fading = np.split(rates * weights[: self._fields.rows, None], [system.dimension], axis=1)
        fastest = np.hypot(turning.sum(axis=1), fading.sum(axis=1)).max()
        return float(np.minimum(_STABLE / fastest, self._forcing.longest_step(first, last) / 4))

"""A model as a function of its one moving state, and a law of that state."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from proxflow.common.arrays import Array
from proxflow.expressions.graph import Node
from proxflow.models.system import System
from proxflow.paths.particles import Drawn
from proxflow.requests.scenario import Scenario
from proxflow.sequential.grids.table import Table

Focus = Callable[[Array], Array]
"""The log likelihood of the reading that comes next, which says where the law must be right."""


class Bin(NamedTuple):
    """The times between which an event first fired."""

    event: int
    start: float
    end: float
    hazard: float
    """Integrated over them."""


class GridLaw(NamedTuple):
    """The law of the moving state at one time, as points with masses."""

    time: float
    points: Array
    masses: Array
    """They sum to 1."""
    table: Table | None = None
    """The density, of which the points are a quadrature. Without one they are atoms."""
    tallies: Array | None = None
    """For a count: rows of masses that say what has happened on the way to each point."""
    bins: tuple[Bin, ...] = ()
    """One for each of the last of those rows."""
    drawn: Drawn | None = None

    @classmethod
    def of_table(cls, time: float, table: Table) -> tuple["GridLaw", float]:
        """Returns the log of the table's integral too."""
        points, masses, log = table.quadrature()
        return cls(time, points, masses, Table(table.nodes, table.logs - log)), log

    def quantiles(self, levels: Array) -> Array:
        if self.table:
            return self.table.quantiles(levels)
        return self.points[np.cumsum(self.masses)[:-1].searchsorted(levels)]

    def normal_score(self, value: float) -> float:
        """How far out a standard normal law has as little mass as this one from the value outward."""
        low = high = value
        if self.table:  # The points only sample the density, so the tail begins at the one before the value.
            low, high = self.points.take(self.points.searchsorted(value) + np.array([-1, 0]), mode="clip")
        return float(-ndtri(min(self.masses @ (self.points >= low), self.masses @ (self.points <= high), 0.5)))

    def moments(self) -> tuple[float, float]:
        mean = self.points[0] + (self.points - self.points[0]) @ self.masses
        return float(mean), float((self.points - mean) ** 2 @ self.masses)


def moving_states(system: System) -> list[int]:
    reset = {state for event in system.rules.events for state in event.resets}
    rows = enumerate(zip(system.drift, system.diffusion, strict=True))
    return [i for i, (f, row) in rows if i in reset or not all(entry.is_number(0) for entry in (f, *row))]


class Line:
    """The model along its one moving state. The other states are known constants."""

    def __init__(self, scenario: Scenario, system: System) -> None:
        (self.state,) = moving_states(system)
        self._system = system
        self._constants = scenario.start.moments()[0][:, None]

    def points(self, values: Array) -> Array:
        """Returns the d×n points at which the moving state has these values."""
        if len(self._constants) == 1:
            return values[None]
        points = np.repeat(self._constants, len(values), axis=1)
        points[self.state] = values
        return points

    def function(self, nodes: Sequence[Node]) -> Callable[[Array, float], Array]:
        """Returns the expressions as a function of the state's values and a time."""
        program = self._system.program(nodes)
        return lambda values, time: program(self.points(values), np.array([time, time]))

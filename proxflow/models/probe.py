"""Points and times like those that the paths will meet, at which an equation is examined before it runs."""

from collections.abc import Callable, Sequence

import numpy as np

from proxflow.common.arrays import Array, finite, golden_sequence
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import Node, substitute
from proxflow.laws.initial import Start
from proxflow.models.system import System

COUNT = 32
"""The number of points."""
_JITTER = 0.05
"""Of each state's scale. It keeps a special start, such as zero, from passing for the general case."""


class Probe:
    """A fixed sample of points and times, with a typical scale for each state."""

    def __init__(self, system: System, start: Start, first: float, last: float) -> None:
        self.system = system
        self.start = start
        self.first = first
        self.span = last - first
        generator = np.random.default_rng(0)
        weights = np.full(COUNT, 1 / COUNT)
        drawn = start.sample(COUNT, generator)
        times = first + self.span * golden_sequence(COUNT, 0.3)
        field = system.values(first, drawn, weights)[2:]
        self.uniform = np.vstack([times, times, np.tile(field[:, None], COUNT)])
        self._normals = generator.standard_normal((system.noises, COUNT))
        self._entries = {(i, k): g for i, row in enumerate(system.diffusion) for k, g in enumerate(row)}
        self._entries = {place: g for place, g in self._entries.items() if not g.is_number(0)}
        self.scales = self._scales(drawn)
        self.points = drawn + _JITTER * self.scales[:, None] * generator.uniform(size=drawn.shape)

    def function(self, nodes: Sequence[Node]) -> Callable[[Array], Array]:
        """Of d×n points, where n is a multiple of the probe's count."""
        table = Table([*self.system.states, *self.system.uniform], nodes)
        return lambda points: table(np.vstack([points, np.tile(self.uniform, points.shape[1] // COUNT)]))

    def proportions(self, nodes: Sequence[Node]) -> Array:
        """For each pair, the sign of the factor by which one is a multiple of the other, or 0 if it is none."""
        rows = finite(self.function(nodes)(self.points))
        rows = finite(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        signs = np.sign(rows @ rows.T)
        return np.array(
            [
                sign * (np.abs(rows - sign[:, None] * row).max(axis=1) < 1e-13)
                for row, sign in zip(rows, signs, strict=True)
            ]
        )

    def is_periodic(self, nodes: Sequence[Node], state: int) -> bool:
        """Whether they are the same at both ends of a periodic state's range."""
        x = self.system.states[state]
        graph = self.system.graph
        ends = [one for end in self.system.rules.periods[state] for one in substitute(nodes, {x: graph.wrap(end)})]
        here, low, high = np.split(self.function([*nodes, *ends])(self.points), 3)
        return bool((np.abs(high - low) <= 1e-9 * (np.abs(here) + np.abs(low)).max(axis=1, keepdims=True)).all())

    def moves(self, points: Array, step: float) -> tuple[Array, Array]:
        """What the drift and what the noise add to each point in one Euler step, or zero where that is not finite."""
        found = finite(self.function([*self.system.drift, *self._entries.values()])(points))
        kicks = np.zeros_like(points)
        for (state, channel), amplitude in zip(self._entries, found[len(points) :], strict=True):
            kicks[state] += amplitude * self._normals[channel]
        return step * found[: len(points)], np.sqrt(step) * kicks

    def _scales(self, drawn: Array) -> Array:
        """Each state's size at the start, or else how far it soon moves."""
        scales = np.abs(drawn).mean(axis=1)
        for _ in range(3):  # A state may move only once another has.
            if scales.all():
                break
            pushes, kicks = self.moves(drawn + scales[:, None] * _JITTER, self.span / 16)
            scales = np.where(scales > 0, scales, (np.abs(pushes) + np.abs(kicks)).mean(axis=1))
        return np.where(scales > 0, scales, 1.0)

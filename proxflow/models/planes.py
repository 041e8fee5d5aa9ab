"""Finds the planes in the space of states on which parts of an equation are zero."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Table
from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import CONSTANT, UNIFORM, Node, degree, substitute, walk
from proxflow.models.probe import Probe

_OFFSETS = np.geomspace(1e-6, 1e6, 1024)
"""From the start, in units of a state's scale, at which a function of that state is searched for zeros."""
_ROUNDING = 4e-15
"""Of the terms of a slanted plane: how far rounding can put a point that was placed on it."""
_NEAREST_ZEROS = 2
"""On each side of the start. No path gets past an edge to those beyond."""


class Plane(NamedTuple):
    """Σ weight·state = level, with a first weight of ±1. The side on which the sum is larger is the inside."""

    states: tuple[int, ...]
    weights: tuple[float, ...]
    level: float

    @property
    def normal(self) -> dict[int, float]:
        return dict(zip(self.states, self.weights, strict=True))

    def distance(self, states: Sequence[Node]) -> Node:
        return self.along(states) - self.level

    def along(self, vector: Sequence[Node]) -> Node:
        return vector[0].graph.dot(self.weights, [vector[i] for i in self.states])

    def distances(self, points: Array) -> Array:
        return np.array(self.weights) @ points[list(self.states)] - self.level

    def contains(self, points: Array) -> Array:
        """Which of d×n points lie on it."""
        sizes = np.abs(self.weights) @ np.abs(points[list(self.states)])
        return np.abs(self.distances(points)) <= sizes * (_ROUNDING * (len(self.states) > 1))

    def slack(self, states: Sequence[Node]) -> Node:
        """How far from the plane a point that was put on it can seem."""
        terms = [abs(states[i] * weight) for i, weight in zip(self.states, self.weights, strict=True)]
        return states[0].graph.total(terms) * (_ROUNDING * (len(self.states) > 1))

    def describe(self, names: Sequence[str]) -> str:
        """The inside, such as `x + y <= 1`."""
        sign = self.weights[0]
        terms = [f"{weight * sign:+.6g}*{names[i]}" for i, weight in self.normal.items()]
        total = " ".join(f"{term[0]} {term[1:].removeprefix('1*')}" for term in terms)
        return f"{total[2:]} {'>=' if sign > 0 else '<='} {self.level * sign + 0.0:.12g}"

    def flipped(self) -> "Plane":
        return Plane(self.states, tuple(-weight for weight in self.weights), -self.level + 0.0)

    def placed(self, states: Sequence[Node], distance: Node, where: Node | None = None) -> list[Node]:
        """`states`, moved straight to a distance from the plane. That is exact for a plane of one state."""
        moved = list(states)
        graph = distance.graph
        gap = (distance - self.distance(states)) / sum(weight**2 for weight in self.weights)
        for state, weight in self.normal.items():
            new = states[state] + gap * weight if len(self.states) > 1 else distance * weight + self.level * weight
            moved[state] = graph.where(where or graph.one, new, states[state])
        return moved

    def kept_off(self, states: Sequence[Node], distance: Node, where: Node) -> list[Node]:
        """`states`, moved out to a distance from the plane if they are nearer."""
        return self.placed(states, distance, where * self.distance(states).below(distance))


def planes_of(node: Node, probe: Probe) -> Iterator[Plane]:
    """Where a node is zero, if it is linear in the states or a function of one, and does not change with time."""
    states = probe.system.states
    symbols = {part for part in walk([node], UNIFORM) if part.op == "symbol"}
    used = [index for index, state in enumerate(states) if state in symbols]
    if not used or len(used) < len(symbols):
        return
    if degree([node], states) == 1:
        slopes = gradient(node, [states[index] for index in used])
        (offset,) = substitute([node], dict.fromkeys(symbols, node.graph.zero))
        if all(slope.rank == CONSTANT and slope.value for slope in slopes):
            first = slopes[0].value
            weights = tuple(_tidy(slope.value / first) for slope in slopes)
            yield Plane(tuple(used), weights, _tidy(-offset.value / first))
    elif len(used) == 1:
        centre = np.median(probe.points[used[0]])
        scale = probe.scales[used[0]]
        table = Table([states[used[0]]], [node])
        for side in (-1, 1):
            for level in _zeros(table, centre + side * scale * np.r_[0, _OFFSETS]):
                yield Plane(tuple(used), (1.0,), _tidy(level) if abs(level) > 1e-14 * scale else 0.0)


def _zeros(table: Table, places: Array) -> Array:
    """The first few places along a row at which a function stops being positive, or starts."""
    positive = table(places[None])[0] > 0
    before = np.flatnonzero(np.diff(positive))[:_NEAREST_ZEROS]
    low = places[before]
    high = places[before + 1]
    for _ in range(80 if len(before) else 0):
        middle = low + (high - low) / 2
        same = (table(middle[None])[0] > 0) == positive[before]
        low = np.where(same, middle, low)
        high = np.where(same, high, middle)
    return np.where(positive[before], high, low)


def _tidy(value: float) -> float:
    """Undoes the rounding in 1 − x/K, so that the level is the K that was written."""
    short = float(f"{value:.12g}")
    return (short if abs(short - value) <= 4 * np.spacing(abs(value)) else float(value)) + 0.0

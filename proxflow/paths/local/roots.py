"""A step beside edges that paths can reach, where the noise dies like a root, as in a CIR or Wright-Fisher model.

The integrator moves by the drift alone. The noise increment is then changed so that the distance to each near edge is a
quadratic-exponential draw (Andersen, 2008), which cannot be negative and has the step's own mean and variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from proxflow.expressions.graph import Node, substitute
from proxflow.models.edges import Edge
from proxflow.models.system import System
from proxflow.paths.integrators.base import Integrator, Step, Update
from proxflow.paths.local.quadratic_exponential import TINY, quadratic_exponential

REACH = 7
"""Standard deviations. No normal draw goes further."""
_PARALLEL = 1e-6
"""The share of an edge's noise that must be its own, and not an earlier edge's, for it to be steered."""


class _EdgeStep(NamedTuple):
    """Where a step ends beside one edge, and how the noise takes it there."""

    edge: Edge
    near: Node
    distance: Node
    kicked: Node
    """The distance before the drift has responded to the kick."""
    unit: list[Node]
    """The mix of noises that moves it."""
    size: Node


class RootStep:
    """Writes that step as expressions, for any number of edges."""

    def __init__(self, system: System, edges: Sequence[Edge], integrator: Integrator, step: Step) -> None:
        self._system = system
        self._graph = system.graph
        self._edges = edges
        self._step = step
        # A stage may lie beyond an edge, where the drift need not exist. It is read just inside.
        self._holds = {system.graph.symbol(): edge.holds(system.states) for edge in edges}
        inside = system.states
        for edge, holds in zip(edges, self._holds, strict=True):
            margin = edge.plane.slack(inside) + max(TINY, 2.3e-16 * abs(edge.plane.level))
            inside = edge.plane.kept_off(inside, margin, holds)
        self._still = replace(system, drift=system.at(system.drift, inside, step.t), diffusion=[[] for _ in inside])
        self._update = integrator.step(self._still, step)
        self._ends = clipped(system, edges, substitute(self._update.states, self._holds))
        self._middle = [(x + end) / 2 for x, end in zip(system.states, self._ends, strict=True)]
        entries = iter(system.at(system.amplitudes, self._middle, step.t + step.h / 2))
        self._noise = [[next(entries) for _ in row] for row in system.diffusion]
        self._responds = integrator.order > 1 and system.noises > 0

    def update(self) -> Update:
        edge_steps = [self._edge_step(edge) for edge in self._edges]
        increments = self._step.increments(self._system)
        directions = self._directions(edge_steps)
        states = [end + self._graph.dot(row, increments) for end, row in zip(self._ends, self._noise, strict=True)]
        if self._responds:  # Over the step, the drift feels half of the kick.
            for edge_step, direction in zip(edge_steps, directions, strict=True):
                states = _steered(states, edge_step.edge, edge_step.kicked, direction)
            pairs = zip(states, self._drift(states), self._drift(self._ends), strict=True)
            states = [x + self._step.h / 2 * (kicked - still) for x, kicked, still in pairs]
        for edge_step, direction in zip(edge_steps, directions, strict=True):
            states = _steered(states, edge_step.edge, edge_step.distance, direction)
        for edge_step in edge_steps:  # Without the rounding, so that what lands on an edge lies exactly on it.
            if len(edge_step.edge.plane.states) == 1:
                states = edge_step.edge.plane.placed(states, edge_step.distance, edge_step.near)
        return replace(self._update, states=states, equations=substitute(self._update.equations, self._holds))

    def _drift(self, states: list[Node]) -> list[Node]:
        return substitute(self._still.at(self._still.drift, states, self._step.t + self._step.h / 2), self._holds)

    def _edge_step(self, edge: Edge) -> _EdgeStep:
        system = self._system
        graph = self._graph
        plane = edge.plane
        h = self._step.h
        row = system.noise_across(plane.normal, self._noise)
        x = system.states
        size = graph.length(row)
        unit = [entry * (1 / graph.greatest(size, TINY)) for entry in row]
        # A path on an edge stays there, to the last bit, unless the drift pushes it off.
        resting = plane.distance(x).at_most(plane.slack(x)) * edge.inflow.at_most(0)
        mean = graph.where(resting, graph.zero, graph.greatest(plane.distance(self._ends), 0))
        gain = self._gain(edge, size * h**0.5) if self._responds else graph.one
        spread = size * h**0.5 * gain
        scale = size * size * h / (2 * graph.greatest(plane.distance(self._middle), TINY))
        normal = graph.dot(unit, self._step.normals[: system.noises])
        inflow = graph.greatest(edge.inflow, 0) * h
        distance = quadratic_exponential(mean, spread, normal, scale, inflow)
        near = edge.holds(x) * mean.at_most(REACH * spread) * self._is_nearer(edge)
        return _EdgeStep(edge, near, distance, mean + (distance - mean) / gain, unit, size)

    def _gain(self, edge: Edge, kick: Node) -> Node:
        """By how much the drift stretches a kick across the edge, over half a step."""
        plane = edge.plane
        graph = self._graph
        further = plane.placed(self._ends, plane.distance(self._ends) + kick)
        change = plane.along(self._drift(further)) - plane.along(self._drift(self._ends))
        return graph.least(graph.greatest(1 + self._step.h / 2 * change / graph.greatest(kick, TINY), 0.5), 2)

    def _is_nearer(self, edge: Edge) -> Node:
        """Than the edge that faces it, if one does."""
        nearer = self._graph.one
        for other in self._edges:
            if other.plane.flipped().normal == edge.plane.normal and other.plane.level + edge.plane.level < 0:
                nearer *= edge.plane.distance(self._ends).at_most(other.plane.distance(self._ends))
        return nearer

    def _directions(self, edge_steps: list[_EdgeStep]) -> list[list[Node]]:
        """By Gram-Schmidt, moves of the noise that each add one to their own distance and nothing to earlier ones."""
        graph = self._graph
        earlier = list[list[Node]]()
        directions = []
        for edge_step in edge_steps:
            own = edge_step.unit
            for other in earlier:
                overlap = graph.dot(other, own)
                own = [entry - overlap * part for entry, part in zip(own, other, strict=True)]
            free = graph.one if own == edge_step.unit else graph.dot(own, own)
            usable = edge_step.near * graph.wrap(_PARALLEL).below(free) * graph.zero.below(edge_step.size)
            earlier.append([entry * graph.where(usable, free**-0.5, graph.zero) for entry in own])
            per_distance = graph.where(usable, 1 / (free * edge_step.size), graph.zero)
            directions.append([graph.dot(row, own) * per_distance for row in self._noise])
        return directions


def _steered(states: list[Node], edge: Edge, distance: Node, direction: list[Node]) -> list[Node]:
    """Every state that shares the noise sees the kick that was really taken, which keeps conserved totals."""
    gap = distance + edge.plane.slack(states) / 4 - edge.plane.distance(states)
    return [x + gap * move for x, move in zip(states, direction, strict=True)]


def clipped(system: System, edges: Sequence[Edge], states: list[Node]) -> list[Node]:
    """Planes of one state come last, since only those can be met exactly."""
    for edge in sorted(edges, key=lambda edge: -len(edge.plane.states)):
        states = edge.plane.kept_off(states, system.graph.zero, edge.holds(system.states))
    return states

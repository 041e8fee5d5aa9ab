"""A splitting step beside poles that repel like a/distance, with the transition of a Bessel process.

No step is short enough there, so the pole is taken out of the drift and its effect is added afterwards. With the rest
frozen that is exact (Revuz and Yor, 1999, chapter XI): a distance y that the noise g alone would give becomes

    √(y² + g²h χ²), where χ² has 2a/g² degrees of freedom.

The χ² number is drawn by `quadratic_exponential`, which matches its mean and variance.
"""

from collections.abc import Sequence
from dataclasses import replace

from proxflow.expressions.graph import Node, substitute
from proxflow.models.edges import Edge
from proxflow.models.system import System
from proxflow.paths.integrators.base import Step
from proxflow.paths.local.quadratic_exponential import TINY, quadratic_exponential
from proxflow.paths.local.roots import REACH

_CLOSEST = 1e-5
"""The distance from a pole, in the edge's scale, at which a is measured. The regular drift is read no nearer."""


class BesselPoles:
    """Splits a system into its near poles and the rest. `whole` is the grid's step, which decides what is near."""

    def __init__(self, system: System, edges: Sequence[Edge], whole: Node) -> None:
        self._system = system
        graph = system.graph
        x = system.states
        self._marks = dict(zip(edges, graph.symbols(len(edges)), strict=True))
        self._strengths = {edge: self._strength(edge, x) for edge in edges}
        self._noises = {edge: graph.length(system.noise_across(edge.plane.normal)) for edge in edges}
        self._near = {
            mark: edge.holds(x) * edge.plane.distance(x).below(REACH * whole**0.5 * self._noises[edge])
            for edge, mark in self._marks.items()
        }
        self.any_near = graph.total(self._near.values())
        self.regular = replace(system, drift=self._regular_drift()) if edges else system
        """The system without its near poles. Whatever is built from it must be `resolved`."""

    def resolved(self, nodes: Sequence[Node]) -> list[Node]:
        """Which poles are near is decided where a step begins, and not again at each of its stages."""
        return substitute(nodes, self._near)

    def pushed(self, states: list[Node], step: Step) -> list[Node]:
        graph = self._system.graph
        for edge, mark in self._marks.items():
            plane = edge.plane
            strengths = self._strengths[edge]
            strength = plane.along(strengths)
            distance = plane.distance(states)
            mean = graph.greatest(2 * strength * step.h, 0)
            scale = 2 * self._noises[edge] ** 2 * step.h
            reached = (
                distance**2 + quadratic_exponential(mean, (mean * scale) ** 0.5, step.spares[0], scale, mean)
            ) ** 0.5
            push = graph.where(mark, (reached - distance) / graph.greatest(strength, TINY), graph.zero)
            states = [x + push * share for x, share in zip(states, strengths, strict=True)]
        return states

    def _strength(self, edge: Edge, states: list[Node]) -> list[Node]:
        """The a of each state's drift. It is 2ε(f(ε) − f(2ε)), in which the part that stays finite cancels."""
        system = self._system
        closest = _CLOSEST * edge.scale
        one, two = (
            system.at(system.drift, edge.plane.placed(states, system.graph.wrap(distance)), system.graph.time)
            for distance in (closest, 2 * closest)
        )
        zero = system.graph.zero
        return [2 * closest * (one[i] - two[i]) if i in edge.plane.states else zero for i in range(len(states))]

    def _regular_drift(self) -> list[Node]:
        system = self._system
        graph = self._system.graph
        inside = self._system.states
        drift = system.drift
        for edge, mark in self._marks.items():
            part = graph.where(mark, 1 / edge.plane.distance(system.states), graph.zero)
            drift = [f - strength * part for f, strength in zip(drift, self._strengths[edge], strict=True)]
            inside = edge.plane.kept_off(inside, graph.wrap(_CLOSEST * edge.scale), mark)
        return system.at(drift, inside, graph.time)

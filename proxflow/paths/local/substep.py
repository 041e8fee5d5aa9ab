"""Adaptive substeps: the step that one path takes by itself within a step of the grid, and the test for when
it must.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from proxflow.expressions.graph import Node, substitute
from proxflow.models.edges import Edge, Kind
from proxflow.models.narrow_features import NarrowFeatures
from proxflow.models.system import System
from proxflow.paths.integrators.base import Integrator, Step, Update
from proxflow.paths.local.bessel import BesselPoles
from proxflow.paths.local.interfaces import across_interface
from proxflow.paths.local.roots import REACH, RootStep, clipped
from proxflow.paths.local.steep_regions import SteepRegions
from proxflow.paths.local.step_size import CLEARANCE, StepSizeControl, shortest_step

_PUSHES = 3
"""Steps of the drift within which an edge is near, whatever the noise is where the step begins."""


class Substepping(NamedTuple):
    """What makes a path leave the steps that all share, and take substeps of its own."""

    edges: Sequence[Edge] = ()
    steep_regions: SteepRegions | None = None
    """With these, each path also keeps its steps short beside its own time scale."""
    coarse: bool = False
    """Whether steps are so long that it matters when within one a level was crossed."""
    narrow_features: NarrowFeatures | None = None

    def of(self, *kinds: Kind) -> list[Edge]:
        return [edge for edge in self.edges if edge.kind in kinds]


class Substep:
    """Writes a substep as expressions. `whole` stands for the step of the grid, and `fineness` for the grid's."""

    def __init__(
        self, system: System, substepping: Substepping, integrator: Integrator, step: Step, whole: Node, fineness: Node
    ) -> None:
        self._system = system
        self._graph = system.graph
        self._care = substepping
        self._integrator = integrator
        self._step = step
        self._whole = whole
        self._fineness = fineness
        self._poles = BesselPoles(system, substepping.of(Kind.BESSEL), whole)
        self._control = substepping.steep_regions and StepSizeControl(
            self._poles.regular, substepping.steep_regions, substepping.edges, integrator.stiff
        )

    def is_needed(self, after: list[Node]) -> Node:
        """Not zero where the shared step, which leads to `after`, will not do."""
        system = self._system
        graph = self._graph
        h = self._whole
        reasons = [self._crossings(self._care.edges, after), self._poles.any_near]
        for edge in self._care.of(Kind.REACHED):
            reach = REACH * h**0.5 * graph.length(system.noise_across(edge.plane.normal))
            reach += _PUSHES * h * abs(edge.plane.along(system.drift))
            reasons.append(edge.holds(system.states) * edge.plane.distance(system.states).below(reach))
        if self._control:
            reasons += self._poles.resolved([self._control.is_short(h, self._fineness)])
        return substitute([graph.total(reasons)], {h: self._step.h})[0]

    def longest(self) -> Node:
        return (
            self._poles.resolved([self._control.longest(self._whole, self._fineness)])[0]
            if self._control
            else self._whole
        )

    def update(self) -> tuple[Update, Node]:
        """A step that stays inside every edge, and where a shorter one should be tried in its place."""
        substepping = self._care
        step = self._step
        regular = self._poles.regular
        if reached := substepping.of(Kind.REACHED):
            update = RootStep(regular, reached, self._integrator, step).update()
        else:
            update = self._integrator.step(regular, step)
        states = self._poles.resolved(self._poles.pushed(update.states, step))
        for switch in substepping.steep_regions.interfaces if substepping.steep_regions else ():
            states = across_interface(self._system, switch, states, step)
        shortest = shortest_step(self._whole, self._fineness)
        again = self._crossings(substepping.of(Kind.APPROACHED, Kind.BESSEL), states) * shortest.below(step.h)
        for edge in substepping.of(Kind.POLE, Kind.BESSEL):
            states = self._reflected(edge, states, shortest)
        states = clipped(self._system, substepping.of(Kind.APPROACHED, Kind.REACHED), states)
        return replace(update, states=states, equations=self._poles.resolved(update.equations)), again

    def _crossings(self, edges: Sequence[Edge], after: list[Node]) -> Node:
        x = self._system.states
        return self._graph.total(
            edge.holds(x) * edge.plane.distance(after).below(-edge.plane.slack(after)) for edge in edges
        )

    def _reflected(self, edge: Edge, states: list[Node], shortest: Node) -> list[Node]:
        """Off a wall as near to the pole as the shortest step can resolve. True paths spend almost no time nearer."""
        noise = self._graph.length(self._system.noise_across(edge.plane.normal))
        wall = CLEARANCE * shortest**0.5 * noise * (edge.kind is Kind.POLE)
        distance = edge.plane.distance(states)
        return edge.plane.placed(states, 2 * wall - distance, edge.holds(self._system.states) * distance.below(wall))


def off_edges(system: System, substepping: Substepping) -> Node:
    """1 except on an edge, where rounding may put a root's argument just under zero."""
    x = system.states
    off = system.graph.one
    for edge in substepping.of(Kind.REACHED):
        off *= edge.plane.slack(x).below(abs(edge.plane.distance(x)))
    return off

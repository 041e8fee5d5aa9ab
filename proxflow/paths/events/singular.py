"""A level that lies on an edge of the equation, where the noise dies or a pole repels.

There a path is no Brownian motion. In the variable that has unit noise it is a Bessel process, whose dimension
decides whether it can reach the edge at all, and whose bridge gives the chance that it has: the ratio of
its killed and reflected transition densities (Borodin and Salminen, 2002, appendix 1).
"""

from collections.abc import Sequence

from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import CONSTANT, Node
from proxflow.models.edges import Edge, Kind
from proxflow.models.planes import Plane
from proxflow.models.system import System
from proxflow.paths.local.quadratic_exponential import TINY

_NEAR = 1e-9
"""Of an edge's scale: the distance at which the dimension is read."""
_FARTHEST = 7.0
"""The argument of the Bessel functions past which the chance is under 2e-6."""
_TERMS = 16
"""The terms that their series take."""


def levels_on_edges(system: System, edges: Sequence[Edge]) -> dict[Node, Edge]:
    by_plane = {edge.plane: edge for edge in edges}
    found = dict[Node, Edge]()
    for gap in (level.gap for level in system.rules.levels):
        if (
            (wall := system.rules.flat.get(gap))
            and wall.place.rank == CONSTANT
            and gap in system.rules.noise_directions
        ):
            plane = Plane((wall.state,), (float(wall.sign),), wall.sign * wall.place.value + 0.0)
            found |= {gap: by_plane[plane]} if plane in by_plane else {}
    return found


def touch_chance(system: System, edge: Edge, ends: list[Node], size: Node) -> Node:
    """For a step that the edge reflects: 1 − I(μ, z)/I(−μ, z), where the dimension is 2 − 2μ."""
    graph = system.graph
    plane = edge.plane
    near = _NEAR * edge.scale
    row = system.noise_across(plane.normal)
    variance = graph.dot(row, row)
    parts = [variance, plane.along(gradient(variance, system.states)), plane.along(system.drift)]
    variance, slope, drift = system.at(parts, plane.placed(system.states, graph.wrap(near)), graph.time)
    half_power = near * slope / variance / 2
    rest = graph.greatest(1 - half_power, TINY)
    order = (1 - (2 * drift * near / variance - half_power) / rest) / 2
    possible = graph.wrap(1e-6).below(order) * order.below(1)
    possible *= graph.zero.below(edge.inflow) if edge.kind in (Kind.REACHED, Kind.APPROACHED) else 1
    product = graph.greatest(plane.distance(system.states) * plane.distance(ends), 0) / near**2
    z = graph.least(product**rest * near**2 / (rest * rest * variance * size), _FARTHEST)
    order = graph.where(possible, order, graph.one / 2)
    scale = graph.apply("exp", graph.apply("lgamma", 1 - order) - graph.apply("lgamma", 1 + order))
    chance = 1 - (z / 2) ** (2 * order) * scale * _series(order, z * z / 4) / _series(-order, z * z / 4)
    return graph.where(graph.finite(possible), graph.finite(z.below(_FARTHEST) * chance), graph.zero)


def _series(order: Node, square: Node) -> Node:
    total = square.graph.one
    for term in range(_TERMS, 0, -1):
        total = 1 + total * square * (1 / (term * (term + order)))
    return total

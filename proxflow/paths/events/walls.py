"""Keeps a path between its reflecting walls, and within its periodic ranges."""

from collections.abc import Mapping

from proxflow.expressions.graph import Node
from proxflow.models.rules import Wall
from proxflow.models.system import System
from proxflow.paths.events.crossings import Move


def reflected(move: Move, exponentials: Mapping[Node, Node]) -> list[Node]:
    """The ends of a step, pushed back by as much as its Brownian bridge went past each wall (Lépingle, 1995).

    That solves Skorokhod's problem exactly for constant coefficients. A position with a velocity bounces elastically.
    """
    system = move.system
    graph = move.system.graph
    states = list(move.ends)
    for wall in system.rules.mirrors:
        gap = wall.gap(system.states)
        later = wall.at(move.end_time)
        end = later.gap(move.ends)
        if (velocity := system.rules.partners.get(wall.state)) is not None:
            turned = 2 * (later.place - wall.place) / move.step.h - states[velocity]
            states[velocity] = graph.where(end.below(0), turned, states[velocity])
            states[wall.state] -= 2 * wall.sign * graph.least(end, 0)
        elif gap in exponentials:
            reach = ((end - gap) ** 2 + 2 * move.variance(gap) * exponentials[gap]) ** 0.5
            states[wall.state] -= wall.sign / 2 * graph.least(gap + end - reach, 0)
    # A box narrower than a step's noise can push a path through to the other side.
    noisy = [wall for wall in system.rules.mirrors if wall.gap(system.states) in exponentials]
    boxes = [wall for wall in noisy if any(other.state == wall.state and other is not wall for other in noisy)]
    return inside(system, folded(boxes, states, move.end_time)[0], move.end_time)


def inside(system: System, states: list[Node], time: Node) -> list[Node]:
    """Held at the reflecting walls."""
    states = list(states)
    graph = system.graph
    for wall in system.rules.mirrors:
        states[wall.state] = (graph.greatest if wall.sign > 0 else graph.least)(states[wall.state], wall.at(time).place)
    return states


def wrapped(system: System, states: list[Node]) -> list[Node]:
    periods = system.rules.periods
    return [system.graph.wrapped(x, *periods[i]) if i in periods else x for i, x in enumerate(states)]


def folded(walls: list[Wall], states: list[Node], time: Node) -> tuple[list[Node], list[Node]]:
    """The mirror images between the walls, and for each state 1 where its image is turned round."""
    graph = time.graph
    states = list(states)
    turned = [graph.zero] * len(states)
    for state in dict.fromkeys(wall.state for wall in walls):
        first, *other = sorted((wall.at(time) for wall in walls if wall.state == state), key=lambda wall: -wall.sign)
        gap = along = first.gap(states)
        if other:
            period = 2 * (other[0].place - first.place)
            along = gap - period * graph.apply("floor", gap * (1 / period) + 0.5)
        states[state] = states[state] + first.sign * (abs(along) - gap)
        turned[state] = along.below(0)
    return states, turned

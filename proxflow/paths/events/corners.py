"""A level written with min or max, as the smooth faces that it is made of.

Its gap passes from one face's units to another's, so no bridge or parabola can follow it as a whole.
"""

from collections.abc import Callable
from typing import NamedTuple

from proxflow.errors import LimitError
from proxflow.expressions.graph import CONSTANT, VARYING, Node, walk
from proxflow.models.rules import Level
from proxflow.paths.events.crossings import Crossing, Move, placed

_MOST_FACES = 256


class Face(NamedTuple):
    gap: Node
    others: tuple[Node, ...] = ()
    """The gaps that must be closed too, for a touch of this one to count."""


class _Corner(NamedTuple):
    """A gap as the greater or the lesser of two."""

    is_greater: bool
    a: Node
    b: Node


def faces_of(gap: Node) -> list[Face]:
    faces, waiting = [], [Face(gap)]
    while waiting:
        face = waiting.pop()
        if (corner := _corner_of(face.gap)) is None:
            faces.append(face)
        else:
            both, a, b = corner
            waiting += [Face(one, (other,) * both + face.others) for one, other in ((b, a), (a, b))]
        if len(faces) + len(waiting) > _MOST_FACES:
            raise LimitError.at(f"A `when` may join at most {_MOST_FACES} parts by min and max.", "model", "events")
    return faces


def has_corners(level: Level) -> bool:
    return _corner_of(level.gap) is not None


def _corner_of(gap: Node) -> _Corner | None:
    """It looks through sums and constant factors, but not through a sum of several, whose faces would multiply."""
    found: dict[Node, _Corner] = {}
    for node in walk([gap], VARYING):
        if node.op in ("min", "max"):
            found[node] = _Corner(node.op == "max", *node.args)
        elif node.op in ("add", "multiply") and sum(arg in found for arg in node.args) == 1:
            inner, rest = node.args if node.args[0] in found else node.args[::-1]
            is_greater, a, b = found[inner]
            if node.op == "add":
                found[node] = _Corner(is_greater, a + rest, b + rest)
            elif rest.rank == CONSTANT:
                found[node] = _Corner(is_greater == (rest.value > 0), a * rest, b * rest)
    return found.get(gap)


def corner_crossing(move: Move, level: Level, cross: Callable[[Level], Crossing]) -> Crossing:
    """At the first face that is touched where the whole comparison is true."""
    graph, found = level.gap.graph, {}
    for gap, others in faces_of(level.gap):
        touched, share, _ = cross(Level(gap, level.strict))
        time = move.step.t + share * move.step.h
        states, _ = placed(move, gap, move.between(share, not move.system.is_noisy(gap)), time)
        touched *= graph.zero.at_most(gap)  # A path that is beyond a face already does not cross it.
        for other in others:
            touched *= move.gap(other, states, time).at_most(0)
        found[gap, others] = touched, graph.where(touched, share, graph.one)
    first = graph.least(*(share for _, share in found.values()))
    faces = tuple((gap, touched * share.at_most(first)) for (gap, _), (touched, share) in found.items())
    at_end = level.holds(move.gap(level.gap, move.ends, move.end_time))
    return Crossing(graph.either(at_end, *(touched for touched, _ in found.values())), first, faces)


def placed_on_face(move: Move, crossing: Crossing, states: list[Node], time: Node) -> tuple[list[Node], list[Node]]:
    """As `placed`, on the face that was touched."""
    graph = move.system.graph
    found = states, [graph.zero] * move.system.noises
    for gap, chosen in crossing.faces:
        moved, noise = (
            [graph.where(chosen, a, b) for a, b in zip(new, old, strict=True)]
            for new, old in zip(placed(move, gap, states, time), found, strict=True)
        )
        found = moved, noise
    return found

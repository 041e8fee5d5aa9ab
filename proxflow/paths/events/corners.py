"""A level written with min or max, as the smooth faces that it is made of.

Its gap passes from one face's units to another's, so no bridge or parabola can follow it as a whole.
"""

from collections.abc import Callable
from typing import NamedTuple

from proxflow.expressions.graph import CONSTANT, VARYING, Node
from proxflow.models.rules import Level
from proxflow.paths.events.crossings import Crossing, Move, is_noisy, placed


class Face(NamedTuple):
    gap: Node
    others: tuple[Node, ...] = ()
    """The gaps that must be closed too, for a touch of this one to count."""


def faces_of(gap: Node) -> list[Face]:
    if (parts := _parts(gap)) is None:
        return [Face(gap)]
    both, a, b = parts
    return [Face(face.gap, face.others + (other,) * both) for one, other in ((a, b), (b, a)) for face in faces_of(one)]


def has_corners(level: Level) -> bool:
    return _parts(level.gap) is not None


def _parts(gap: Node) -> tuple[bool, Node, Node] | None:
    """Two gaps, and whether this is the greater of them. It looks through sums and constant factors."""
    if gap.rank != VARYING:
        return None
    if gap.op in ("min", "max"):
        return gap.op == "max", gap.args[0], gap.args[1]
    if gap.op not in ("add", "multiply"):
        return None
    found = [(parts, rest) for one, rest in (gap.args, gap.args[::-1]) if (parts := _parts(one))]
    if len(found) != 1:  # Sums of several would have very many faces.
        return None
    (both, a, b), rest = found[0]
    if gap.op == "add":
        return both, a + rest, b + rest
    return (both == (rest.value > 0), a * rest, b * rest) if rest.rank == CONSTANT else None


def corner_crossing(move: Move, level: Level, cross: Callable[[Level], Crossing]) -> Crossing:
    """At the first face that is touched where the whole comparison is true."""
    graph, found = level.gap.graph, {}
    for gap, others in faces_of(level.gap):
        touched, share, _ = cross(Level(gap, level.strict))
        time = move.step.t + share * move.step.h
        states, _ = placed(move, gap, move.between(share, not is_noisy(move.system, gap)), time)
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

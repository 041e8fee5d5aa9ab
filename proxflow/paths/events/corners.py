"""The crossing of a level that is written with min or max.

Its gap passes from one face's units to another's, so no bridge or parabola can follow it as a whole.
"""

from collections.abc import Callable

from proxflow.expressions.graph import Node
from proxflow.models.corners import Corner, gap_of
from proxflow.models.rules import Level
from proxflow.paths.events.crossings import Crossing, Move, placed


def corner_crossing(move: Move, level: Level, corner: Corner, cross: Callable[[Node], Crossing]) -> Crossing:
    """At the first face that is touched where the whole comparison is true. `cross` takes one face."""
    graph = level.gap.graph
    touched, share, faces = _entry(move, corner, cross)
    at_end = level.holds(move.gap(level.gap, move.ends, move.end_time))
    return Crossing(graph.either(at_end, touched), graph.where(touched, share, graph.one), faces)


def _entry(move: Move, part: Corner | Node, cross: Callable[[Node], Crossing]) -> Crossing:
    """Into the region of one part. A path that is inside already does not enter."""
    graph = move.system.graph
    gap = gap_of(part)
    if isinstance(part, Node):
        touched, share, _ = cross(gap)
        touched *= graph.zero.at_most(gap)
        return Crossing(touched, share, ((gap, touched),))
    entries = [_entry(move, one, cross) for one in part.parts]
    # A region that needs all its parts is entered with the last of them, and any other with the first.
    pick, neutral = (graph.greatest, graph.zero) if part.needs_all else (graph.least, graph.one)
    share = pick(*(graph.where(one.touched, one.share, neutral) for one in entries))
    chosen = [one.touched * graph.apply("equal", one.share, share) for one in entries]
    faces = tuple((face, flag * pair[1]) for pair in zip(entries, chosen, strict=True) for face, flag in pair[0].faces)
    touched = graph.either(*chosen) * graph.zero.at_most(gap)
    if part.needs_all:
        time = move.step.t + share * move.step.h
        states = move.between(share, not move.system.is_noisy(gap))
        states, _ = placed_on_face(move, Crossing(touched, share, faces), states, time)
        gaps = move.system.at([gap_of(one) for one in part.parts], states, time)
        for own, other in zip(chosen, gaps, strict=True):
            touched *= graph.either(own, other.at_most(0))
    return Crossing(touched, share, tuple((face, flag * touched) for face, flag in faces))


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

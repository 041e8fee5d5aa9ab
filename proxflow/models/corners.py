"""A comparison written with min or max, as the smooth faces that it is made of."""

from collections.abc import Callable
from typing import NamedTuple

from proxflow.expressions.graph import CONSTANT, UNIFORM, VARYING, Node, walk

MOST_FACES = 256


class Corner(NamedTuple):
    """A gap as the greatest or the least of several."""

    needs_all: bool
    """Whether it is the greatest, and so closed only where every part is."""
    parts: tuple["Corner | Node", ...]
    size: int
    """Its number of faces. Past `MOST_FACES` its parts are left out."""


def corner_of(gap: Node) -> Corner | None:
    """It looks through sums and constant factors, but not through a sum of several, whose faces would multiply."""
    found: dict[Node, Corner] = {}
    for node in walk([gap], VARYING):
        if node.op in ("min", "max"):
            found[node] = _joined(node.op == "max", [found.get(arg, arg) for arg in node.args])
        elif node.op in ("add", "multiply") and sum(arg in found for arg in node.args) == 1:
            inner, rest = node.args if node.args[0] in found else node.args[::-1]
            if node.op == "add":
                found[node] = _mapped(found[inner], rest.__add__, False)
            elif rest.rank == CONSTANT:
                found[node] = _mapped(found[inner], rest.__mul__, rest.value < 0)
    return found.get(gap)


def gap_of(part: Corner | Node) -> Node:
    if isinstance(part, Node):
        return part
    gaps = [gap_of(one) for one in part.parts]
    return (gaps[0].graph.greatest if part.needs_all else gaps[0].graph.least)(*gaps)


def faces_of(gap: Node) -> list[Node]:
    faces = []
    waiting = [corner_of(gap) or gap]
    while waiting:
        if isinstance(part := waiting.pop(), Node):
            faces.append(part)
        else:
            waiting += part.parts
    return faces


def without_times(gap: Node) -> tuple[Node, list[Node]]:
    """The gap without the parts that depend on time alone and must be closed too, and those parts."""
    corner = corner_of(gap)
    if corner is None or not corner.needs_all:
        return gap, []
    timed = [part for part in corner.parts if isinstance(part, Node) and part.rank == UNIFORM]
    rest = tuple(part for part in corner.parts if part not in timed)
    return (gap_of(corner._replace(parts=rest)) if timed else gap), timed


def _joined(needs_all: bool, parts: list[Corner | Node]) -> Corner:
    size = sum(part.size if isinstance(part, Corner) else 1 for part in parts)
    alike = [part.parts if isinstance(part, Corner) and part.needs_all == needs_all else (part,) for part in parts]
    return Corner(needs_all, sum(alike, ()) if size <= MOST_FACES else (), size)


def _mapped(corner: Corner, change: Callable[[Node], Node], turned: bool) -> Corner:
    parts = tuple(change(part) if isinstance(part, Node) else _mapped(part, change, turned) for part in corner.parts)
    return Corner(corner.needs_all != turned, parts, corner.size)

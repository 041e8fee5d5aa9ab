"""What a rare outcome needs, as gaps that must close: all of some, or any of others."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import VARYING, Node, rewrite, substitute, switch_test, uses, walk
from proxflow.models.corners import Corner, corner_of
from proxflow.models.rules import Event
from proxflow.models.system import System

_MOST_FACES = 16
"""A comparison that has more is taken whole."""
_SIGMOIDS = ("tanh", "erf", "erfc", "atan", "exp")
"""Each of these functions acts as a soft threshold where its argument is zero."""
_MOST_THRESHOLDS = 128
"""No more are read, which bounds the cost of a large model."""
_FARTHEST = 60
"""The logarithm of a rate is cut off this far below zero, so that a rate of 0 has a finite gap."""


class Face(NamedTuple):
    """One comparison that the outcome needs. It holds once its `gap` is below zero."""

    gap: Node
    met: Node | None = None
    """1 on the paths for which it has closed already. If there is none, it must be closed at the last time."""
    event: Event | None = None
    """Its times and its window say when the gap may close."""


class Join(NamedTuple):
    """The `and` or the `or` of some goals."""

    needs_all: bool
    parts: tuple["Join | Face", ...]


Goal = Join | Face


def faces_of(goal: Goal | None) -> list[Face]:
    return (
        [goal] if isinstance(goal, Face) else [face for part in goal.parts for face in faces_of(part)] if goal else []
    )


def routes_of(goal: Goal | None) -> list[Goal]:
    """Returns the goals of which each is enough by itself."""
    if isinstance(goal, Join) and not goal.needs_all:
        return [route for part in goal.parts for route in routes_of(part)]
    return [goal] if goal else []


def thresholds_of(system: System) -> list[Face]:
    """Where the equation changes its ways, from either side, and the levels that reset a path.

    Beyond one that no plain path meets may lie a route to the outcome, of which the outcome's own gaps show nothing.
    """
    rules = system.rules
    changes = [
        *(event.rate for event in rules.rated if event.rate),
        *(x for one in rules.events for x in one.resets.values()),
    ]
    nodes = walk([*system.drift, *system.amplitudes, *changes], VARYING)
    tests = (node.args[0] if node.op in _SIGMOIDS else switch_test(node) for node in nodes if node.op != "floor")
    uniforms = [uniform for event in rules.events for uniform in event.uniforms]
    gaps = [side * test for test in dict.fromkeys(tests) if test and not uses([test], uniforms) for side in (1, -1)]
    levels = [Face(one.level.gap, one.happened, one) for one in rules.events if one.level and one.resets]
    return (levels + [Face(gap, gap.below(0)) for gap in gaps])[:_MOST_THRESHOLDS]


def distance(goal: Goal, rows: Iterator[Array]) -> Array:
    """Joins the distances to the goal's faces, which come in order and in standard deviations, as if independent."""
    if isinstance(goal, Face):
        return next(rows)
    parts = np.array([distance(part, rows) for part in goal.parts])
    if not goal.needs_all:
        return np.asarray(parts.min(axis=0))
    return np.asarray(np.linalg.norm(np.maximum(parts, 0), axis=0) + np.minimum(parts.max(axis=0), 0))


def goal_of(node: Node, system: System, holds: bool = True, within: Event | None = None) -> Goal | None:
    """Returns what makes an expression other than zero, or else zero. It is None if the form says nothing of that."""
    if node.rank < VARYING:
        return None
    if node.op in ("less", "less_equal"):
        return _compared(node.args[0] - node.args[1] if holds else node.args[1] - node.args[0], node, system, within)
    if node.op == "equal" and holds:
        return _compared(abs(node.args[0] - node.args[1]), node, system, within)
    if node.op == "max" and holds and any(arg.is_number(0) for arg in node.args):
        return _compared(-(node.args[0] + node.args[1]), node, system, within)
    if node.op == "add" and node.args[0].is_number(1):
        return goal_of(-node.args[1], system, not holds, within)
    if node.op == "multiply":
        return _joined(holds, [goal_of(arg, system, holds, within) for arg in dict.fromkeys(node.args)])
    if node.op == "where":
        condition, one, other = node.args
        is_and = one.is_number(0) or other.is_number(0)
        first = goal_of(condition, system, holds != one.is_number(0), within)
        return _joined(is_and == holds, [first, *(goal_of(arg, system, holds, within) for arg in (one, other))])
    event = next((one for one in system.rules.events if one.happened is node), None)
    return _of_event(event, system) if event and holds else None


def _of_event(event: Event, system: System) -> Goal | None:
    parts = [goal_of(guard, system, True, event) for guard in event.guards]
    if event.level:
        parts.append(_compared(event.level.gap, event.happened, system, event))
    if event.rate is not None and event.rate.rank == VARYING:
        graph = system.graph
        logarithm = graph.apply("log", graph.greatest(event.rate * system.rules.span, np.exp(-_FARTHEST)))
        parts.append(goal_of(event.rate, system, True, event) or Face(-logarithm, event.happened, event))
    return _joined(True, parts)


def _compared(gap: Node, comparison: Node, system: System, event: Event | None) -> Goal | None:
    extremes = {one.symbol: one.value for one in system.rules.extremes}
    met = event.happened if event else comparison if uses([gap], extremes) else None
    (gap,) = substitute([gap], extremes)
    (split,) = rewrite(
        [gap], lambda node: node.graph.greatest(node.args[0], -node.args[0]) if node.op == "abs" else node
    )

    def faces(part: Corner | Node) -> Goal | None:
        if isinstance(part, Corner):
            return _joined(part.needs_all, [*map(faces, part.parts)])
        return Face(part, met, event) if part.rank == VARYING else None

    corner = corner_of(split)
    return faces(corner if corner and corner.size <= _MOST_FACES else gap)


def _joined(needs_all: bool, parts: list[Goal | None]) -> Goal | None:
    known = tuple(part for part in parts if part)
    return Join(needs_all, known) if len(known) > 1 else known[0] if known else None

"""Rejects a step that could pass over a narrow feature, so that the path tries a shorter one.

Interval arithmetic (Moore, 1966) bounds each expression over all that the step can reach. The bounds never depend on
the noise to come, so to take a step back adds no bias.
"""

from collections.abc import Callable

from proxflow.expressions.graph import JUMPS, UNIFORM, Node, walk
from proxflow.expressions.intervals import Interval, bounds, feature_of, widths_passed
from proxflow.models.narrow_features import NarrowFeatures
from proxflow.models.rules import Level
from proxflow.models.system import System
from proxflow.paths.integrators.base import Step

_STEPS_AROUND = 4
"""An expression's shape is judged over so many times the drift's move."""
_DEVIATIONS = 2.5
"""The noise adds so many standard deviations to that reach."""
_STEPS_AHEAD = 1.25
"""A switch is near if it lies within so many steps ahead."""
_BENT = 1 / 8
"""Of how far an expression rises or falls, by which that may differ from twice as far as over half the reach."""
_SHORTEST = 1e-7
"""The shortest substep, as a share of the time beside which features count as narrow."""
_SHORTEST_IF_HELD = 1 / 64
"""The same at a switch that can hold a path, where closing in would never end."""
_LEAST_SHARE = 5e-9
"""Of a step of the grid. The kernel gives a path up that is still refused at a quarter of this."""
_WIDTHS = 0.5
"""Of a smooth pulse, in one step."""


class StepRejection:
    """Writes the test for a step as expressions. `is_watched` says on which paths a level matters."""

    def __init__(
        self, system: System, features: NarrowFeatures, step: Step, fineness: Node, is_watched: Callable[[Level], Node]
    ) -> None:
        self._system = system
        self._graph = system.graph
        self._features = features
        self._step = step
        self._fineness = fineness
        self._is_watched = is_watched

    def judge(self, after: list[Node], whole: Node) -> tuple[Node, Node]:
        """Whether to shorten the step that leads to `after`, and whether it is as short as it gets and still too long.

        `whole` stands for the step of the grid.
        """
        graph = self._graph
        step = self._step
        features = self._features
        shortest = graph.greatest(_SHORTEST * graph.least(whole, features.step), _LEAST_SHARE * whole)
        can_shrink = (shortest + 1e-15 * abs(step.t)).below(step.h)  # The time itself has only so many digits.
        can_shrink = graph.one if whole is step.h else can_shrink
        unresolved = graph.either(*map(graph.finite, [*self._passes(after), *self._pulses()]))
        reject = [unresolved * can_shrink]
        unsure = [unresolved * (1 - can_shrink)]
        tests = [one.test for one in features.switches]
        near = [one.straddles * self._is_driven(test) for test, one in zip(tests, self._ahead(tests), strict=True)]
        nearby, curved = self._around(graph.greatest(whole, features.step))
        narrow = map(graph.either, self._paired(nearby), curved)
        for one, is_near, is_narrow, is_within in zip(features.switches, near, narrow, self._within(near), strict=True):
            is_long = (_SHORTEST_IF_HELD * features.step * self._fineness).below(step.h) if one.may_hold else graph.one
            reject.append(is_near * (graph.one if one.is_lone else is_narrow) * can_shrink * is_long)
            unsure.append(is_near * is_within * (1 - can_shrink * is_long))
        return graph.either(*map(graph.finite, reject)), graph.either(*map(graph.finite, unsure))

    def _passes(self, after: list[Node]) -> list[Node]:
        """For each curved face: whether it is within reach, and too bent for a bridge or a parabola to follow."""
        system = self._system
        graph = self._graph
        step = self._step
        faces = [face for _, face in self._features.faces]
        parts = self._straight_parts(faces)
        reaches = {}
        for part, speed, end in zip(parts, system.speeds(parts), system.at(parts, after, step.t + step.h), strict=True):
            # A path may begin a step at rest. Where noise does not act at once, its end shows that.
            move = (
                abs(step.h * speed) if system.is_noisy(part) else graph.greatest(abs(step.h * speed), abs(end - part))
            )
            reaches[part] = _STEPS_AROUND * move + _DEVIATIONS * step.h**0.5 * graph.length(system.noise_on(part))
        shapes = zip(self._features.faces, self._shapes(faces, reaches, system.is_noisy), strict=True)
        return [self._is_watched(level) * is_near * is_bent for (level, _), (is_near, is_bent) in shapes]

    def _is_driven(self, test: Node) -> Node:
        """Where noise moves a path further than the drift does, steps land in a window as often as they should."""
        system = self._system
        graph = self._graph
        if not system.is_noisy(test):
            return graph.one
        return (_DEVIATIONS * graph.length(system.noise_on(test))).below(
            self._step.h**0.5 * abs(system.speeds([test])[0])
        )

    def _pulses(self) -> list[Node]:
        pulses = self._features.pulses
        arguments = self._ahead([feature_of(node) or node for node in pulses])
        return [(_WIDTHS * self._fineness).below(widths) for widths in map(widths_passed, pulses, arguments)]

    def _around(self, size: Node) -> tuple[list[Node], list[Node]]:
        """For steps of this size: whether each switch is near, and whether it may make a window by itself there."""
        switches = self._features.switches
        parts = self._straight_parts(tests := [one.test for one in switches])
        moves = zip(parts, self._system.speeds(parts), strict=True)
        shapes = self._shapes(tests, {part: size * abs(speed) for part, speed in moves})
        return [near for near, _ in shapes], [
            bent * one.is_curved for one, (_, bent) in zip(switches, shapes, strict=True)
        ]

    def _within(self, near: list[Node]) -> list[Node]:
        """Whether a whole window may lie within this one step. A test that leaps shows nothing at any scale."""
        switches = self._features.switches
        graph = self._graph
        smooth = [not any(node.op in JUMPS for node in walk([one.test], UNIFORM)) for one in switches]
        paired = self._paired([is_near * is_smooth for is_near, is_smooth in zip(near, smooth, strict=True)])
        _, curved = self._around(self._step.h)
        return [graph.either(a, b * is_smooth) for is_smooth, a, b in zip(smooth, paired, curved, strict=True)]

    def _paired(self, near: list[Node]) -> list[Node]:
        counts = dict[frozenset[Node], Node]()
        groups = [one.group for one in self._features.switches]
        for group, is_near in zip(groups, near, strict=True):
            counts[group] = is_near + counts.get(group, 0)
        return [self._graph.one.below(counts[group]) for group in groups]

    def _ahead(self, nodes: list[Node]) -> list[Interval]:
        parts = self._straight_parts(nodes)
        moves = zip(parts, self._system.speeds(parts), strict=True)
        return bounds(nodes, {x: Interval.around(x, x + _STEPS_AHEAD * self._step.h * speed) for x, speed in moves})

    def _shapes(
        self, nodes: list[Node], reaches: dict[Node, Node], by_bridge: Callable[[Node], bool] = lambda _: False
    ) -> list[tuple[Node, Node]]:
        """For each: whether it comes near zero within reach, and whether it is bent there."""
        wide, narrow = (
            bounds(nodes, {x: Interval(x - share * reach, x + share * reach) for x, reach in reaches.items()})
            for share in (1, 0.5)
        )
        found = []
        for node, whole, half in zip(nodes, wide, narrow, strict=True):
            sides = [(_BENT * abs(a - node)).below(abs(a - 2 * b + node)) for a, b in zip(whole, half, strict=True)]
            # A parabola can dip further than the gap does. A bridge cannot, and noise would keep paths near for long.
            is_near = whole.straddles if by_bridge(node) else abs(node).below(whole.high - whole.low)
            found.append((is_near, self._graph.either(*sides)))
        return found

    def _straight_parts(self, nodes: list[Node]) -> list[Node]:
        """The largest that are linear in what moves. Two bodies that fly together then have a slow difference."""
        order = walk(nodes, UNIFORM)
        moving = {self._graph.time, *self._system.flowing}
        straight = set(moving)
        for node in order:
            if inner := [arg for arg in node.args if arg in moving]:
                moving.add(node)
                if straight.issuperset(inner) and (node.op == "add" or (node.op == "multiply" and len(inner) == 1)):
                    straight.add(node)
        outer = [*nodes, *(arg for node in order if node not in straight for arg in node.args)]
        return [node for node in dict.fromkeys(outer) if node in straight]

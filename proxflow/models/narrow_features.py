"""Finds the narrow features that one step of a path could pass right over: curved levels, windows and pulses.

A pilot cannot be left to find them, since both of its grids would pass over them alike. `paths/local/rejection.py`
shortens the steps that come near one.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxflow.expressions.graph import JUMPS, UNIFORM, VARYING, Node, degree, switch_test, uses, walk
from proxflow.expressions.intervals import feature_of, is_divided, width_of
from proxflow.models.corners import faces_of
from proxflow.models.probe import Probe
from proxflow.models.rules import Level
from proxflow.models.system import System

_STEPS = 256
"""Steps in the span. A pilot sees whatever lasts for several of these."""
_SHARP = 0.5
"""The change of a smooth function's argument in such a step, from which on it is followed."""
_SMOOTH = ("add", "multiply", "symbol")
_PERIOD_SLACK = 1e-12
"""Of a period. A path that starts on an end of it is then inside."""


class Switch(NamedTuple):
    """A side of what may be a window in a drift, a noise or a rate."""

    test: Node
    """It is zero there."""
    group: frozenset[Node]
    """What the test moves with. Two sides of one group can make a window."""
    is_curved: bool
    """Whether it can make a window by itself."""
    is_lone: bool
    """Whether steps land on it with no other side near. It may be a timer's, or the end of a period."""
    may_hold: bool
    """Whether a path can be held on it, as by friction, so that closing in on it would never end."""


@dataclass(frozen=True)
class NarrowFeatures:
    """The parts of a model that a path may pass in less than one step."""

    faces: list[tuple[Level, Node]]
    """Each curved face of a level."""
    switches: list[Switch]
    pulses: list[Node]
    """Smooth functions, as `feature_of` knows them."""
    step: float
    """The time beside which they count as narrow."""

    def __bool__(self) -> bool:
        return bool(self.faces or self.switches or self.pulses)


def find_narrow_features(system: System, probe: Callable[[], Probe], span: float) -> NarrowFeatures:
    """Most models are seen to have none with no `probe`."""
    rules = system.rules
    faces = [(level, face) for level in rules.levels for face in faces_of(level.gap) if face.rank == VARYING]
    nodes = walk([*system.drift, *system.amplitudes, *(event.rate for event in rules.rated if event.rate)], VARYING)
    step = span / _STEPS
    curved = [(level, face) for level, face in faces if _is_curved(face, system)]
    period_ends = [one for state in rules.periods for one in _period_ends(system, state, probe())]
    if not any(switch_test(node) or feature_of(node) for node in nodes if node.op not in _SMOOTH):
        return NarrowFeatures(curved, period_ends, [], step)
    dependencies = _DependencyGraph(system)
    pulses = [node for node in nodes if dependencies.may_pulse(node)]
    return NarrowFeatures(
        curved,
        period_ends + dependencies.switches(nodes, period_ends, probe),
        _sharp(pulses, system, probe, step),
        step,
    )


def _period_ends(system: System, state: int, probe: Probe) -> list[Switch]:
    """The ends of a periodic range, if anything that a step reads jumps from the one to the other."""
    x = system.states[state]
    rules = system.rules
    lower, upper = system.rules.periods[state]
    if x not in system.flowing or probe.is_periodic([*system.drift, *system.amplitudes, *rules.watched], state):
        return []
    may_hold = not probe.is_periodic([system.drift[state]], state)
    beyond = _PERIOD_SLACK * (upper - lower)
    tests = x - (lower - beyond), x - (upper + beyond)
    return [Switch(test, frozenset([x]), False, True, may_hold) for test in tests]


def _is_curved(face: Node, system: System) -> bool:
    """Along a path. A function of time alone does not count, since the grid follows that for all paths."""
    moving = {system.graph.time, *system.flowing}
    for node in walk([face], UNIFORM):
        if inner := [arg for arg in node.args if arg in moving]:
            moving.add(node)
            own = [arg for arg in inner if arg.rank == VARYING]
            is_scaled = node.op in ("multiply", "divide", "quotient") and len(own) == 1
            if own and node.op != "add" and not (is_scaled and (node.op == "multiply" or own[0] is node.args[0])):
                return True
    return False


class _DependencyGraph:
    """Knows which states each state's equation reads, and so which features act back on their own argument."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._moving = {system.graph.time, *system.flowing}
        rows = zip(system.states, system.drift, system.diffusion, strict=True)
        self._feeds = {x: set(walk([f, *row], VARYING)) for x, f, row in rows}
        """The nodes in each state's own equation."""
        self._timers = {system.graph.time} | {
            x for x in system.flowing if not self._feeds[x] & self._moving and not self._uses_time(x)
        }

    def may_pulse(self, node: Node) -> bool:
        """One that acts back on its own argument is a steep region, where paths adapt their steps anyway."""
        if (argument := feature_of(node)) is None or argument.rank < VARYING or not (group := self._group(argument)):
            return False
        if self._is_distance_to_group(argument):
            return False
        if node.op == "piecewise":  # Noise lands steps on a narrow part of a table as often as it should.
            return not self._system.is_noisy(argument) or not self._acts_back(node, group)
        return group <= self._timers if is_divided(node) else not self._acts_back(node, group)

    def switches(self, nodes: Sequence[Node], period_ends: list[Switch], probe: Callable[[], Probe]) -> list[Switch]:
        tests = {node: test for node in nodes if node.op != "equal" and (test := switch_test(node))}
        tests = {node: test for node, test in tests.items() if not self._is_distance_to_group(test)}
        groups = defaultdict[frozenset[Node], dict[Node, bool]](dict)
        for node, test in tests.items():
            if (group := self._group(test)) and (node.op in JUMPS or not self._acts_back(node, group)):
                groups[group][test] = groups[group].get(test, False) or node.op in JUMPS
        found = []
        for group, jumps in groups.items():
            own = [self._switch(test, group, jumps[test]) for test in _distinct(list(jumps), probe)]
            is_paired = len(own) > 1 or any(one.group == group for one in period_ends)
            found += [one for one in own if is_paired or one.is_curved or one.is_lone]
        return found

    def _switch(self, test: Node, group: frozenset[Node], jumps: bool) -> Switch:
        system = self._system
        is_curved = degree([test], self._moving) > 1
        walled = {system.states[wall.state] for wall in system.rules.mirrors}
        may_hold = any(x in walled or any(one.op in JUMPS for one in self._feeds.get(x, ())) for x in group)
        # A curved one may be met many times, which repays only where no noise hides the error of passing it.
        is_timer = jumps and group <= self._timers and not (may_hold or (is_curved and system.noises))
        is_timer = is_timer and not system.speeds([test])[0].is_number(0)
        return Switch(test, group, is_curved, is_timer, may_hold)

    def _is_distance_to_group(self, node: Node) -> bool:
        """Whether it is a noisy path's distance from one of a mean field's groups.

        There are up to 192 of those, they are drawn anew at each step, and only their sum has a meaning.
        """
        field = self._system.mean_field
        return bool(field and field.places and uses([node], field.places) and self._system.is_noisy(node))

    def _group(self, node: Node) -> frozenset[Node]:
        return frozenset(self._moving.intersection(walk([node], UNIFORM)))

    def _uses_time(self, state: Node) -> bool:
        return uses([self._system.drift[self._system.states.index(state)]], [state.graph.time])

    def _acts_back(self, node: Node, states: Iterable[Node]) -> bool:
        seen = set(states)
        waiting = list(states)
        while waiting:
            if node in (feeds := self._feeds.get(waiting.pop(), set())):
                return True
            waiting += (new := (feeds & self._moving) - seen)
            seen |= new
        return False


def _distinct(tests: list[Node], probe: Callable[[], Probe]) -> list[Node]:
    """Without those that are another's multiple, as x > 0 and x <= 0 give."""
    if len(tests) == 1:
        return tests
    earlier = np.tril(probe().proportions(tests), -1)
    return [test for test, row in zip(tests, earlier, strict=True) if not row.any()]


def _sharp(pulses: list[Node], system: System, probe: Callable[[], Probe], step: float) -> list[Node]:
    """Far from its peak, a divisor shows nothing of how narrow that is."""
    if not pulses:
        return []
    speeds = probe().function(system.speeds([feature_of(node) or node for node in pulses]))(probe().points)
    sharp = ~(np.median(np.abs(speeds), axis=1) * step <= _SHARP * np.array([width_of(node) for node in pulses]))
    pairs = zip(pulses, sharp, strict=True)
    return [node for node, is_sharp in pairs if is_sharp or is_divided(node) or _is_narrow_table(node)]


def _is_narrow_table(node: Node) -> bool:
    """Beside its own range. A path that starts at rest does not show how fast it will pass."""
    function = node.graph.function_of(node) if node.op == "piecewise" else None
    return function is not None and _STEPS * function.narrowest < 4 * np.ptp(function.knots)

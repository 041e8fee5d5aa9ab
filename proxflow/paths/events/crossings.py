"""Whether and when a step crossed a level, also between its ends.

Where noise acts across the level, the path between the ends is a Brownian bridge. With gaps a and b at the ends and
variance v, it has touched with chance exp(−2ab/v). That is the Brownian bridge correction, which keeps the weak order
at 1 where a test of the ends alone has 1/2 (Gobet, 2000). Elsewhere the path is a parabola.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import CONSTANT, Node, degree, substitute
from proxflow.models.edges import Edge
from proxflow.models.rules import Level
from proxflow.models.system import System
from proxflow.paths.events.singular import touch_chance
from proxflow.paths.integrators.base import Step
from proxflow.paths.local.quadratic_exponential import TINY

_CORRECTIONS = 2
"""Of Newton's method, which put a point on a curved level."""
_MOST_SHIFT = 0.05
"""Of a step. A larger correction to the time of a crossing comes from a graze or a jump, and means nothing."""


@dataclass(frozen=True)
class Move:
    """A step of the bare equation, from the system's states to `ends`."""

    system: System
    step: Step
    ends: list[Node]
    stiff: bool
    """Whether the drift at the start may say nothing of the way that the step took."""
    edges: Mapping[Node, Edge]
    """By their gaps, the levels that lie on an edge of the equation."""
    variances: Mapping[Node, Node]
    """By their gaps, those that the integrator gives."""

    @property
    def end_time(self) -> Node:
        return self.step.t + self.step.h

    def gap(self, gap: Node, states: list[Node], time: Node) -> Node:
        return self.system.at([gap], states, time)[0]

    def variance(self, gap: Node) -> Node:
        """That the noise gives a gap over the step. A flat level's own noise counts too, since it may die there."""
        if gap in self.variances:
            return self.variances[gap]
        system = self.system
        graph = self.system.graph
        step = self.step
        row = system.noise_on(gap)
        wall = system.rules.flat.get(gap)
        middle = step.t + step.h / 2
        if degree([gap], system.states) > 1:
            slope = _slope_to_level(system, gap)
            return (
                step.h * system.at([slope], system.states, step.t)[0] * system.at([slope], self.ends, self.end_time)[0]
            )
        on_level = [wall.place if wall and i == wall.state else x for i, x in enumerate(system.states)]
        here, there = (system.at(row, states, middle) for states in (system.states, on_level))
        return step.h * (graph.dot(here, here) if here == there else graph.length(here) * graph.length(there))

    def between(self, share: Node, bent: bool) -> list[Node]:
        chords = [end - x for x, end in zip(self.system.states, self.ends, strict=True)]
        if bent and not self.stiff:
            chords = [chord - (1 - share) * bend for chord, bend in zip(chords, self._bends, strict=True)]
        return [x + share * chord for x, chord in zip(self.system.states, chords, strict=True)]

    @cached_property
    def _bends(self) -> list[Node]:
        """How far each state ends from where an Euler step would."""
        system = self.system
        step = self.step
        kicks = system.noise_term(step.increments(system), system.states, step.t)
        parts = zip(system.states, self.ends, system.drift, kicks, strict=True)
        return [end - x - step.h * f - kick for x, end, f, kick in parts]


def _slope_to_level(system: System, gap: Node) -> Node:
    """A curved gap over its distance from the level, in units of the noise. It is exact for a sphere."""
    graph = system.graph
    row = system.noise_on(gap)
    slopes = system.slopes_of(gap)
    length = graph.length(row)
    way = [graph.dot(system.diffusion[state], row) for state in slopes]
    curves = jacobian(list(slopes.values()), [system.states[state] for state in slopes])
    curve = graph.finite(graph.dot(way, [graph.dot(way, one) for one in curves]) / graph.dot(row, row))
    return graph.finite((length + graph.greatest(length * length - 2 * curve * gap, 0) ** 0.5) / 2)


class Crossing(NamedTuple):
    """Whether a step touched a level, and when."""

    touched: Node
    share: Node
    """The share of the step at which it first touched."""
    faces: tuple[tuple[Node, Node], ...] = ()
    """For a level with corners, each face's gap, and whether that is the one touched."""


def bridge_crossing(move: Move, level: Level, start: Node, exponential: Node, uniforms: list[Node] | None) -> Crossing:
    """From a `start` gap that is not negative, unless the level has guards and so is watched from both sides.

    With three `uniforms`, the time has its exact law.
    """
    graph = start.graph
    end = move.gap(level.gap, move.ends, move.end_time)
    variance = move.variance(level.gap)
    touched = (start * end).below(variance / 2 * exponential)
    closed, start = (
        (level.holds(end) * graph.zero.at_most(start), abs(start)) if level.guards else (level.holds(end), start)
    )
    if edge := move.edges.get(level.gap):
        chance = touch_chance(move.system, edge, move.ends, move.step.h)
        touched = graph.either(graph.apply("exp", -exponential).below(chance), closed)
    elif any(entry.rank > CONSTANT for entry in move.system.noise_on(level.gap)):
        touched = graph.either(touched, closed)  # The noise may be zero.
    beyond = abs(end) if uniforms is None else abs(end) * _inverse_gaussian(variance, start * abs(end), uniforms)
    return Crossing(touched, start / (start + beyond + TINY))


def _inverse_gaussian(variance: Node, product: Node, uniforms: list[Node]) -> Node:
    """The odds of the time before a bridge's first touch, drawn as by Michael, Schucany and Haas (1976)."""
    graph = variance.graph
    half_square = -graph.apply("log", uniforms[0]) * graph.apply("cos", math.pi * uniforms[1]) ** 2
    q = graph.least(variance * half_square / graph.greatest(product, TINY), 1e100)
    root = 1 + q + (q * (q + 2)) ** 0.5
    return graph.where((uniforms[2] * (root + 1)).below(root), root, 1 / root)


def smooth_crossing(move: Move, level: Level, start: Node) -> Crossing:
    """On the parabola start + slope·s + curve·s², which also shows a path that only grazes the level."""
    graph = start.graph
    end = move.gap(level.gap, move.ends, move.end_time)
    slope = end - start if move.stiff else graph.finite(move.step.h * move.system.speeds([level.gap])[0])
    curve = end - start - slope
    square = slope * slope - 4 * curve * start
    root = graph.greatest(square, 0) ** 0.5
    falling = slope.below(0)
    share = graph.finite(graph.where(falling, 2 * start, slope + root) / graph.where(falling, root - slope, -2 * curve))
    if not move.system.noises and not move.stiff:  # One of Newton's steps on Hermite's cubic suits a high order.
        last = move.step.h * move.gap(move.system.speeds([level.gap])[0], move.ends, move.end_time)
        shift = graph.finite((last - slope - 2 * curve) * share * share * (share - 1) / root)
        share += graph.where(abs(shift).below(_MOST_SHIFT), shift, graph.zero)
    grazed = falling * graph.zero.below(square) * (-slope).below(2 * curve)
    return Crossing(graph.either(level.holds(end), grazed), graph.least(graph.greatest(share, 0), 1))


def placed(move: Move, gap: Node, states: list[Node], time: Node) -> tuple[list[Node], list[Node]]:
    """`states` put on a level by the noise that would take them there, and that noise."""
    system = move.system
    graph = gap.graph
    wall = move.system.rules.flat.get(gap)
    increments = [graph.zero] * system.noises
    rounds = 1 if degree([gap], system.states) <= 1 else _CORRECTIONS
    for _ in range(rounds if system.is_noisy(gap) else 0):
        # A flat level takes the noise that the step took.
        about = system.states if rounds == 1 else states
        row = system.at(system.noise_on(gap), about, time)
        slope = graph.length(row) if rounds == 1 else system.at([_slope_to_level(system, gap)], about, time)[0]
        size = graph.finite(-move.gap(gap, states, time) / (graph.length(row) * slope))
        more = [size * entry for entry in row]
        states = [x + kick for x, kick in zip(states, system.noise_term(more, about, time), strict=True)]
        increments = [a + b for a, b in zip(increments, more, strict=True)]
    if wall:
        states = [wall.at(time).place if i == wall.state else x for i, x in enumerate(states)]
    return states, increments


def can_be_reached(system: System, gap: Node) -> Node:
    """0 for a flat level that lies behind a reflecting wall, which only the bare step gets to."""
    found = system.graph.one
    level = system.rules.flat.get(gap)
    for wall in system.rules.mirrors:
        if level and (wall.state, wall.sign) == (level.state, level.sign):
            found *= system.graph.zero.at_most(
                substitute([wall.gap(system.states)], {system.states[wall.state]: level.place})[0]
            )
    return found


def can_skip(system: System, level: Level) -> bool:
    """Whether a comparison can turn true in some other way than by the equation's own step."""
    rules = system.rules
    is_moved = bool(rules.resets or rules.mirrors or rules.periods or level.is_conditional)
    return is_moved or system.changes_by_itself([level.gap])

"""A model's walls and events, as expressions."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import UNIFORM, Node, substitute, uses
from proxflow.models.corners import faces_of

UNDEFINED = 1e140
"""Stands in a path's rows for an extreme or a recorded value that is not finite."""


class Level(NamedTuple):
    """A comparison, which is false while its `gap` is positive."""

    gap: Node
    strict: bool
    """Whether it is false at zero too."""
    window: tuple[Node, ...] = ()
    """Conditions on the time. Outside of them the comparison counts as false."""
    guards: tuple[Node, ...] = ()
    """Conditions that are read as it turns true. If one fails, nothing fires."""

    def holds(self, gap: Node) -> Node:
        return gap.below(0) if self.strict else gap.at_most(0)

    @property
    def is_open(self) -> Node:
        return math.prod(self.window, start=self.gap.graph.one)

    @property
    def is_conditional(self) -> bool:
        return bool(self.window or self.guards)

    def implies(self, other: "Level") -> bool:
        """Whether the other fires whenever this does."""
        return self[:2] == other[:2] and {*other.window, *other.guards} <= {*self.window, *self.guards}


class Wall(NamedTuple):
    """One side of one state, at a place that may move with time."""

    state: int
    sign: int
    """1 for a lower side and −1 for an upper."""
    place: Node

    def gap(self, states: list[Node]) -> Node:
        return states[self.state] - self.place if self.sign > 0 else self.place - states[self.state]

    def at(self, time: Node) -> "Wall":
        return self._replace(place=substitute([self.place], {time.graph.time: time})[0])


class Extreme(NamedTuple):
    """The highest that a `value` has been along a path. For a `min` that is the expression's negative."""

    name: str
    symbol: Node
    """For which its name stands, once multiplied by the `sign`."""
    value: Node
    sign: int
    gap: Node | None = None
    """That of a level or a wall, or its own, whose Brownian bridge it follows. None if no noise acts on it."""


@dataclass(frozen=True, eq=False)
class Event:
    """One event or absorbing wall. It has one of `level`, `rate` and `times`."""

    name: str
    happened: Node
    """The symbol for which its name stands in expectations."""
    level: Level | None = None
    rate: Node | None = None
    times: Array | None = None
    stops: bool = False
    resets: dict[int, Node] = field(default_factory=dict)
    uniforms: list[Node] = field(default_factory=list)
    """Symbols for the uniform numbers from which the resets' draws are made."""
    is_wall: bool = False
    guards: tuple[Node, ...] = ()
    """Those of its level, or the conditions on the state at its times. A rate has them as factors."""
    records: dict[Hashable, Node] = field(default_factory=dict)
    """What is read at its first firing: the user's by their names, and a region's by its name and axis."""

    @property
    def acts(self) -> bool:
        return self.stops or bool(self.resets)

    @property
    def conditions(self) -> list[Node]:
        """The expressions that decide whether it fires."""
        return [node for node in (self.level and self.level.gap, self.rate, *self.guards) if node is not None]

    def is_due(self, time: float) -> bool:
        return self.times is not None and time in self.times


@dataclass(frozen=True, eq=False)
class Rules:
    """The walls, events and extremes of one model, with what follows from them for a step."""

    events: list[Event] = field(default_factory=list)
    """In the order in which they act. The absorbing walls come first."""
    mirrors: list[Wall] = field(default_factory=list)
    """The reflecting walls."""
    periods: dict[int, tuple[float, float]] = field(default_factory=dict)
    partners: dict[int, int] = field(default_factory=dict)
    """For each position of a mechanical model, its velocity, which a reflecting wall turns round."""
    flat: dict[Node, Wall] = field(default_factory=dict)
    """The gaps that bound a single state, each as a wall."""
    noise_directions: dict[Node, Array] = field(default_factory=dict)
    """For each gap that the noise acts on, the direction of the noises that closes it, near the start."""
    opposites: dict[Level, list[Level]] = field(default_factory=dict)
    """For a level that resets a path, those that do so at the same place from the other side."""
    settled: Collection[Level] = ()
    """Those whose own reset puts a guard out of force, so that noise cannot fire them again and again."""
    supports: dict[int, tuple[float, float]] = field(default_factory=dict)
    """The ends of the initial law, for states that never move. They bound the density, and do nothing to a path."""
    extremes: Sequence[Extreme] = ()
    outputs: Sequence[float] = ()
    """Where windows open. If a wall or a level moves, the output times too: one that leaps just then acts first."""
    span: float = 0.0
    most_firings: float = 0.0
    """Of one path, over the span."""
    stopped_at_start: bool = False
    fired_at_start: Collection[str] = ()
    """The events that have already acted on the initial law."""

    def __bool__(self) -> bool:
        return bool(self.events or self.mirrors or self.periods or self.stopped_at_start or self.extremes)

    @cached_property
    def levels(self) -> list[Level]:
        return list(dict.fromkeys(event.level for event in self.events if event.level))

    @cached_property
    def rated(self) -> list[Event]:
        return [event for event in self.events if event.rate is not None]

    @cached_property
    def times(self) -> Array:
        """At which events may be due between two steps."""
        return np.unique(
            np.concatenate([self.outputs, *(event.times for event in self.events if event.times is not None)])
        )

    @cached_property
    def stops(self) -> bool:
        return self.stopped_at_start or any(event.stops for event in self.events)

    @cached_property
    def resets(self) -> bool:
        return any(event.resets for event in self.events)

    @cached_property
    def interrupts(self) -> bool:
        """Whether a path may have to go on from an event within a step."""
        return bool(self.rated) or any(event.level and event.resets for event in self.events)

    @property
    def alters(self) -> bool:
        """Whether the paths differ from those of the bare equation."""
        return bool(self.mirrors or self.periods) or self.stops or self.resets

    @cached_property
    def remembers(self) -> bool:
        """Whether a path keeps more of its past than the counts and the times of its events."""
        return bool(self.extremes) or any(event.records for event in self.events)

    @property
    def is_random(self) -> bool:
        return bool(self.rated) or any(event.uniforms for event in self.events)

    @property
    def moves_at_random(self) -> bool:
        return any(event.acts and (event.uniforms or event.rate is not None) for event in self.events)

    @property
    def watched(self) -> list[Node]:
        """What a step must follow in time."""
        rates = [event.rate for event in self.events if event.rate is not None]
        found = [*rates, *(wall.place for wall in self.mirrors), *(one.value for one in self.extremes)]
        for level in self.levels:
            timed = [face.below(0) for face in faces_of(level.gap) if face.rank == UNIFORM and face is not level.gap]
            found += [level.gap, *level.window, *level.guards, *timed]
        return found

    def on(self, level: Level) -> list[Event]:
        return [event for event in self.events if event.level == level]

    def along_with(self, level: Level) -> list[Event]:
        """The events that fire whenever a level does."""
        return [event for event in self.events if event.level and level.implies(event.level)]

    def fires_once(self, level: Level) -> bool:
        """A level that stops a path does. So does one that only records and that noise would cross without end."""
        if level.guards:
            return False
        events = self.on(level)
        return any(one.stops for one in events) or (
            level.gap in self.noise_directions and not any(one.acts for one in events)
        )

    def moves(self, level: Level, states: list[Node]) -> bool:
        """Whether an event on a level resets a state that the level reads."""
        return uses([level.gap], [states[state] for event in self.along_with(level) for state in event.resets])

    def bounding_levels(self, states: list[Node]) -> list[Level]:
        """Those that stop every path, or reset it to somewhere else."""
        always = [one for one in self.levels if not one.is_conditional]
        return [one for one in always if any(event.stops for event in self.on(one)) or self.moves(one, states)]

    def recrosses(self, event: Event, states: list[Node]) -> bool:
        """Whether noise takes a path over its level again and again, so that it has no finite count."""
        if (level := event.level) is None or level.gap not in self.noise_directions or level in self.settled:
            return False
        return not self.moves(level, states) and not any(other.stops for other in self.along_with(level))

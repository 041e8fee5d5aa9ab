"""What a path keeps for its events, in rows that follow its states."""

from collections.abc import Hashable
from enum import IntEnum

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import Node
from proxflow.models.rules import Level
from proxflow.models.system import System

LEAVING = 2
"""An armed level on which a path has just bounced. Rounding may have left it on the wrong side."""
_STRIDE = 2**26
"""Between the counters of two uses of a path's seed. No count of firings comes near it."""


class Fault(IntEnum):
    """The ways in which an event can fail."""

    NEGATIVE_RATE = 0
    OUTSIDE = 1
    ENDLESS = 2
    NOT_FINITE = 3

    def of(self, event: int) -> int:
        """The cause, as the kernel reports it."""
        return 1 + self + len(Fault) * event

    @staticmethod
    def read(cause: int) -> tuple["Fault", int]:
        return Fault((cause - 1) % len(Fault)), (cause - 1) // len(Fault)


class Ledger:
    """The event state of a path, with a symbol for each row. What the rules do not need is a constant, and
    has no row.
    """

    def __init__(self, system: System) -> None:
        rules = system.rules
        self._graph = system.graph
        self._rules = rules
        self.rows: list[Node] = []
        self._first = len(system.states)
        self._uses = dict[Hashable, int]()
        self.counts = {event: self._row() for event in rules.events}
        self.firsts = {event: self._row() for event in rules.events}
        """The time of the first firing, where there has been one."""
        self.extremes = {extreme.symbol: self._row() for extreme in rules.extremes}
        self.records = {event: {key: self._row() for key in event.records} for event in rules.events}
        self.memory = self.rows[2 * len(rules.events) :]
        """The rows of the extremes and the records."""
        self.moving = self._row() if rules.stops else self._graph.one
        self.armed = {level: self._row() for level in rules.levels if not rules.fires_once(level)}
        """Not zero once the comparison has been false."""
        self.seed = self._row(bool(rules.events))
        self.clock = self._row(bool(rules.rated))
        """How much more of the total rate must add up before an event fires."""
        self.recent_firings = self._row(rules.interrupts)
        """A leaky bucket: each firing adds one, and they drain at the rate that the limit allows."""

    @property
    def seeded_rows(self) -> Array:
        """Those of the seed and of the clock, or −1 for one that the rules do not need."""
        return np.array([self.row(one) if one in self.rows else -1 for one in (self.seed, self.clock)])

    def is_armed(self, level: Level) -> Node:
        """Not zero on a path where the level can fire."""
        if level in self.armed:
            return self.armed[level] * self.moving
        events = self._rules.on(level)
        return self.moving if any(event.stops for event in events) else (1 - self.counts[events[0]]) * self.moving

    def is_watched(self, level: Level) -> Node:
        """1 on a path for which it matters on which side of the level that goes."""
        return level.is_open * (self.moving if level in self.armed else self.is_armed(level))

    def row(self, symbol: Node) -> int:
        """Its place among all of a path's rows."""
        return self._first + self.rows.index(symbol)

    def uniform(self, use: Hashable, count: Node) -> Node:
        """It depends on a count of firings and not on the step, so that a path draws the same on any grid."""
        return self._graph.apply("uniform", self.seed, count + self.first_counter(use))

    def first_counter(self, use: Hashable) -> float:
        return float(_STRIDE * self._uses.setdefault(use, len(self._uses)))

    def exponential(self, use: Hashable, count: Node) -> Node:
        return -self._graph.apply("log", self.uniform(use, count))

    def _row(self, needed: bool = True) -> Node:
        if needed:
            self.rows.append(self._graph.symbol())
        return self.rows[-1] if needed else self._graph.zero

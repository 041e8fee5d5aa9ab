"""What happens to the paths between two steps: at the start, and at an event's given times."""

from collections.abc import Collection, Sequence

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Program
from proxflow.expressions.graph import UNIFORM, Node, substitute
from proxflow.kernels.machine import LARGEST_STATE
from proxflow.kernels.noise import reseed
from proxflow.models.rules import Level
from proxflow.models.system import System
from proxflow.paths.events.effects import Firing, fire, recorded
from proxflow.paths.events.extremes import defined
from proxflow.paths.events.ledger import LEAVING, Fault, Ledger
from proxflow.paths.events.rates import Rates
from proxflow.paths.events.walls import folded, inside, wrapped
from proxflow.paths.failures import EventError

_MOST_PASSES = 1000
"""Of events that set one another off at one instant."""
_CHUNK = 2**16
"""Paths at a time, which bounds the memory of a pass."""


class Instants:
    """Fires events outside the stepping kernel, in passes, until none sets off another."""

    def __init__(self, system: System, ledger: Ledger) -> None:
        self._system = system
        self._ledger = ledger
        graph = system.graph
        self._rows = [*system.states, *ledger.rows]
        self._timed = {event: graph.symbol(UNIFORM) for event in system.rules.events if event.times is not None}
        self._begin = self._program(self._beginning())
        self._pass = self._program(self._firing())

    @property
    def timed(self) -> list[str]:
        """The names of the events that fire at given times."""
        return [event.name for event in self._timed]

    def begin(self, state: Array, values: Array, seeds: Array, past: Array) -> None:
        """Sets up the ledger, and brings the paths within their walls. They are then to be settled.

        `past` has a row that marks the paths which have stopped already, and one for each event that did it.
        """
        ledger = self._ledger
        rows = state[: len(self._rows)]
        if ledger.seed in ledger.rows:
            rows[ledger.row(ledger.seed)] = seeds
        if ledger.moving in ledger.rows:
            rows[ledger.row(ledger.moving)] = ~past[0]
        for (event, count), marks in zip(ledger.counts.items(), past[1:], strict=False):
            rows[ledger.row(count)] = marks
            rows[ledger.row(ledger.firsts[event])] = values[0]
        rows[:] = self._begin(rows, np.r_[values, np.zeros(len(self._timed))])

    def take_over(self, state: Array, time: float) -> None:
        """Arms the levels of paths that no level has watched before this time, and fires what is due then."""
        ledger = self._ledger
        values = np.array([time, time])
        if ledger.armed:
            arming = self._system.program([self._is_false(level, self._system.states) for level in ledger.armed])
            just_before = np.array([time, np.nextafter(time, -np.inf)])
            state[list(map(ledger.row, ledger.armed.values()))] = arming(state[: self._system.dimension], just_before)
        self.settle(state, values, self.timed)

    def reseed(self, state: Array, key: np.uint64) -> None:
        """Gives each path its own random numbers from here on, which the copies of one path would otherwise share."""
        reseed(state, key, self._ledger.seeded_rows)

    def settle(self, state: Array, values: Array, fired: Collection[str] = ()) -> None:
        """Fires the events that are due at the time in `values`, unless `fired`, and those that they set off."""
        time = values[0]
        due = [event.is_due(time) and event.name not in fired for event in self._timed]
        for start in range(0, state.shape[1], _CHUNK):
            rows = state[: len(self._rows), start : start + _CHUNK]
            flags = np.array(due, float)
            for _ in range(_MOST_PASSES):
                found = self._pass(rows, np.r_[values, flags])
                faults, waiting = found[-2:]
                if (bad := (faults != 0) | ~(np.abs(found[:-2]) < LARGEST_STATE).all(axis=0)).any():
                    path = int(np.argmax(bad))
                    raise EventError(np.nan_to_num(faults[path]), time, rows[:, path].copy(), found[:-2, path])
                rows[:] = found[:-2]
                flags = 0 * flags
                if not waiting.any():
                    break
            else:
                path = int(np.argmax(waiting))
                raise EventError(waiting[path], time, rows[:, path], rows[:, path])

    def _program(self, outputs: Sequence[Node]) -> Program:
        return Program(self._rows, [*self._system.uniform, *self._timed.values()], outputs)

    def _beginning(self) -> list[Node]:
        system = self._system
        ledger = self._ledger
        graph = self._system.graph
        mirrored = inside(system, folded(system.rules.mirrors, system.states, graph.time)[0], graph.time)
        states = [graph.where(ledger.moving, a, x) for x, a in zip(system.states, mirrored, strict=True)]
        acted = {event.level for event in system.rules.events if event.name in system.rules.fired_at_start}
        changes = {
            row: self._is_false(one, system.states) if one in acted else graph.one for one, row in ledger.armed.items()
        }
        if system.rules.rated:
            changes[ledger.clock] = Rates(system, ledger).first_clock()
        states = wrapped(system, states)
        rows = zip(system.rules.extremes, ledger.extremes.values(), strict=True)
        changes |= {row: defined(system.at([one.value], states, graph.time)[0]) for one, row in rows}
        for event, count in ledger.counts.items():  # A path that it stopped in an earlier job is still there.
            values = recorded(system, ledger, event, states, graph.time, changes)
            changes |= {row: graph.where(count, value, graph.zero) for row, value in values.items()}
        return [*states, *(changes.get(row, row) for row in ledger.rows)]

    def _firing(self) -> list[Node]:
        """The rows after one pass, its fault, and the fault that there will be if passes never end."""
        system = self._system
        ledger = self._ledger
        graph = self._system.graph
        rules = self._system.rules
        fires = {level: self._is_due(level) for level in rules.levels}
        held = [
            graph.where(ledger.moving, a, x)
            for x, a in zip(system.states, inside(system, system.states, graph.time), strict=True)
        ]
        firings = {event: Firing(due * ledger.moving, graph.time, event.guards) for event, due in self._timed.items()}
        firings |= {
            event: Firing(fires[event.level], graph.time, event.guards) for event in rules.events if event.level
        }
        states, changes, fault = fire(system, ledger, held, firings, graph.time)
        for level, armed in ledger.armed.items():
            waiting = graph.where(fires[level], graph.zero, armed)
            if level in rules.opposites:  # On their common level, neither may be taken for spent.
                waiting = graph.where(system.at([level.gap], states, graph.time)[0], waiting, graph.wrap(LEAVING))
            changes[armed] = graph.where(self._is_false(level, states), graph.one, waiting)
        causes = [Fault.ENDLESS.of(rules.events.index(rules.on(level)[0])) for level in rules.levels]
        waiting = graph.either(
            *(self._is_due(level) * cause for level, cause in zip(rules.levels, causes, strict=True))
        )
        (waiting,) = substitute([waiting], dict(zip(system.states, states, strict=True)) | changes)
        return [*states, *(changes.get(row, row) for row in ledger.rows), fault, waiting]

    def _is_due(self, level: Level) -> Node:
        armed = self._system.graph.apply("equal", self._ledger.is_armed(level), 1)
        return level.holds(level.gap) * level.is_open * armed

    def _is_false(self, level: Level, states: list[Node]) -> Node:
        return 1 - level.is_open * level.holds(self._system.at([level.gap], states, self._system.graph.time)[0])

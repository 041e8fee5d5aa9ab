"""Which chances are 0 or 1 by construction. Any other that no path met, or that all did, is only close to that."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from proxflow.expressions.assembler import Table
from proxflow.expressions.factors import conjuncts
from proxflow.expressions.graph import CONSTANT, UNIFORM, Node, degree, uses, walk
from proxflow.laws.initial import ParticleStart
from proxflow.models.rules import Event
from proxflow.requests.scenario import Scenario

_COMPARISONS = ("less", "less_equal", "equal")


def is_chance(node: Node, events: Sequence[Event]) -> bool:
    """Whether it is a comparison or an event, or such things joined by `and`, `or` and `not`."""
    if node.op in _COMPARISONS or any(node is event.happened for event in events):
        return True
    if node.op == "add" and node.args[0].is_number(1):
        return is_chance(-node.args[1], events)
    parts = node.args[1:] if node.op == "where" else node.args if node.op == "multiply" else ()
    return bool(parts) and all(one.is_number(0) or one.is_number(1) or is_chance(one, events) for one in parts)


def is_shut(event: Event, first: float, last: float) -> bool:
    """Whether it cannot fire between two times."""
    if event.times is not None:
        return not ((event.times >= first) & (event.times <= last)).any()
    needed = conjuncts(event.rate) if event.rate else [*event.guards, *(event.level.window if event.level else ())]
    # One that is straight in time, and false at two times, is false between them.
    gates = [one for one in needed if one.rank == CONSTANT or _is_straight_in_time(one)]
    graph = event.happened.graph
    return bool(gates) and not Table([graph.time, graph.middle], gates)(np.array([[first, last]] * 2)).any(axis=1).all()


def _is_straight_in_time(condition: Node) -> bool:
    is_comparison = condition.rank == UNIFORM and condition.op in ("less", "less_equal")
    if not is_comparison or degree(condition.args, clocks := [condition.graph.time, condition.graph.middle]) != 1:
        return False
    return all(node in clocks for node in walk(condition.args, UNIFORM) if node.op == "symbol")


class Certainty:
    """Decides from the model's structure whether an event or an expression is the same on every path."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._system = scenario.system

    def of_event(self, event: Event, time: float) -> bool:
        start = self._scenario.request.start_time
        if is_shut(event, start, time) or (event.rate is not None and time == start):
            return True
        may_be_stopped = time > start and any(one.stops for one in self._system.rules.events if one is not event)
        return event.rate is None and not may_be_stopped and not uses(event.conditions, self._uncertain(time))

    def of_expression(self, node: Node, time: float) -> bool:
        events = [event.happened for event in self._system.rules.events if not self.of_event(event, time)]
        extremes = [one.symbol for one in self._system.rules.extremes if uses([one.value], self._uncertain(time))]
        return not uses([node], [*self._uncertain(time), *events, *extremes])

    def _uncertain(self, time: float) -> list[Node]:
        """The states, and the numbers of a mean field, that differ from one draw to another."""
        system = self._system
        rules = self._system.rules
        states = self._spread
        if time > self._scenario.request.start_time:
            states = system.fed_by(states)
            if states or rules.is_random:
                resets = [state for one in rules.events for state in one.resets]
                resets += [state for sensor in self._scenario.sensors for state in sensor.resets]
                is_all = rules.stops or system.mean_field
                states = list(range(system.dimension)) if is_all else system.fed_by([*states, *resets])
        return [*(system.states[state] for state in states), *(system.uniform[2:] if states else ())]

    @cached_property
    def _spread(self) -> list[int]:
        start = self._scenario.start
        return [] if isinstance(start, ParticleStart) else np.flatnonzero(start.moments()[1].diagonal()).tolist()

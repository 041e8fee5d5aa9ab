"""What events do when they fire: they count, stop a path, or reset its states."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from proxflow.expressions.graph import Node, substitute
from proxflow.kernels.machine import LARGEST_STATE
from proxflow.models.rules import Event
from proxflow.models.system import System
from proxflow.paths.events.ledger import Fault, Ledger
from proxflow.paths.events.walls import wrapped


class Firing(NamedTuple):
    fires: Node
    time: Node
    guards: tuple[Node, ...] = ()
    """Those that are yet to be read."""


class Outcome(NamedTuple):
    states: list[Node]
    changes: dict[Node, Node]
    """The new values of rows of the ledger."""
    fault: Node
    """Its cause, or zero."""


def fire(system: System, ledger: Ledger, states: list[Node], firings: Mapping[Event, Firing]) -> Outcome:
    """Each event sees the states that the one before it left."""
    graph, rules, moving = system.graph, system.rules, ledger.moving
    changes, faults = {}, []
    for index, event in enumerate(rules.events):
        if event not in firings:
            continue
        (fires, time, guards), count = firings[event], ledger.counts[event]
        fires = math.prod(system.at(guards, states, time), start=fires)
        # Until there is a firing, the row takes every step's time, which saves testing for the first.
        changes[count], changes[ledger.firsts[event]] = count + fires, graph.where(count, ledger.firsts[event], time)
        if event.stops:
            moving = graph.where(fires, graph.zero, moving)
        elif event.resets:
            states = _reset(system, ledger, event, states, Firing(fires * moving, time))
            beyond = [wall.at(time).gap(states).below(0) for wall in rules.mirrors if wall.state in event.resets]
            sizes = graph.total(abs(states[state]) for state in event.resets)
            undefined = 1 - graph.finite(sizes.below(LARGEST_STATE))
            fault = graph.where(
                undefined, graph.wrap(Fault.NOT_FINITE.of(index)), graph.either(*beyond) * Fault.OUTSIDE.of(index)
            )
            faults.append(fault * fires * moving)
    if rules.stops:
        changes[ledger.moving] = moving
    return Outcome(states, changes, graph.either(*faults))


def _reset(system: System, ledger: Ledger, event: Event, states: list[Node], firing: Firing) -> list[Node]:
    draws = {symbol: ledger.uniform(symbol, ledger.counts[event]) for symbol in event.uniforms}
    values = system.at(substitute(list(event.resets.values()), draws), states, firing.time)
    values = wrapped(system, [dict(zip(event.resets, values, strict=True)).get(i, x) for i, x in enumerate(states)])
    return [system.graph.where(firing.fires, values[i], x) if i in event.resets else x for i, x in enumerate(states)]

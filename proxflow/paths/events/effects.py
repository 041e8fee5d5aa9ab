"""What events do when they fire: they count, stop a path, or reset its states."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from proxflow.expressions.graph import Node, substitute
from proxflow.kernels.machine import LARGEST_STATE
from proxflow.models.rules import Event
from proxflow.models.system import System
from proxflow.paths.events.extremes import defined, raised
from proxflow.paths.events.ledger import Fault, Ledger
from proxflow.paths.events.walls import wrapped


class Firing(NamedTuple):
    """Whether an event fires on a path, and when."""

    fires: Node
    time: Node
    guards: tuple[Node, ...] = ()
    """Those that are yet to be read."""
    passing: list[Node] | None = None
    """The states as it fires, if that is within a step that goes on."""


class Outcome(NamedTuple):
    """A path after the events of one instant have acted."""

    states: list[Node]
    changes: dict[Node, Node]
    """The new values of rows of the ledger."""
    fault: Node
    """Its cause, or zero."""


def fire(
    system: System,
    ledger: Ledger,
    states: list[Node],
    firings: Mapping[Event, Firing],
    time_now: Node,
    peaks: Mapping[Node, Node] | None = None,
) -> Outcome:
    """Each event sees the states that the one before it left. `peaks` are the extremes' rows, as a step left them."""
    graph = system.graph
    rules = system.rules
    moving = ledger.moving
    changes = {row: (peaks or {}).get(row, row) for row in ledger.extremes.values()}
    faults = []
    for index, event in enumerate(rules.events):
        if event not in firings:
            continue
        fires, time, guards, passing = firings[event]
        count = ledger.counts[event]
        fires = math.prod(system.at(guards, states, time), start=fires)
        # Until there is a firing, the row takes every step's time, which saves testing for the first.
        changes[count] = count + fires
        changes[ledger.firsts[event]] = graph.where(count, ledger.firsts[event], time)
        if event.records:
            so_far = _raised(system, ledger, {}, passing, time) if passing else changes
            values = recorded(system, ledger, event, passing or states, time, so_far)
            changes |= {row: graph.where(count, row, graph.where(fires, one, row)) for row, one in values.items()}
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
            changes |= _raised(system, ledger, changes, states, time_now)
    if rules.stops:
        changes[ledger.moving] = moving
    return Outcome(states, changes, graph.either(*faults))


def recorded(
    system: System, ledger: Ledger, event: Event, states: list[Node], time: Node, peaks: Mapping[Node, Node]
) -> dict[Node, Node]:
    """For the row of each of an event's records, what it would read here."""
    graph = system.graph
    extremes = {symbol: peaks[row] for symbol, row in ledger.extremes.items()}
    known = dict(zip(system.states, states, strict=True)) | {graph.time: time} | extremes
    values = map(defined, substitute(list(event.records.values()), known))
    return dict(zip(ledger.records[event].values(), values, strict=True))


def _raised(
    system: System, ledger: Ledger, peaks: Mapping[Node, Node], states: list[Node], time: Node
) -> dict[Node, Node]:
    rows = zip(system.rules.extremes, ledger.extremes.values(), strict=True)
    return {
        row: system.graph.where(ledger.moving, raised(system, one, peaks.get(row, row), states, time), row)
        for one, row in rows
    }


def _reset(system: System, ledger: Ledger, event: Event, states: list[Node], firing: Firing) -> list[Node]:
    draws = {symbol: ledger.uniform(symbol, ledger.counts[event]) for symbol in event.uniforms}
    values = system.at(substitute(list(event.resets.values()), draws), states, firing.time)
    values = wrapped(system, [dict(zip(event.resets, values, strict=True)).get(i, x) for i, x in enumerate(states)])
    return [system.graph.where(firing.fires, values[i], x) if i in event.resets else x for i, x in enumerate(states)]

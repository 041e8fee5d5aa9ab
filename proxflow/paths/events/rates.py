"""Events at a rate, by Gillespie's direct method (1977), with rates that may change between events.

A path has one exponential clock E, and an event fires when ∫Σλ dt reaches it, by the trapezoidal rule. Event i is then
chosen with chance λᵢ/Σλ.
"""

from itertools import accumulate

from proxflow.expressions.graph import Node
from proxflow.models.rules import Event
from proxflow.models.system import System
from proxflow.paths.events.ledger import Fault, Ledger

_ROUNDING = 1 + 1e-9
"""A step that was sized to end as the clock runs out must fire in spite of rounding."""
_LEAST_CLOCK = 1e-3
"""Of a new clock, which is left however far the last step ran past the old one."""


class Rates:
    """Writes the clock, the choice of an event and the check of the rates as expressions."""

    def __init__(self, system: System, ledger: Ledger) -> None:
        self._system = system
        self._ledger = ledger
        self._graph = system.graph
        self._events = system.rules.rated
        self._rates = [event.rate for event in self._events if event.rate is not None]
        self._total = self._graph.total(self._rates)
        self._fired = self._graph.total(ledger.counts[event] for event in self._events)

    def wait(self) -> Node:
        """Until the clock runs out, if the rates stay as they are. That makes a model of jumps alone exact."""
        return self._ledger.clock / self._graph.greatest(self._total, 1e-290)

    def fault(self) -> Node:
        graph = self._graph
        events = self._system.rules.events
        causes = [
            graph.either(graph.apply("isnan", rate + -rate), graph.finite(rate).below(0))
            * Fault.NEGATIVE_RATE.of(events.index(event))
            for event, rate in zip(self._events, self._rates, strict=True)
        ]
        return graph.either(*causes) * self._ledger.moving

    def first_clock(self) -> Node:
        return self._ledger.exponential("clock", self._graph.zero)

    def run(self, states: list[Node], time: Node, size: Node, whole: Node) -> tuple[dict[Event, Node], Node]:
        """Which event fires at the end of a step of this `size`, if that is `whole`; and the clock afterwards."""
        graph = self._graph
        ledger = self._ledger
        later = self._system.at(self._rates, states, time)
        means = [a if a is b else (a + graph.greatest(b, 0)) / 2 for a, b in zip(self._rates, later, strict=True)]
        *bounds, total = accumulate(means)
        left = ledger.clock - size * total
        due = graph.where(whole, ledger.clock.at_most(_ROUNDING * size * graph.either(self._total, total)), graph.zero)
        due = graph.where(ledger.moving, due, graph.zero)
        chosen = ledger.uniform("choice", self._fired) * total
        passed = [graph.one, *(bound.at_most(chosen) for bound in bounds), graph.zero]
        fires = {event: due * (a - b) for event, a, b in zip(self._events, passed, passed[1:], strict=False)}
        # What the rates' change within the step left over, or took too much, is carried on.
        fresh = ledger.exponential("clock", self._fired + 1)
        clock = graph.where(due, graph.greatest(left + fresh, _LEAST_CLOCK * fresh), graph.greatest(left, 1e-12))
        return fires, graph.where(ledger.moving, clock, ledger.clock)

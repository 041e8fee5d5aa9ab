"""Importance sampling of jumps. Splitting multiplies only what some path does, so it cannot make a rare jump.

A rate λ is raised to λ′, and a draw's tails are made common. One more state sums the log of the likelihood ratio:
∫(λ′ − λ) dt, and log(λ/λ′) at each firing, as Girsanov's theorem has it for point processes.
"""

from dataclasses import replace
from typing import NamedTuple

from proxflow.expressions.graph import Node, substitute
from proxflow.models.event_reader import LOG_ODDS
from proxflow.models.rules import Event
from proxflow.models.system import System

RATIO = ("ratio",)
"""The key under which an event that stops a path records its part of that sum."""
_RAISED_FIRINGS = 0.5
"""The raised rates add up to so many firings on a path."""
_FAR_DRAWS = 0.3
"""A path has so many draws from the far tails, over all the events."""
_SELDOM = 0.02
"""Mean firings on a path, under which an event's rate is raised."""


class Tilt(NamedTuple):
    """The change of measure for jumps. Its entries are by the events' names."""

    least_rates: dict[str, float]
    far_shares: dict[str, float]
    """This share of an event's draws is taken evenly in their log odds."""

    @classmethod
    def of(cls, system: System, counts: list[float]) -> "Tilt":
        """Chooses it from each event's mean count on plain paths."""
        pairs = list(zip(system.rules.events, counts, strict=True))
        seldom = [event.name for event, count in pairs if event.rate is not None and count < _SELDOM]
        draws = sum(len(event.uniforms) * max(count, 1) for event, count in pairs)
        rates = dict.fromkeys(seldom, _RAISED_FIRINGS / (len(seldom) * system.rules.span or 1))
        return cls(rates, {event.name: _FAR_DRAWS / draws for event, _ in pairs if event.uniforms})

    def applied(self, system: System) -> System:
        if not self.least_rates and not self.far_shares:
            return system
        graph = system.graph
        events = system.rules.events
        raised = {
            event: graph.where(event.rate, graph.greatest(event.rate, self.least_rates[event.name]), graph.zero)
            for event in events
            if event.rate is not None and event.name in self.least_rates
        }
        tilted = system.with_integral(graph.total(rate - event.rate for event, rate in raised.items() if event.rate))
        changed = [self._changed(event, raised.get(event), tilted.states) for event in events]
        return replace(tilted, rules=replace(system.rules, events=changed))

    def _changed(self, event: Event, rate: Node | None, states: list[Node]) -> Event:
        graph = states[0].graph
        ratio = states[0].graph.zero
        draws = {}
        if rate is not None and event.rate is not None:
            # A path that fires as its rate ends keeps its weight.
            ratio = graph.finite(graph.apply("log", event.rate / rate))
            event = replace(event, rate=rate)
        for uniform in event.uniforms:
            draws[uniform], more = _far_draw(uniform, self.far_shares[event.name])
            ratio += more
        if ratio is graph.zero:
            return event
        if event.stops:
            return replace(event, records=event.records | {RATIO: ratio})
        resets = dict(zip(event.resets, substitute(list(event.resets.values()), draws), strict=True))
        return replace(event, resets=resets | {len(states) - 1: states[-1] + ratio})


def _far_draw(uniform: Node, share: float) -> tuple[Node, Node]:
    """What stands in for a uniform number, and the log of its ratio. The far draws reach past a law's table."""
    graph = uniform.graph
    reach = LOG_ODDS + 1
    far = 1 / (1 + graph.apply("exp", (1 - uniform * (2 / share)) * reach))
    drawn = graph.where(uniform.below(share), far, (uniform - share) / (1 - share))
    slope = drawn * (1 - drawn)
    return drawn, graph.apply("log", slope / ((1 - share) * slope + share / (2 * reach)))

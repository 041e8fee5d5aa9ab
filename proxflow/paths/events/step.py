"""One step with walls and events. It ends at the first crossing that stops or resets the path."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from proxflow.expressions.graph import Node
from proxflow.models.corners import corner_of
from proxflow.models.rules import Event, Level
from proxflow.paths.events.corners import corner_crossing, placed_on_face
from proxflow.paths.events.crossings import (
    Crossing,
    Move,
    bridge_crossing,
    can_be_reached,
    can_skip,
    placed,
    smooth_crossing,
)
from proxflow.paths.events.effects import Firing, Outcome, fire
from proxflow.paths.events.extremes import peak_within
from proxflow.paths.events.ledger import LEAVING, Fault, Ledger
from proxflow.paths.events.rates import Rates
from proxflow.paths.events.walls import inside, reflected, wrapped

BURST = 0.1
"""The share of the limit on firings that may come all at once."""
_LEAST_SHARE = 1e-12
"""Of a step, that a reset takes. Firings without end then run into their limit, and are named for what they are."""
_SAME = 1e-9
"""Of a step's change in a gap, within which a reset has left a path on the level."""


class Ending(NamedTuple):
    """The outcome of a step with events."""

    rows: list[Node]
    """The states, and then the ledger."""
    alarm: Node
    """For a shared step: not zero where a path must go on from an event, or has a fault."""
    fault: Node
    size: Node
    normals: list[Node]
    """Those of the part of the step that was taken."""


class EventStep:
    """Adds walls and events to an integrator's step.

    `alone` is for a substep. With `precise`, times within a step are drawn from their exact law.
    """

    def __init__(
        self, move: Move, ledger: Ledger, exponentials: Mapping[Node, Node], alone: bool, precise: bool
    ) -> None:
        self._move = move
        self._ledger = ledger
        self._exponentials = exponentials
        self._alone = alone
        self._system = move.system
        self._graph = move.system.graph
        self._rules = move.system.rules
        rules = self._rules
        graph = self._graph
        self._precise = precise or alone or any(event.records for event in rules.events)
        self._touches = {level: self._cross(level) for level in rules.levels}
        self._crossings = {level: self._guarded(level, one) for level, one in self._touches.items()}
        self._ending = [level for level in rules.levels if any(map(self._acts, rules.on(level)))]
        shares = [graph.where(*self._crossings[level][:2], graph.one) for level in self._ending]
        # One level's share counts only where it was touched, so it needs no mask.
        alone_in_it = len(rules.levels) == len(shares) == 1 and not rules.rated
        self._share = self._crossings[self._ending[0]].share if alone_in_it else graph.least(*shares or [graph.one])
        self._fires = {
            level: one.touched * one.share.at_most(self._share) if shares and not alone_in_it else one.touched
            for level, one in self._crossings.items()
        }
        self._ended = graph.either(*(self._crossings[level].touched for level in self._ending))

    def ending(self) -> Ending:
        graph = self._graph
        ledger = self._ledger
        step = self._move.step
        rules = self._rules
        states, normals = self._reached()
        size = graph.where(self._ended, self._share * step.h, step.h)
        firings = {event: self._firing(event, event.level) for event in rules.events if event.level}
        changes = {}
        faults = []
        if rules.rated:
            rates = Rates(self._system, ledger)
            fires, changes[ledger.clock] = rates.run(states, step.t + size, size, 1 - self._ended)
            firings |= {event: Firing(one, step.t + size) for event, one in fires.items()}
            faults.append(rates.fault())
        busy = {event: one.fires for event, one in firings.items() if event.resets or event.rate is not None}
        firings = {event: one for event, one in firings.items() if self._alone or event not in busy}
        outcome = fire(self._system, ledger, states, firings, step.t + size, self._peaks(states))
        changes |= outcome.changes | self._rearmed(states, outcome, step.t + size)
        if rules.interrupts:
            changes[ledger.recent_firings], endless = self._counted_firings(busy, size)
            faults += [outcome.fault, endless]
        rows = [*outcome.states, *(changes.get(row, row) for row in ledger.rows)]
        # A path that has stopped has no use for the rest of its step.
        going_on = self._ended * changes.get(ledger.moving, graph.one)
        alarm = graph.either(*busy.values(), *faults[:1])
        # A bad rate makes the other faults NaN.
        fault = graph.where(faults[0], faults[0], graph.either(*faults[1:])) if rules.rated else graph.either(*faults)
        return Ending(rows, alarm, fault, graph.where(going_on, size, step.h), normals)

    def _firing(self, event: Event, level: Level) -> Firing:
        move = self._move
        touch = self._crossings[level]
        is_passing = event.records and level not in self._ending
        passing = wrapped(self._system, self._on_level(level, touch)) if is_passing else None
        return Firing(self._fires[level], move.step.t + touch.share * move.step.h, passing=passing)

    def _peaks(self, states: list[Node]) -> dict[Node, Node]:
        found = {}
        ledger = self._ledger
        for extreme, row in zip(self._rules.extremes, ledger.extremes.values(), strict=True):
            exponential = extreme.gap and self._exponentials[extreme.gap]
            peak = peak_within(self._move, extreme, row, self._cut, states, exponential)
            found[row] = self._graph.where(ledger.moving, peak, row)
        return found

    def _acts(self, event: Event) -> bool:
        return event.stops or (self._alone and bool(event.resets))

    def _is_due(self, level: Level) -> Node:
        """1 where the comparison turned true before this step, and has not fired yet."""
        if not can_skip(self._system, level):
            return self._graph.zero
        armed = self._ledger.armed.get(level, self._graph.one)
        waiting = self._graph.apply("equal", armed, 1) if level.guards else armed.below(LEAVING)
        return level.holds(level.gap) * waiting

    def _cross(self, level: Level) -> Crossing:
        """Whatever its guards say."""
        move = self._move
        graph = self._graph
        ledger = self._ledger
        gap = level.gap
        cross = partial(self._cross_face, level)
        corner = corner_of(gap)
        touched, share, faces = corner_crossing(move, level, corner, cross) if corner else cross(gap)
        if gap not in self._exponentials and any(e.resets for e in self._rules.on(level)) and level in ledger.armed:
            closing = move.gap(gap, move.ends, move.end_time).below(gap)
            touched *= graph.either(closing, ledger.armed[level].below(LEAVING))
        due = self._is_due(level)
        armed = ledger.is_armed(level)
        touched = graph.either(touched * can_be_reached(self._system, gap), due)
        share = graph.where(due, graph.zero, share)
        share = graph.greatest(share, _LEAST_SHARE) if self._rules.interrupts else share
        armed = ledger.moving if self._is_two_sided(level) else armed
        return Crossing(graph.where(armed, touched * level.is_open, graph.zero), share, faces)

    def _is_two_sided(self, level: Level) -> bool:
        """Noise that takes a path to the level from beyond it makes the comparison turn true again at once.

        That matters once a guard has let the path by, unless each such touch would reset it anew.
        """
        rules = self._rules
        states = self._system.states
        endless = any(event.resets and rules.recrosses(event, states) for event in rules.on(level))
        return bool(level.guards) and level.gap in self._exponentials and not endless and not corner_of(level.gap)

    def _cross_face(self, level: Level, face: Node) -> Crossing:
        """A level with no corners is its own face."""
        graph = self._graph
        ledger = self._ledger
        gap = level.gap
        own = level if self._is_two_sided(level) else Level(face, level.strict)
        start = (
            graph.greatest(face, 0) if not own.guards and (face is not gap or can_skip(self._system, level)) else face
        )
        if gap not in self._exponentials or not self._system.is_noisy(face):
            return smooth_crossing(self._move, own, start)
        fired = graph.total(ledger.counts.values())
        uniforms = [ledger.uniform((gap, part), fired) for part in range(3)] if self._precise else None
        return bridge_crossing(self._move, own, start, self._exponentials[gap], uniforms)

    def _guarded(self, level: Level, touch: Crossing) -> Crossing:
        if not level.guards:
            return touch
        time = self._move.step.t + touch.share * self._move.step.h
        guards = self._system.at(level.guards, self._on_level(level, touch), time)
        return touch._replace(touched=math.prod(guards, start=touch.touched))

    def _on_level(self, level: Level, touch: Crossing) -> list[Node]:
        """The states as the path touches it."""
        move = self._move
        due = self._is_due(level)
        time = move.step.t + touch.share * move.step.h
        there, _ = self._placed(level, move.between(touch.share, level.gap not in self._exponentials), time)
        return [self._graph.where(due, x, moved) for x, moved in zip(self._system.states, there, strict=True)]

    def _placed(self, level: Level, states: list[Node], time: Node) -> tuple[list[Node], list[Node]]:
        move = self._move
        touch = self._touches[level]
        return placed_on_face(move, touch, states, time) if touch.faces else placed(move, level.gap, states, time)

    def _reached(self) -> tuple[list[Node], list[Node]]:
        """The states at which the step ends, before any effect, and the normal numbers that led there."""
        move = self._move
        system = self._system
        graph = self._graph
        step = self._move.step
        share = self._share
        time = step.t + share * step.h
        bent = any(level.gap not in self._exponentials for level in self._ending)
        early = move.between(share, bent)
        noise = [share * one for one in step.increments(system)]
        start = early
        for level in self._ending:
            on_level, more = self._placed(level, start, time)
            chosen = self._fires[level] if len(self._ending) > 1 else graph.one
            due = self._is_due(level)
            early = [
                graph.where(chosen, graph.where(due, x, a), b)
                for x, a, b in zip(system.states, on_level, early, strict=True)
            ]
            noise = [
                graph.where(chosen * (1 - due), share * one + a, b)
                for one, a, b in zip(step.increments(system), more, noise, strict=True)
            ]
        parts = zip(system.states, inside(system, early, time), reflected(move, self._exponentials), strict=True)
        states = [graph.where(self._ended, a, graph.where(self._ledger.moving, b, x)) for x, a, b in parts]
        normals = [
            graph.where(self._ended, a / (share * step.h) ** 0.5, b) for a, b in zip(noise, step.normals, strict=False)
        ]
        return wrapped(system, states), normals

    def _rearmed(self, reached: list[Node], outcome: Outcome, time: Node) -> dict[Node, Node]:
        graph = self._graph
        move = self._move
        changes = {}
        for level, armed in self._ledger.armed.items():
            before, after = (move.gap(level.gap, states, time) for states in (reached, outcome.states))
            if not can_skip(self._system, level):
                changes[armed] = graph.zero.at_most(after) if level.strict else graph.zero.below(after)
                continue
            touch = self._touches[level]
            spent = touch.touched * touch.share.at_most(self._cut) if level.guards else self._fires[level]
            # A comparison that a reset or a wall has made true stays armed, and fires as the next step begins.
            waiting = graph.where(spent, graph.zero, armed)
            waiting = waiting if before is after else graph.either(waiting, 1 - level.holds(before))
            changes[armed] = graph.where(level.holds(after) * level.is_open, waiting, graph.one)
            for fired in [*self._rules.opposites.get(level, ()), level] if level in self._ending else ():
                # The opposite side's firing shows that this comparison was false a moment ago, or is about to be.
                again = fired != level or self._rules.moves(level, self._system.states)
                due = self._is_due(fired)
                scale = abs(move.gap(level.gap, move.ends, move.end_time) - level.gap)
                stays = self._fires[fired] * abs(after - before * (1 - due)).at_most(_SAME * scale)
                stays *= 1 if again else 1 - due
                changes[armed] = graph.where(stays, self._armed_on(level, outcome.states, time, again), changes[armed])
        return changes

    @property
    def _cut(self) -> Node:
        """The share of the step that is taken."""
        return self._graph.where(self._ended, self._share, self._graph.one)

    def _armed_on(self, level: Level, states: list[Node], time: Node, again: bool) -> Node:
        """For a path that a reset has left on the level. One that is to cross `again` fires without end."""
        graph = self._graph
        if level.gap in self._exponentials:
            return graph.wrap(float(again))
        speed = graph.finite(self._move.gap(self._system.speeds([level.gap])[0], states, time))
        return graph.where(graph.zero.below(speed), graph.wrap(LEAVING), float(again) * speed.below(0))

    def _counted_firings(self, busy: Mapping[Event, Node], size: Node) -> tuple[Node, Node]:
        """The new count of recent firings, and the fault if that is too high."""
        graph = self._graph
        rules = self._rules
        recent_firings = graph.greatest(
            self._ledger.recent_firings - size * (rules.most_firings / (rules.span or 1)), 0
        )
        if not self._alone:
            return recent_firings, graph.zero
        causes = [fires * Fault.ENDLESS.of(rules.events.index(event)) for event, fires in busy.items()]
        return recent_firings + graph.total(busy.values()), graph.either(*causes) * graph.wrap(
            BURST * rules.most_firings
        ).below(recent_firings)

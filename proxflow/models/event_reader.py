"""Reads one of a model's `events`: its trigger, its conditions and its effect."""

import math
from dataclasses import replace

import numpy as np

from api_schemas import events as schemas
from api_schemas.laws import Empirical, ScalarLaw
from proxflow.common.arrays import Array
from proxflow.errors import LimitError, RequestError
from proxflow.expressions.assembler import Table
from proxflow.expressions.factors import conjuncts
from proxflow.expressions.graph import CONSTANT, JUMPS, VARYING, Node, uses
from proxflow.laws.scalars import Atoms, quantiles
from proxflow.models.corners import MOST_FACES, corner_of, without_times
from proxflow.models.rules import Event, Level
from proxflow.models.scope import Scope
from proxflow.models.system import read_switches_at_middle

LOG_ODDS = 24.0
"""A draw's quantiles end at these log odds, a chance of 4e-11."""
_KNOTS = 4097
"""A draw is interpolated between so many quantiles, to about 1e-5 of its spread."""


class Calendar:
    """The times that a request names. One that `every` reaches, give or take rounding, is taken for that very time."""

    def __init__(self, first: float, last: float, times: Array, room: int) -> None:
        self.first = first
        self.last = last
        self._times = np.unique(np.r_[first, last, times])
        self._room = room

    def every(self, interval: float, since: float | None, until: float | None, *place: str) -> Array:
        origin = self.first if since is None else since
        end = min(self.last, math.inf if until is None else until)
        low = max((self.first - origin) / interval, 0)
        high = (end - origin) / interval
        if not low < 2**50:
            raise RequestError.at("Is lost in the rounding of the time since `from`. Use a later `from`.", *place)
        if not high - low < self._room:
            detail = f"Gives {high - low + 1:,.6g} times, and the limit leaves room for {self._room:,}."
            raise LimitError.at(f"{detail} Use a longer interval, or `until`.", *place)
        times = origin + interval * np.arange(np.floor(low), np.ceil(high) + 1)
        known = np.union1d(self._times, [end])
        nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
        times = np.where(np.abs(nearest - times) <= 8 * np.spacing(np.abs(times) + abs(origin)), nearest, times)
        times = np.unique(times[(times >= self.first) & (times <= end)])
        self._times = np.union1d(self._times, times)
        self._room = self._room - len(times)
        return times


def read_event(name: str, event: schemas.Event, scope: Scope, calendar: Calendar) -> Event:
    place = ("model", "events", name)
    graph = scope.graph
    uniforms = {draw: graph.symbol() for draw in event.draws or ()}
    draws = {draw: _drawn(law, uniforms[draw], *place, "draws", draw) for draw, law in (event.draws or {}).items()}
    resets = {
        scope.names.index(state): scope.read(value, *place, "then", state, local=draws)
        for state, value in (event.then.items() if isinstance(event.then, dict) else ())
    }
    read = Event(name, graph.symbol(), stops=event.then == "stop", resets=resets, uniforms=list(uniforms.values()))
    guards = _guards(event, scope, *place, "if")
    window = _window(event, scope)
    if event.when is not None:
        level = _read_level(scope.read(event.when, *place, "when"), *place, "when")
        level = level._replace(window=level.window + window, guards=guards + _change(read, level, scope))
        return replace(read, level=level, guards=level.guards)
    if event.rate is not None:
        rate = read_switches_at_middle([scope.read(event.rate, *place, "rate")])[0]
        return replace(read, rate=graph.where(math.prod(guards + window, start=graph.one), rate, graph.zero))
    times = np.sort(event.at or [])
    if event.every is not None:
        times = calendar.every(event.every, event.since, event.until, *place, "every")
    of_field = scope.field.symbols if scope.field else ()
    if timed := [one for one in guards + window if one.rank < VARYING and not uses([one], of_field)]:
        times = times[Table([graph.time, graph.middle], timed)(np.stack([times, times])).all(axis=0)]
    return replace(read, times=times, guards=tuple(one for one in guards if one not in timed))


def _guards(event: schemas.Event, scope: Scope, *place: str) -> tuple[Node, ...]:
    """Each is 0 or 1."""
    if event.condition is None:
        return ()
    graph = scope.graph
    parts = conjuncts(read_switches_at_middle([scope.read(event.condition, *place)])[0])
    truths = [one if one.op in JUMPS[:3] else graph.where(one, graph.one, graph.zero) for one in parts]
    return tuple(one for one in truths if one is not graph.one)


def _window(event: schemas.Event, scope: Scope) -> tuple[Node, ...]:
    middle = scope.graph.middle
    opened = () if event.since is None else (scope.graph.wrap(event.since).at_most(middle),)
    return opened + (() if event.until is None else (middle.at_most(event.until),))


def _change(event: Event, level: Level, scope: Scope) -> tuple[Node, ...]:
    """The guard that a reset changes something.

    One that puts a path back on its own level has none. It is meant as a wall, and must fail and not let paths by.
    """
    graph = scope.graph
    targets = [scope.states[state] for state in event.resets]
    if not targets or event.uniforms or uses([level.gap], targets):
        return ()
    return (
        graph.either(*(1 - graph.apply("equal", *pair) for pair in zip(targets, event.resets.values(), strict=True))),
    )


def _read_level(node: Node, *place: str) -> Level:
    if node.rank == CONSTANT:
        raise RequestError.at("Must compare something that changes: a state, or `t`.", *place)
    if node.op not in ("less", "less_equal"):
        raise RequestError.at(
            "Must be one comparison by <, <=, > or >=, such as `x >= 1`. "
            "For two at once, compare min(a, b) or max(a, b) with 0, or put one under `if`.",
            *place,
        )
    whole = Level(read_switches_at_middle([node.args[0] - node.args[1]])[0], node.op == "less")
    if (corner := corner_of(whole.gap)) and corner.size > MOST_FACES:
        raise LimitError.at(f"A `when` may join at most {MOST_FACES} parts by min and max.", *place)
    gap, timed = without_times(whole.gap)
    return Level(gap, whole.strict, tuple(read_switches_at_middle([whole.holds(part)])[0] for part in timed))


def _drawn(law: ScalarLaw, uniform: Node, *place: str) -> Node:
    graph = uniform.graph
    if isinstance(law, Empirical):
        atoms = Atoms(law)
        return graph.lookup(atoms.values, graph.search(np.r_[0, atoms.levels[:-1]], uniform))
    values = quantiles(law, np.linspace(-LOG_ODDS, LOG_ODDS, _KNOTS))
    if not (np.abs(values) < 1e140).all():
        raise RequestError.at("This law reaches beyond 1e140. Give it lighter tails, or use larger units.", *place)
    log_odds = graph.least(graph.greatest(graph.apply("log", uniform / (1 - uniform)), -LOG_ODDS), LOG_ODDS)
    return graph.lookup(values, (log_odds + LOG_ODDS) * ((_KNOTS - 1) / (2 * LOG_ODDS)))

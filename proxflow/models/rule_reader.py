"""Reads a model's `boundaries` and `events`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from api_schemas import events as schemas
from api_schemas.laws import ScalarLaw
from api_schemas.models import LangevinModel, Model
from proxflow.common.arrays import Array, finite
from proxflow.errors import RequestError
from proxflow.expressions.graph import CONSTANT, VARYING, Node, degree, substitute, walk
from proxflow.laws.scalars import quantiles
from proxflow.models.probe import Probe
from proxflow.models.rules import Event, Level, Rules, Wall
from proxflow.models.scope import Scope
from proxflow.models.system import System, read_switches_at_middle

_LOG_ODDS, _KNOTS = 24.0, 4097
"""A draw is interpolated between this many quantiles, to about 1e-5 of its spread. They end at a chance of 4e-11."""
_PARTIAL = ("sqrt", "log", "log1p", "lgamma", "power", "asin", "acos", "acosh", "atanh")
"""Functions that may not exist beyond a wall."""


def read_periods(model: Model, scope: Scope) -> dict[int, tuple[float, float]]:
    periods = {}
    for name, boundary in (model.boundaries or {}).items():
        if boundary.type == "periodic":
            lower, upper = (_read_wall(name, boundary, side, scope).place.value for side in schemas.SIDES)
            if not 0 < upper - lower < 1e140:
                raise RequestError.at(
                    f"Must be above `lower`, which is {lower:.6g}.", "model", "boundaries", name, "upper"
                )
            periods[scope.names.index(name)] = lower, upper
    return periods


def with_rules(model: Model, scope: Scope, probe: Probe, rules: Rules) -> System:
    """The probe's system with the model's walls and events. `rules` holds what the rest of the request gives."""
    system, walls = probe.system, list(_walls(model, scope))
    events = [
        Event(name, scope.graph.symbol(), Level(wall.gap(system.states), False), stops=True, is_wall=True)
        for name, kind, wall in walls
        if kind == "absorbing"
    ]
    events += [_read_event(name, event, scope) for name, event in (model.events or {}).items()]
    count = len(model.positions) if isinstance(model, LangevinModel) else 0
    rules = replace(
        rules,
        events=events,
        mirrors=[wall for _, kind, wall in walls if kind == "reflecting"],
        periods=scope.periods,
        partners={state: count + state for state in range(count)},
    )
    flat = {level.gap: wall for level in rules.levels if (wall := _as_wall(level.gap, system))}
    flat |= {wall.gap(system.states): wall for _, _, wall in walls}
    gaps = dict.fromkeys([*(level.gap for level in rules.levels), *flat])
    leans = {gap: lean for gap in gaps if (lean := _lean(gap, probe)) is not None}
    system = _defined_beyond(system, [wall for _, _, wall in walls])
    outputs = rules.outputs if system.depends_on_time(list(gaps)) else ()
    return replace(system, rules=replace(rules, flat=flat, leans=leans, outputs=outputs))


def _walls(model: Model, scope: Scope) -> Iterator[tuple[str, str, Wall]]:
    """The name and kind of each that is not periodic."""
    for name, boundary in (model.boundaries or {}).items():
        for side, kind in boundary.kinds.items():
            if kind != "periodic":
                yield f"{name}_{side}", kind, _read_wall(name, boundary, side, scope)


def _read_wall(name: str, boundary: schemas.Boundary, side: str, scope: Scope) -> Wall:
    place = ("model", "boundaries", name, side)
    node = scope.read(getattr(boundary, side), *place)
    if node.rank == VARYING:
        raise RequestError.at("A wall cannot depend on a state. For a curved one, use an event with `when`.", *place)
    if node.rank > CONSTANT and boundary.type == "periodic":
        raise RequestError.at("A periodic range cannot depend on `t`.", *place)
    return Wall(scope.names.index(name), 1 if side == "lower" else -1, read_switches_at_middle([node])[0])


def _read_event(name: str, event: schemas.Event, scope: Scope) -> Event:
    place, graph = ("model", "events", name), scope.graph
    uniforms = {draw: graph.symbol() for draw in event.draws or ()}
    draws = {draw: _drawn(law, uniforms[draw], *place, "draws", draw) for draw, law in (event.draws or {}).items()}
    resets = {
        scope.names.index(state): scope.read(value, *place, "then", state, local=draws)
        for state, value in (event.then.items() if isinstance(event.then, dict) else ())
    }
    read = Event(name, graph.symbol(), stops=event.then == "stop", resets=resets, uniforms=list(uniforms.values()))
    if event.when is not None:
        return replace(read, level=_read_level(scope.read(event.when, *place, "when"), *place, "when"))
    if event.rate is not None:
        return replace(read, rate=read_switches_at_middle([scope.read(event.rate, *place, "rate")])[0])
    return replace(read, times=np.sort(event.at or []))


def _read_level(node: Node, *place: str) -> Level:
    if node.rank == CONSTANT:
        raise RequestError.at("Must compare something that changes: a state, or `t`.", *place)
    if node.op not in ("less", "less_equal"):
        raise RequestError.at(
            "Must be one comparison by <, <=, > or >=, such as `x >= 1`. "
            "For two at once, compare min(a, b) or max(a, b) with 0.",
            *place,
        )
    return Level(read_switches_at_middle([node.args[0] - node.args[1]])[0], node.op == "less")


def _drawn(law: ScalarLaw, uniform: Node, *place: str) -> Node:
    graph, values = uniform.graph, quantiles(law, np.linspace(-_LOG_ODDS, _LOG_ODDS, _KNOTS))
    if not (np.abs(values) < 1e140).all():
        raise RequestError.at("This law reaches beyond 1e140. Give it lighter tails, or use larger units.", *place)
    log_odds = graph.least(graph.greatest(graph.apply("log", uniform / (1 - uniform)), -_LOG_ODDS), _LOG_ODDS)
    return graph.lookup(values, (log_odds + _LOG_ODDS) * ((_KNOTS - 1) / (2 * _LOG_ODDS)))


def _as_wall(gap: Node, system: System) -> Wall | None:
    slopes = system.slopes_of(gap)
    if len(slopes) != 1 or degree([gap], system.states) != 1:
        return None
    ((state, slope),) = slopes.items()
    if slope.rank != CONSTANT:
        return None
    (rest,) = substitute([gap], dict.fromkeys(system.states, gap.graph.zero))
    return Wall(state, 1 if slope.value > 0 else -1, -rest / slope)


def _lean(gap: Node, probe: Probe) -> Array | None:
    """None if no noise acts across the level."""
    if not probe.system.is_noisy(gap):
        return None
    row = probe.system.noise_on(gap)
    mean = -finite(probe.function(row)(probe.points)).mean(axis=1)
    return mean / size if (size := np.linalg.norm(mean)) > 0 else np.eye(len(row))[0]


def _defined_beyond(system: System, walls: list[Wall]) -> System:
    """A step looks a little past a wall. A drift that may not exist there is read on the wall."""
    graph, inside = system.graph, dict(zip(system.states, system.states, strict=True))
    for wall in walls:
        x = system.states[wall.state]
        inside[x] = (graph.greatest if wall.sign > 0 else graph.least)(inside[x], wall.place)
    drift = [
        substitute([f], inside)[0] if any(node.op in _PARTIAL for node in walk([f], VARYING)) else f
        for f in system.drift
    ]
    return replace(system, drift=drift)

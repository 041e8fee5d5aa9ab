"""Reads a model's `boundaries` and `events`."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from api_schemas import events as schemas
from api_schemas.models import LangevinModel, Model
from api_schemas.request import Request
from proxflow.common.arrays import Array, finite
from proxflow.errors import RequestError
from proxflow.expressions.graph import CONSTANT, VARYING, Node, degree, substitute, uses, walk
from proxflow.models.event_reader import Calendar, read_event
from proxflow.models.probe import Probe
from proxflow.models.rules import Event, Extreme, Level, Rules, Wall
from proxflow.models.scope import Scope
from proxflow.models.system import System, read_switches_at_middle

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


def with_rules(request: Request, scope: Scope, probe: Probe, rules: Rules, calendar: Calendar) -> System:
    """The probe's system with the model's walls and events. `rules` holds what the rest of the request gives."""
    model = request.model
    system = probe.system
    walls = list(_walls(model, scope))
    extremes = _read_extremes(model, scope)
    events = [
        Event(name, scope.graph.symbol(), Level(wall.gap(system.states), False), stops=True, is_wall=True)
        for name, kind, wall in walls
        if kind == "absorbing"
    ]
    events += [read_event(name, event, scope, calendar) for name, event in (model.events or {}).items()]
    count = len(model.positions) if isinstance(model, LangevinModel) else 0
    rules = replace(
        rules,
        events=[_with_records(event, request, scope, names_of(extremes)) for event in events],
        mirrors=[wall for _, kind, wall in walls if kind == "reflecting"],
        periods=scope.periods,
        partners={state: count + state for state in range(count)},
    )
    flat = {level.gap: wall for level in rules.levels if (wall := _as_wall(level.gap, system))}
    flat |= {wall.gap(system.states): wall for _, _, wall in walls}
    gaps = dict.fromkeys([*(level.gap for level in rules.levels), *flat])
    noise_directions = {gap: direction for gap in gaps if (direction := _noise_direction(gap, probe)) is not None}
    extremes = [_with_bridge(one, noise_directions, probe) for one in extremes]
    system = _defined_beyond(system, [wall for _, _, wall in walls])
    moving = system.depends_on_time([*gaps, *(one for level in rules.levels for one in level.window)])
    openings = [one.since for one in (model.events or {}).values() if one.when and one.since is not None]
    rules = replace(
        rules,
        flat=flat,
        noise_directions=noise_directions,
        extremes=extremes,
        outputs=[*rules.outputs, *openings] if moving else (),
        opposites=_opposites(rules, probe),
        settled={event.level for event in rules.events if event.level and _settles(event, probe)},
    )
    return replace(system, rules=rules)


def names_of(extremes: Sequence[Extreme]) -> dict[str, Node]:
    return {one.name: one.symbol * one.sign for one in extremes}


def _read_extremes(model: Model, scope: Scope) -> list[Extreme]:
    found = []
    for name, extreme in (model.extremes or {}).items():
        field, sign = ("min", -1) if extreme.max is None else ("max", 1)
        (value,) = read_switches_at_middle([scope.read(getattr(extreme, field), "model", "extremes", name, field)])
        found.append(Extreme(name, scope.graph.symbol(), value * sign, sign))
    return found


def _with_bridge(extreme: Extreme, noise_directions: dict[Node, Array], probe: Probe) -> Extreme:
    """It shares the bridge of a level that it would pass, so that the two agree on each path, or adds its own."""
    if (direction := _noise_direction(own := -extreme.value, probe)) is None:
        return extreme
    is_flat = degree([own], probe.system.states) == 1
    alike = (
        gap
        for gap, one in noise_directions.items()
        if one @ direction > 1 - 1e-12 and (is_flat or (gap - own).rank == CONSTANT)
    )
    noise_directions.setdefault(gap := next(alike, own), direction)
    return extreme._replace(gap=gap)


def _with_records(event: Event, request: Request, scope: Scope, extremes: dict[str, Node]) -> Event:
    given = (request.model.events or {}).get(event.name)
    texts: dict[Hashable, tuple[str | float, tuple[str | int, ...]]] = {
        key: (text, ("model", "events", event.name, "record", key))
        for key, text in ((given and given.record) or {}).items()
    }
    for name, region in (request.regions or {}).items():
        if region.event == event.name:
            texts |= {(name, axis): (text, ("regions", name, "of", axis)) for axis, text in enumerate(region.of)}
    records = {key: scope.read(text, *place, local=extremes) for key, (text, place) in texts.items()}
    return replace(event, records=records) if records else event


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
    if scope.field and uses([node], scope.field.symbols):
        raise RequestError.at("A wall cannot depend on `averages`. Use an event with `when`.", *place)
    if node.rank > CONSTANT and boundary.type == "periodic":
        raise RequestError.at("A periodic range cannot depend on `t`.", *place)
    return Wall(scope.names.index(name), 1 if side == "lower" else -1, read_switches_at_middle([node])[0])


def _opposites(rules: Rules, probe: Probe) -> dict[Level, list[Level]]:
    levels = [level for level in rules.levels if any(event.resets for event in rules.on(level))]
    signs = probe.proportions([level.gap for level in levels]) if len(levels) > 1 else ()
    return {one: list(compress(levels, row < 0)) for one, row in zip(levels, signs, strict=False) if row.min() < 0}


def _settles(event: Event, probe: Probe) -> bool:
    """Whether a guard is false after the event's reset, and stays so for a while."""
    system = probe.system
    graph = probe.system.graph
    if not event.resets or event.uniforms:
        return False
    # A change is a change again as soon as what it compares has moved at all.
    flowing = [graph.time, *system.flowing]
    lasting = [one for one in event.guards if not (uses([one], flowing) and _is_exact(one))]
    after = substitute(lasting, {system.states[state]: value for state, value in event.resets.items()})
    return bool(after) and not probe.function(after)(probe.points).any(axis=1).all()


def _is_exact(guard: Node) -> bool:
    return any(node.op == "equal" for node in walk([guard], VARYING))


def _as_wall(gap: Node, system: System) -> Wall | None:
    slopes = system.slopes_of(gap)
    if len(slopes) != 1 or degree([gap], system.states) != 1:
        return None
    ((state, slope),) = slopes.items()
    if slope.rank != CONSTANT:
        return None
    (rest,) = substitute([gap], dict.fromkeys(system.states, gap.graph.zero))
    return Wall(state, 1 if slope.value > 0 else -1, -rest / slope)


def _noise_direction(gap: Node, probe: Probe) -> Array | None:
    """None if no noise acts across the level."""
    if not probe.system.is_noisy(gap):
        return None
    row = probe.system.noise_on(gap)
    mean = -finite(probe.function(row)(probe.points)).mean(axis=1)
    return mean / size if (size := np.linalg.norm(mean)) > 0 else np.eye(len(row))[0]


def _defined_beyond(system: System, walls: list[Wall]) -> System:
    """A step looks a little past a wall. A drift that may not exist there is read on the wall."""
    graph = system.graph
    inside = dict(zip(system.states, system.states, strict=True))
    for wall in walls:
        x = system.states[wall.state]
        inside[x] = (graph.greatest if wall.sign > 0 else graph.least)(inside[x], wall.place)
    drift = [
        substitute([f], inside)[0] if any(node.op in _PARTIAL for node in walk([f], VARYING)) else f
        for f in system.drift
    ]
    return replace(system, drift=drift)

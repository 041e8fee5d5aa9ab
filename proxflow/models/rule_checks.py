"""What can be seen to be wrong with walls and events before any path moves."""

from itertools import product

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import CONSTANT, VARYING, Node, substitute
from proxflow.models.probe import Probe
from proxflow.models.rules import Event, Wall
from proxflow.models.system import System

_TIMES = 2**14 + 1
"""At which moving walls are compared."""


def check_rules(system: System, probe: Probe) -> None:
    rules, times = system.rules, np.linspace(probe.first, probe.first + probe.span, _TIMES)
    walls = [*rules.mirrors, *(rules.flat[event.level.gap] for event in rules.events if event.is_wall and event.level)]
    _check_walls(walls, system, times)
    for event in rules.events:
        if event.rate is not None and event.rate.rank == CONSTANT and event.rate.value < 0:
            raise RequestError.at(f"A rate cannot be negative: {event.rate.value:.6g}.", *_place(event), "rate")
        for wall in walls:
            _check_landing(event, wall, system, times)
        if event.resets and rules.recrosses(event, system.states) and _accumulates(event, probe):
            raise RequestError.at(
                "This event fires without end: noise takes a path across its level again and again, and each firing "
                "changes the path further. Make `then` move the path off the level, or set values that a second "
                "firing leaves as they are.",
                *_place(event),
                "then",
            )


def describe_wall(wall: Wall, system: System) -> str:
    return f"the {_side(wall)} wall of `{system.names[wall.state]}`"


def _check_walls(walls: list[Wall], system: System, times: Array) -> None:
    for wall in walls:
        if (bad := ~(np.abs(_over(wall.place, times)) < 1e140)).any():
            place = ("model", "boundaries", system.names[wall.state], _side(wall))
            raise RequestError.at(f"Is not finite at t = {times[np.argmax(bad)]:.6g}.", *place)
    for lower, upper in product(walls, walls):
        if lower.state == upper.state and lower.sign > upper.sign:
            low, high = _over(lower.place, times), _over(upper.place, times)
            if (met := high - low <= 1e-8 * (high - low).max()).any():
                first = np.argmax(met)
                raise RequestError.at(
                    f"The walls meet: at t = {times[first]:.6g}, `lower` is {low[first]:.6g} and `upper` is "
                    f"{high[first]:.6g}. Keep `lower` below `upper` up to the last time.",
                    *("model", "boundaries", system.names[lower.state]),
                )


def _check_landing(event: Event, wall: Wall, system: System, times: Array) -> None:
    """A value that no path can change, and that is beyond a wall whenever the event might fire."""
    value = event.resets.get(wall.state)
    if value is not None and value.rank < VARYING and (_over((value - wall.place) * wall.sign, times) < 0).all():
        name = system.names[wall.state]
        raise RequestError.at(f"This reset lands outside {describe_wall(wall, system)}.", *_place(event), "then", name)


def _accumulates(event: Event, probe: Probe) -> bool:
    """Whether a second firing, with other draws, changes what the first one left."""
    states, graph = probe.system.states, probe.system.graph
    if event.uniforms:
        return True
    once = [event.resets.get(index, x) for index, x in enumerate(states)]
    twice = substitute(once, dict(zip(states, once, strict=True)))
    changes = [abs(b - a) - 1e-9 * abs(a) for a, b in zip(once, twice, strict=True)]
    return bool((probe.function([graph.greatest(*changes)])(probe.points) > 0).any())


def _over(node: Node, times: Array) -> Array:
    return Table([node.graph.time, node.graph.middle], [node])(np.stack([times, times]))[0]


def _side(wall: Wall) -> str:
    return "lower" if wall.sign > 0 else "upper"


def _place(event: Event) -> tuple[str, ...]:
    return "model", "events", event.name

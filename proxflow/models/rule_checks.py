"""What can be seen to be wrong with walls and events before any path moves."""

from itertools import product

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import CONSTANT, VARYING, Node, substitute, uses
from proxflow.models.discontinuities import any_change, jumping_switches
from proxflow.models.probe import COUNT, Probe
from proxflow.models.rules import Event, Level, Wall
from proxflow.models.system import System

_TIMES = 2**14 + 1
"""At which moving walls are compared."""
_REACHES = (0.1, 1, 3, 10, 100)
"""From the start, in its scales, at which a level is looked for."""


def check_rules(system: System, probe: Probe) -> None:
    rules = system.rules
    times = np.linspace(probe.first, probe.first + probe.span, _TIMES)
    walls = [*rules.mirrors, *(rules.flat[event.level.gap] for event in rules.events if event.is_wall and event.level)]
    _check_walls(walls, system, times)
    for event in rules.events:
        if event.rate is not None and event.rate.rank == CONSTANT and event.rate.value < 0:
            raise RequestError.at(f"A rate cannot be negative: {event.rate.value:.6g}.", *_place(event), "rate")
        for wall in walls:
            _check_landing(event, wall, system, times)
        curved = event.level if event.level and event.level.gap not in rules.flat else None
        if curved and (_is_blunt(curved, probe) or _leaps(curved, probe)):
            raise RequestError.at(
                "The two sides must pass each other at a slope and never leap, or crossings between steps cannot be "
                "found. Write `x > 1`, not `(x - 1)^3 > 0` or `floor(x) >= 1`. For x > 1 and y > 2, write "
                "`min(x - 1, y - 2) > 0`. In place of mod, use cos or a periodic state.",
                *_place(event),
                "when",
            )
        if event.resets and rules.recrosses(event, system.states) and _accumulates(event, probe):
            raise RequestError.at(
                "This event fires without end: noise takes a path across its level again and again, and each firing "
                "changes the path further. Make `then` move the path off the level, or set values that a second "
                "firing leaves as they are, or that make its `if` false.",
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
            low = _over(lower.place, times)
            high = _over(upper.place, times)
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
    is_known = value is not None and value.rank < VARYING and not system.uses_field([value])
    if value is not None and is_known and (_over((value - wall.place) * wall.sign, times) < 0).all():
        name = system.names[wall.state]
        raise RequestError.at(f"This reset lands outside {describe_wall(wall, system)}.", *_place(event), "then", name)


def _accumulates(event: Event, probe: Probe) -> bool:
    """Whether a second firing, with other draws, changes what the first one left."""
    states = probe.system.states
    graph = probe.system.graph
    if event.uniforms:
        return True
    once = [event.resets.get(index, x) for index, x in enumerate(states)]
    twice = substitute(once, dict(zip(states, once, strict=True)))
    changes = [abs(b - a) - 1e-9 * abs(a) for a, b in zip(once, twice, strict=True)]
    return bool((probe.function([graph.greatest(*changes)])(probe.points) > 0).any())


def _is_blunt(level: Level, probe: Probe) -> bool:
    """Whether a gap that noise acts on fails to close in proportion to the distance, where it can be seen to close."""
    system = probe.system
    noisy = [x for x, row in zip(system.states, system.diffusion, strict=True) if not all(g.is_number(0) for g in row)]
    if not uses([level.gap], noisy):
        return False
    function = probe.function([level.holds(level.gap), level.gap])
    generator = np.random.default_rng(0)
    sizes = probe.scales[:, None] * np.repeat(_REACHES, COUNT)
    one, other = (
        np.tile(probe.points, len(_REACHES)) + sizes * generator.standard_normal(sizes.shape) for _ in range(2)
    )
    holds = function(one)[0], function(other)[0]
    outside = np.where(holds[0], other, one)
    inside = np.where(holds[0], one, other)
    away = 1e-7 * (outside - inside)
    for _ in range(48):
        middle = (outside + inside) / 2
        outside, inside = np.where(function(middle)[0], [outside, middle], [middle, inside])
    near, far = (function(outside + steps * away)[1][holds[0] + holds[1] == 1] for steps in (1, 2))
    return bool(len(near) > 2 and np.mean(np.abs(far / near - 2) < 0.2) < 0.25)


def _leaps(level: Level, probe: Probe) -> bool:
    """Whether a gap jumps as the equation moves a state. One that only events change may switch it."""
    switches = jumping_switches(probe, [level.gap], any_change)
    return any(uses([switch], probe.system.flowing) for switch in switches)


def _over(node: Node, times: Array) -> Array:
    return Table([node.graph.time, node.graph.middle], [node])(np.stack([times, times]))[0]


def _side(wall: Wall) -> str:
    return "lower" if wall.sign > 0 else "upper"


def _place(event: Event) -> tuple[str, ...]:
    return "model", "events", event.name

"""The step in which nothing happens, which is most of them."""

from collections.abc import Mapping

from proxflow.expressions.graph import VARYING, Node
from proxflow.models.corners import corner_of
from proxflow.models.rules import Rules
from proxflow.paths.events.crossings import Move, can_skip
from proxflow.paths.events.ledger import Ledger
from proxflow.paths.events.walls import wrapped
from proxflow.paths.local.quadratic_exponential import TINY

_OUT_OF_REACH = 1e90
"""A bound that no exponential number passes, for a level that cannot fire."""


def has_quiet_steps(rules: Rules) -> bool:
    """Whether a step changes nothing but the states, unless it touches a level that noise acts on."""
    once = all(level.gap in rules.noise_directions and rules.fires_once(level) for level in rules.levels)
    return (
        once
        and not any(corner_of(level.gap) for level in rules.levels)
        and bool(rules.levels)
        and not rules.mirrors
        and not rules.extremes
        and not rules.interrupts
    )


def quiet_step(move: Move, ledger: Ledger, exponentials: Mapping[Node, Node]) -> tuple[list[Node], dict[Node, Node]]:
    """The states, and for each exponential number the bound past which it would mean a touch."""
    system = move.system
    graph = move.system.graph
    bounds = dict[Node, Node]()
    for level in system.rules.levels:
        start = graph.greatest(level.gap, 0) if can_skip(system, level) else level.gap
        product = start * move.gap(level.gap, move.ends, move.end_time)
        variance = move.variance(level.gap) + TINY
        bound = 2 * product / variance if variance.rank == VARYING else product * (2 / variance)
        first = system.rules.on(level)[0]
        spent = (
            _OUT_OF_REACH - _OUT_OF_REACH * ledger.is_armed(level)
            if system.rules.stops
            else _OUT_OF_REACH * ledger.counts[first]
        )
        bound = bound + (spent + _OUT_OF_REACH * (1 - level.is_open))
        symbol = exponentials[level.gap]
        bounds[symbol] = graph.least(bounds[symbol], bound) if symbol in bounds else bound
    ends = wrapped(system, move.ends)
    return [graph.where(ledger.moving, end, x) for x, end in zip(system.states, ends, strict=True)], bounds

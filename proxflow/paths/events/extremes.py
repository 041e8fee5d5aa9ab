"""The highest value that an expression takes within a step. A least value is the highest of its negative.

Each candidate is the expression at a point that the path passes, so none is a value that it cannot take.
"""

from proxflow.expressions.graph import CONSTANT, Node, degree
from proxflow.models.rules import UNDEFINED, Extreme
from proxflow.models.system import System
from proxflow.paths.events.crossings import Move
from proxflow.paths.events.walls import inside, wrapped

_MONOTONE = ("sqrt", "exp", "log", "log1p", "expm1", "tanh", "atan", "sinh", "asinh", "erf", "erfc")


def raised(system: System, extreme: Extreme, peak: Node, states: list[Node], time: Node) -> Node:
    """A peak, with the value at one more point."""
    return system.graph.greatest(peak, defined(system.at([extreme.value], states, time)[0]))


def defined(value: Node) -> Node:
    """`UNDEFINED` where it is not finite, which must not pass for a path that has diverged."""
    graph = value.graph
    return graph.where(graph.finite(abs(value).below(UNDEFINED)), value, graph.wrap(UNDEFINED))


def peak_within(
    move: Move, extreme: Extreme, peak: Node, share: Node, ends: list[Node], exponential: Node | None
) -> Node:
    """Over the `share` of the step that was taken, which led to `ends`."""
    system = move.system
    graph = move.system.graph
    step = move.step
    end_time = step.t + share * step.h
    peak = raised(system, extreme, peak, ends, end_time)
    points = _turning_point(move, extreme, share) if exponential is None else _bridge(move, extreme, share, exponential)
    for states, time in points:
        (value,) = system.at([extreme.value], _possible(system, states, time), time)
        peak = graph.where(graph.finite(peak.below(value) * value.below(UNDEFINED)), value, peak)
    return peak


def _turning_point(move: Move, extreme: Extreme, share: Node) -> list[tuple[list[Node], Node]]:
    """With no noise across it, where its speed passes zero on the parabola between the ends."""
    system = move.system
    step = move.step
    (speed,) = system.speeds([_core(extreme.value)])
    turn = system.graph.least(_zero_between(speed, move.gap(speed, move.ends, move.end_time)), share)
    return [(move.between(turn, bent=True), step.t + turn * step.h)]


def _bridge(move: Move, extreme: Extreme, share: Node, exponential: Node) -> list[tuple[list[Node], Node]]:
    """A Brownian bridge from a to b peaks at (a + b + √((b − a)² + 2vE))/2, with v its variance and E exponential.

    See Glasserman (2004), section 6.4. The point is found from the higher end, along the noise. A curved expression
    may turn on the way there.
    """
    system = move.system
    graph = move.system.graph
    step = move.step
    value = extreme.value
    ends = move.between(share, bent=False)
    end_time = step.t + share * step.h
    rise = move.gap(value, ends, end_time) - value
    row = system.noise_on(value)
    variance = share * step.h * graph.length(row) * graph.length(system.at(row, ends, end_time))
    excess = ((rise * rise + 2 * variance * exponential) ** 0.5 - abs(rise)) / 2
    is_later = graph.zero.below(rise)
    higher = [graph.where(is_later, end, x) for x, end in zip(system.states, ends, strict=True)]
    time = graph.where(is_later, end_time, step.t)
    row = system.at(row, higher, time)
    pushes = [entry * graph.finite(excess / graph.dot(row, row)) for entry in row]
    top = [x + kick for x, kick in zip(higher, system.noise_term(pushes, higher, time), strict=True)]
    if degree([core := _core(value)], system.states) != 2:
        return [(top, time)]
    return [(top, time), *((_turn_on_line(system, core, to, time), time) for to in (top, ends))]


def _turn_on_line(system: System, square: Node, to: list[Node], time: Node) -> list[Node]:
    """Where a quadratic turns, on the way from the step's start to another point."""
    graph = system.graph
    slopes = system.slopes_of(square)
    way = [end - x for x, end in zip(system.states, to, strict=True)]
    first, last = (
        graph.dot([way[state] for state in slopes], system.at(list(slopes.values()), states, time))
        for states in (system.states, to)
    )
    turn = _zero_between(first, last)
    return [x + turn * along for x, along in zip(system.states, way, strict=True)]


def _zero_between(first: Node, last: Node) -> Node:
    """The share of the way at which a line through these is zero, or else an end."""
    graph = first.graph
    return graph.least(graph.greatest(graph.finite(first / (first - last)), 0), 1)


def _core(node: Node) -> Node:
    """What turns where the node does, and is nearer to a parabola: the square of a distance, or a pulse's exponent."""
    while True:
        changing = [arg for arg in node.args if arg.rank > CONSTANT]
        if node.op == "abs":
            return node.args[0] * node.args[0]
        if node.op == "where" and node.args[1].op == "sqrt" and node.args[1].args[0] is node.args[0]:  # It is hypot.
            node = node.args[0]
        elif len(changing) == 1 and node.op in (*_MONOTONE, "add", "multiply", "divide", "power"):
            node = changing[0]
        else:
            return node


def _possible(system: System, states: list[Node], time: Node) -> list[Node]:
    """Within the walls, and short of the flat levels that stop or reset every path."""
    graph = system.graph
    states = list(states)
    for level in system.rules.bounding_levels(system.states):
        if wall := system.rules.flat.get(level.gap):
            held = (graph.greatest if wall.sign > 0 else graph.least)(states[wall.state], wall.at(time).place)
            states[wall.state] = graph.where(level.gap.below(0), states[wall.state], held)
    return wrapped(system, inside(system, states, time))

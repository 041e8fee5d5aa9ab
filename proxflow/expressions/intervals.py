"""Interval arithmetic (Moore, 1966) on the graph: bounds on expressions while some of their parts range freely.

Samples can step over a narrow feature, and bounds cannot. They may be too wide, by less the narrower the ranges are.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from proxflow.expressions.graph import CONSTANT, UNIFORM, Node, walk

_HUGE = 1e100
"""This stands for infinity, so that the product of two bounds is still finite."""
_TINY = 1e-300
"""This stands for zero under a logarithm or a division."""
_DOMAINS: dict[str, tuple[float, float | None]] = {"sqrt": (0, None), "log": (_TINY, None), "log1p": (-1, None)}
_DOMAINS |= dict.fromkeys(("asin", "acos"), (-1, 1)) | dict.fromkeys(("exp", "expm1", "sinh", "cosh"), (-200, 200))
_DOMAINS |= {"acosh": (1, None), "atanh": (-1, 1)}
_FALLING = ("acos", "erfc")
_ZONES = {"exp": 30, "expm1": 30, "tanh": 15, "cosh": 15, "erf": 5, "erfc": 5}
"""The arguments within which each has all of its feature, give or take 1e-12."""
_WIDTHS_OF_A_TABLE = 4
"""In a rise over its whole height."""


class Interval(NamedTuple):
    """A lower and an upper bound, each an expression."""

    low: Node
    high: Node

    @classmethod
    def around(cls, *values: Node) -> "Interval":
        return cls(values[0].graph.least(*values), values[0].graph.greatest(*values))

    @property
    def straddles(self) -> Node:
        """Whether zero lies inside."""
        return self.low.below(0) * self.low.graph.zero.below(self.high)


def bounds(roots: Sequence[Node], ranges: Mapping[Node, Interval]) -> list[Interval]:
    found = dict(ranges)
    for node in walk(roots, UNIFORM):
        if node not in found and any(arg in found for arg in node.args):
            args, enclose = node.graph.enclosures.get(node) or (node.args, partial(_apply, node))
            found[node] = enclose(*(found.get(arg) or Interval(arg, arg) for arg in args))
    return [found.get(root) or Interval(root, root) for root in roots]


def feature_of(node: Node) -> Node | None:
    """The argument of a smooth function that can make a pulse or a sudden rise, if the node is one."""
    if node.op in (*_ZONES, "atan"):
        return node.args[0]
    if node.op == "piecewise":
        return node.args[0] if node.graph.function_of(node).is_pulsed else None
    if _is_exponential(node):
        return node.args[1] * node.graph.apply("log", node.args[0])
    is_negative_power = node.op == "power" and node.args[1].value < 0
    divisor = node.args[0] if is_negative_power else node.args[1] if node.op == "divide" else None
    # An exponential in a divisor is a feature itself, and tells better where that ends.
    return (
        None
        if divisor is None or any(one.op in _ZONES or _is_exponential(one) for one in walk([divisor], UNIFORM))
        else divisor
    )


def width_of(node: Node) -> float:
    """Of the narrowest feature of such a function, in its argument."""
    return node.graph.function_of(node).narrowest / _WIDTHS_OF_A_TABLE if node.op == "piecewise" else 1.0


def is_divided(node: Node) -> bool:
    """Whether its feature is that of a divisor, which has no scale but its own size."""
    return node.op in ("divide", "power") and not _is_exponential(node)


def _is_exponential(node: Node) -> bool:
    return node.op == "power" and node.args[1].rank > CONSTANT


def widths_passed(node: Node, argument: Interval) -> Node:
    """How many times its own scale such a function's argument ranges over."""
    graph = node.graph
    if zone := _ZONES.get("exp" if _is_exponential(node) else node.op):
        return graph.least(argument.high, zone) - graph.greatest(argument.low, -zone)
    if node.op == "piecewise":
        function = graph.function_of(node)
        ways = (
            graph.piecewise(one, argument.high) - graph.piecewise(one, argument.low) for one in function.rises_and_falls
        )
        return graph.total(ways) * (_WIDTHS_OF_A_TABLE / function.height)
    if node.op == "atan":
        return graph.apply("asinh", argument.high) - graph.apply("asinh", argument.low)
    least, most = _size(argument)
    return graph.apply("log", most / graph.greatest(least, _TINY))


def _apply(node: Node, a: Interval, *rest: Interval) -> Interval:
    graph = node.graph
    op = node.op
    b = rest[0] if rest else a
    match op:
        case "add" | "min" | "max":
            return Interval(graph.apply(op, a.low, b.low), graph.apply(op, a.high, b.high))
        case "multiply" if node.args[0] is node.args[1]:
            return Interval(*(end * end for end in _size(a)))
        case "multiply":
            return _product(a, b)
        case "divide" | "quotient":
            unbounded = b.low.at_most(0) * graph.zero.at_most(b.high)
            return _product(a, _widened(Interval(1 / b.high, 1 / b.low), unbounded, _HUGE))
        case "power":
            return _rising("exp", _product(b, _rising("log", a)))
        case "less" | "less_equal":
            return Interval(graph.apply(op, a.high, b.low), graph.apply(op, a.low, b.high))
        case "where":
            return _choice(a, *rest)
        case "abs" | "cosh":
            return _size(a) if op == "abs" else _rising(op, _size(a))
        case "sin" | "cos":
            return _wave(op, a)
        case "piecewise":
            parts = graph.function_of(node).rises_and_falls
            rises, falls = ([graph.piecewise(part, end) for end in a] for part in parts)
            return Interval(rises[0] - falls[1], rises[1] - falls[0])
        case "tan":
            return _widened(_rising(op, a), _passes(a, math.pi / 2, math.pi), _HUGE)
        case "atan2":
            cut = a.low.at_most(0) * graph.zero.at_most(a.high) * b.low.at_most(0)
            return _widened(Interval.around(*(graph.apply(op, y, x) for y in a for x in b)), cut, math.pi)
        case _ if rest or op in (*_FALLING, "lgamma", "isnan"):
            return Interval.around(*(graph.apply(op, _inside(op, end), *node.args[1:]) for end in a))
    return _rising(op, a)


def _rising(op: str, a: Interval) -> Interval:
    return Interval(*(end.graph.apply(op, _inside(op, end)) for end in a))


def _inside(op: str, value: Node) -> Node:
    low, high = _DOMAINS.get(op, (None, None))
    value = value if low is None else value.graph.greatest(value, low)
    return value if high is None else value.graph.least(value, high)


def _size(a: Interval) -> Interval:
    graph = a.low.graph
    return Interval(graph.greatest(a.low, -a.high, 0), graph.greatest(-a.low, a.high))


def _product(a: Interval, b: Interval) -> Interval:
    if a.low is a.high and a.low.rank == CONSTANT:
        return Interval(*(a.low * end for end in b[:: 1 if a.low.value > 0 else -1]))
    return Interval.around(*dict.fromkeys(one * other for one in a for other in b))


def _widened(a: Interval, where: Node, size: float) -> Interval:
    graph = where.graph
    return Interval(graph.where(where, graph.wrap(-size), a.low), graph.where(where, graph.wrap(size), a.high))


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    graph = a.low.graph
    least, most = _size(condition)
    either = Interval(graph.least(a.low, b.low), graph.greatest(a.high, b.high))
    return Interval(*(graph.where(least, x, graph.where(most, z, y)) for x, y, z in zip(a, b, either, strict=True)))


def _wave(op: str, a: Interval) -> Interval:
    graph = a.low.graph
    crest = math.pi / 2 if op == "sin" else 0.0
    low, high = Interval.around(*(graph.apply(op, end) for end in a))
    troughs, crests = (_passes(a, place, 2 * math.pi) for place in (crest + math.pi, crest))
    return Interval(graph.where(troughs, -graph.one, low), graph.where(crests, graph.one, high))


def _passes(a: Interval, place: float, period: float) -> Node:
    low, high = (end.graph.apply("floor", (end - place) / period) for end in a)
    return low.below(high)

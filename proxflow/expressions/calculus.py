"""Derivatives by forward-mode algorithmic differentiation on the graph (Griewank and Walther, 2008).

Each node's derivatives follow from its arguments' by the chain rule, and are nodes themselves.
"""

import math
from collections.abc import Callable, Sequence

from proxflow.expressions.graph import JUMPS, UNIFORM, Graph, Node, walk

# The slope of y = op(u), from the graph, u and y.
_SLOPES: dict[str, Callable[[Graph, Node, Node], Node]] = {
    "abs": lambda g, u, y: g.apply("sign", u),
    "sqrt": lambda g, u, y: 0.5 / y,
    "exp": lambda g, u, y: y,
    "log": lambda g, u, y: 1 / u,
    "sin": lambda g, u, y: g.apply("cos", u),
    "cos": lambda g, u, y: -g.apply("sin", u),
    "tan": lambda g, u, y: 1 + y * y,
    "asin": lambda g, u, y: (1 - u * u) ** -0.5,
    "acos": lambda g, u, y: -((1 - u * u) ** -0.5),
    "atan": lambda g, u, y: 1 / (1 + u * u),
    "sinh": lambda g, u, y: g.apply("cosh", u),
    "cosh": lambda g, u, y: g.apply("sinh", u),
    "tanh": lambda g, u, y: 1 - y * y,
    "asinh": lambda g, u, y: (u * u + 1) ** -0.5,
    "acosh": lambda g, u, y: (u * u - 1) ** -0.5,
    "atanh": lambda g, u, y: 1 / (1 - u * u),
    "erf": lambda g, u, y: 2 / math.sqrt(math.pi) * g.apply("exp", -(u * u)),
    "erfc": lambda g, u, y: -2 / math.sqrt(math.pi) * g.apply("exp", -(u * u)),
    "log1p": lambda g, u, y: 1 / (1 + u),
    "expm1": lambda g, u, y: g.apply("exp", u),
    "lgamma": lambda g, u, y: g.apply("polygamma", u, 0),
}


def jacobian(outputs: Sequence[Node], symbols: Sequence[Node]) -> list[list[Node]]:
    """A row of derivatives for each output. A jump counts as flat."""
    zero = symbols[0].graph.zero
    # Each node keeps only the derivatives that are not zero, so a sum over many states stays cheap.
    found: dict[Node, dict[Node, Node]] = {symbol: {symbol: zero.graph.one} for symbol in symbols}
    for node in walk(outputs, UNIFORM):
        parts = [found.get(arg, {}) for arg in node.args]
        if not any(parts) or node.op in (*JUMPS, "isnan", "search"):
            continue
        if node.op == "add":
            short, long = sorted(parts, key=len)
            found[node] = long | {symbol: slope + long.get(symbol, zero) for symbol, slope in short.items()}
        else:
            involved = {symbol: None for part in parts for symbol in part}
            found[node] = {s: _chain(node, [part.get(s, zero) for part in parts]) for s in involved}
        zero.graph.spend(len(found[node]) // (32 if node.op == "add" else 2))
    return [[found.get(output, {}).get(symbol, zero) for symbol in symbols] for output in outputs]


def gradient(output: Node, symbols: Sequence[Node]) -> list[Node]:
    return jacobian([output], symbols)[0]


def _chain(node: Node, slopes: list[Node]) -> Node:
    """The derivative of a node, from those of its arguments."""
    graph = node.graph
    if node.op in _SLOPES:
        return _guarded(_SLOPES[node.op](graph, node.args[0], node), slopes[0])
    if node.op == "where":
        return graph.where(node.args[0], slopes[1], slopes[2])
    a, b = node.args
    da, db = slopes
    match node.op:
        case "multiply":
            return 2 * a * da if a is b else _product_rule(a, b, da, db)
        case "divide" | "quotient":
            return (da - node * db) * (1 / b)  # One division then serves every state.
        case "power":
            return _guarded(b * a ** (b - 1), da) + (db if db.is_number(0) else node * graph.apply("log", a) * db)
        case "exprel" | "polygamma":
            return graph.apply(node.op, a, b + 1) * da
        case "piecewise":
            return graph.piecewise(graph.function_of(node).derivative, a) * da
        case "atan2":
            return (b * da - a * db) / (a * a + b * b)
        case "min":
            return graph.where(graph.apply("less", a, b), da, db)
        case _:
            return graph.where(graph.apply("less", b, a), da, db)


def _guarded(outer: Node, inner: Node) -> Node:
    """outer × inner. Where a guard such as max(x, 0) makes the inner slope zero, the outer may be infinite."""
    if any(part.op == "where" for part in (inner, *inner.args)):
        return inner.graph.where(inner, outer * inner, inner.graph.zero)
    return outer * inner


def _product_rule(a: Node, b: Node, da: Node, db: Node) -> Node:
    return _times_slope(a, b, db) + _times_slope(b, a, da)


def _times_slope(factor: Node, node: Node, slope: Node) -> Node:
    """factor × slope, where `slope` is a derivative of `node`."""
    product = factor * slope
    if node.op == "sqrt" and factor.rank == node.rank:
        # Powers such as x^1.5 are stored as x·√x, whose slope at zero would be 0 × ∞.
        return node.graph.where(factor, product, node.graph.zero)
    return product

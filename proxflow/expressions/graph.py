"""Expressions as a directed acyclic graph in which equal parts are one node (hash consing).

Sharing keeps a derivative about as large as its expression, and nothing is ever expanded, so a short
text cannot explode. The only rewriting is to fold constants and to gather the factors of a product.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import LimitError
from proxflow.expressions.piecewise import Piecewise

CONSTANT, UNIFORM, VARYING = range(3)
"""A node's rank: a number, a value that all paths share at one step, or one that differs between paths."""

FUNCTIONS = (
    *("abs", "sign", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "log1p", "expm1", "floor", "lgamma"),
)
JUMPS = ("less", "less_equal", "equal", "sign", "floor")
_FOLDS: dict[str, Callable[..., Any]] = {name: getattr(np, name, None) or getattr(math, name) for name in FUNCTIONS} | {
    "lgamma": lambda x: math.inf if x >= 1e305 or (x <= 0 and x.is_integer()) else math.lgamma(x),
    "exprel": lambda x, order: np.expm1(x) / x if x else 1.0,
    "divide": np.divide,
    "quotient": np.divide,
    "power": np.power,
    "atan2": np.atan2,
    "min": np.minimum,
    "max": np.maximum,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "isnan": np.isnan,
}


class Node:
    """One operation. Nodes of one graph are equal only if they are the same object."""

    __slots__ = ("args", "graph", "index", "op", "rank", "value")

    def __init__(self, graph: "Graph", op: str, args: tuple["Node", ...], rank: int, value: float = 0) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.rank = rank
        self.value = value
        self.index = graph.spend(1)

    def is_number(self, value: float) -> bool:
        return self.rank == CONSTANT and self.value == value

    def __add__(self, other: "Node | float") -> "Node":
        return self.graph.add(self, self.graph.wrap(other))

    def __mul__(self, other: "Node | float") -> "Node":
        return self.graph.multiply(self, self.graph.wrap(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Node":
        return self * -1

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def below(self, other: "Node | float") -> "Node":
        return self.graph.apply("less", self, other)

    def at_most(self, other: "Node | float") -> "Node":
        return self.graph.apply("less_equal", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return self.graph.zero if other is self else self + -other

    def __rsub__(self, other: float) -> "Node":
        return -self + other

    def __truediv__(self, other: "Node | float") -> "Node":
        return self.graph.divide(self, self.graph.wrap(other))

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.divide(self.graph.wrap(other), self)

    def __pow__(self, other: "Node | float") -> "Node":
        return self.graph.power(self, self.graph.wrap(other))


class Graph:
    """Makes nodes, up to a budget."""

    def __init__(self, budget: int = 10**7) -> None:
        self.budget = budget
        self.size = 0
        self._known: dict[Any, Node] = {}
        self._tables = [np.empty(0)]
        self._places: dict[Piecewise, Node] = {}
        self._piecewise: dict[Node, Piecewise] = {}
        self.enclosures: dict[Node, tuple[tuple[Node, ...], Callable[..., Any]]] = {}
        """For a node whose parts would bound it badly: its true arguments, and its interval from theirs."""
        self.zero = self.wrap(0)
        self.one = self.wrap(1)
        self.time = self.symbol(UNIFORM)
        # Jumps in time are read at the middle of a step, so that a step which ends on one does not see it.
        self.middle = self.symbol(UNIFORM)

    def spend(self, operations: int) -> int:
        self.size += operations
        if self.size > self.budget:
            raise LimitError.at(
                f"The model takes more than {self.budget:,} operations once differentiated, which is the limit.",
                "model",
            )
        return self.size

    def symbol(self, rank: int = VARYING) -> Node:
        return Node(self, "symbol", (), rank)

    def symbols(self, count: int, rank: int = VARYING) -> list[Node]:
        return [self.symbol(rank) for _ in range(count)]

    def wrap(self, value: Node | float) -> Node:
        if isinstance(value, Node):
            return value
        node = self._known.get(value)
        if node is None:
            node = self._known[value] = Node(self, "number", (), CONSTANT, float(value))
        return node

    def apply(self, op: str, *operands: Node | float) -> Node:
        args = [self.wrap(operand) for operand in operands]
        if op in ("add", "multiply", "divide", "power", "where"):
            return getattr(self, op)(*args)
        if op == "piecewise":
            return self.piecewise(self._piecewise[args[1]], args[0])
        if op in ("exprel", "polygamma") and args[0].rank == CONSTANT and (op, args[1].value) != ("exprel", 0):
            return self._unfolded(op, args)
        if op == "sqrt" and args[0].op == "multiply" and args[0].args[0] is args[0].args[1]:
            return self._make("abs", args[0].args[0])
        return self._make(op, *args)

    def total(self, terms: Iterable[Node]) -> Node:
        return sum(terms, self.zero)

    def dot(self, one: Iterable[Node | float], other: Iterable[Node]) -> Node:
        return self.total(b * a for a, b in zip(one, other, strict=True))

    def length(self, vector: Sequence[Node]) -> Node:
        return self.dot(vector, vector) ** 0.5

    def finite(self, value: Node) -> Node:
        """Zero in place of what is infinite or not a number."""
        return self.where(self.apply("isnan", value + -value), self.zero, value)

    def either(self, *flags: Node) -> Node:
        """The largest of values that are never negative."""
        return self.greatest(*([flag for flag in dict.fromkeys(flags) if flag is not self.zero] or [self.zero]))

    @property
    def tables(self) -> Array:
        """All that has been stored, end to end."""
        if len(self._tables) > 1:
            self._tables = [np.concatenate(self._tables)]
        return self._tables[0]

    def store(self, values: Array) -> int:
        """Returns their place in `tables`."""
        self._tables += [values, values[-1:]]
        return sum(map(len, self._tables[:-2]))

    def lookup(self, values: Array, place: Node) -> Node:
        """`values` interpolated at a place from 0 to their last index."""
        return self._make("lookup", place + self.store(values))

    def search(self, knots: Array, value: Node) -> Node:
        """The index of the last of some increasing knots that is at or before a value."""
        first = self.store(knots)
        return self._make("search", value, self.wrap(first), self.wrap(first + len(knots)))

    def piecewise(self, function: Piecewise, value: Node) -> Node:
        if value.rank == CONSTANT or function.is_zero:
            return self.wrap(function(value.value))
        if function not in self._places:
            self._places[function] = place = self.wrap(self.store(function.packed))
            self._piecewise[place] = function
        return self._make("piecewise", value, self._places[function])

    @property
    def has_piecewise(self) -> bool:
        return bool(self._places)

    def function_of(self, node: Node) -> Piecewise:
        """Of a `piecewise` node."""
        return self._piecewise[node.args[1]]

    def quotient(self, a: Node, b: Node) -> Node:
        """A true division. A product with the reciprocal can fall just short of a whole number."""
        return self._make("quotient", a, b) if b.rank == CONSTANT and b.value else a / b

    def wrapped(self, value: Node, lower: float, upper: float) -> Node:
        """In [lower, upper), give or take whole periods."""
        turns = self.apply("floor", (value - lower) / (upper - lower))
        return self.least(self.greatest(value - turns * (upper - lower), lower), math.nextafter(upper, lower))

    def least(self, *values: Node | float) -> Node:
        return reduce(partial(self.apply, "min"), map(self.wrap, values))

    def greatest(self, *values: Node | float) -> Node:
        return reduce(partial(self.apply, "max"), map(self.wrap, values))

    def add(self, a: Node, b: Node) -> Node:
        a, b = _ordered(a, b)
        if b.rank == CONSTANT:
            return self.wrap(a.value + b.value)
        return b if a.is_number(0) else self._make("add", a, b)

    def multiply(self, a: Node, b: Node) -> Node:
        a, b = _ordered(a, b)
        if b.rank == CONSTANT:
            return self.wrap(a.value * b.value)
        if a.rank == CONSTANT and a.value in (0, 1):
            return b if a.value else a
        # Factors that all paths share move to the front, where they are multiplied once a step.
        factor_a, rest_a = self._split(a, b.rank)
        factor_b, rest_b = self._split(b, b.rank)
        if factor_b is self.one and (rest_a is self.one or factor_a is self.one):
            return self._make("multiply", a, b)
        factor = self.multiply(factor_a, factor_b)
        if factor.rank == CONSTANT and not 1e-100 < abs(factor.value) < 1e100:
            return self._make("multiply", a, b)
        rest = rest_b if rest_a is self.one else self._make("multiply", *_ordered(rest_a, rest_b))
        return rest if factor is self.one else self._make("multiply", factor, rest)

    def divide(self, a: Node, b: Node) -> Node:
        if b.rank == CONSTANT < a.rank and 1e-300 < abs(b.value) < 1e300:
            return a * (1 / b.value)
        if b.op == "tan":  # The poles of the tangent are none of its reciprocal's.
            return a * self._make("cos", *b.args) / self._make("sin", *b.args)
        factor, rest = self._split(a, a.rank)
        for size, value in ((b, rest), (rest, b)):
            if size.op == "abs" and size.args[0] is value:  # Written so, a jump would not be known for one.
                return factor * self._make("sign", value)
        return a if a.is_number(0) and b.rank != CONSTANT else self._make("divide", a, b)

    def power(self, base: Node, exponent: Node) -> Node:
        n = exponent.value
        if base.rank == CONSTANT or exponent.rank != CONSTANT or not (abs(n) <= 64 and (2 * n).is_integer()):
            return self._make("power", base, exponent)
        if n < 0:
            return 1 / base**-n
        if not n.is_integer():
            return base ** (n - 0.5) * self._make("sqrt", base)
        if n < 2:
            return base if n else self.one
        half = base ** (n // 2)
        return half * half * base ** (n % 2)

    def where(self, condition: Node, a: Node, b: Node) -> Node:
        if condition.rank == CONSTANT:
            return a if condition.value else b
        return a if a is b else self._make("where", condition, a, b)

    def _unfolded(self, op: str, args: list[Node]) -> Node:
        """For a derivative at a constant, which only the tape can work out."""
        return self._known.setdefault((op, tuple(args)), Node(self, op, tuple(args), UNIFORM))

    def _split(self, node: Node, rank: int) -> tuple[Node, Node]:
        """A node as a factor of lower rank times the rest."""
        if node.rank < rank:
            return node, self.one
        if node.op == "multiply" and node.args[0].rank < rank:
            return node.args[0], node.args[1]
        return self.one, node

    def _make(self, op: str, *args: Node) -> Node:
        node = self._known.get((op, args))
        if node is not None:
            return node
        rank = max([arg.rank for arg in args])
        if rank == CONSTANT:
            with np.errstate(all="ignore"):
                return self.wrap(float(_FOLDS[op](*(arg.value for arg in args))))
        node = self._known[op, args] = Node(self, op, args, rank)
        return node


def _ordered(a: Node, b: Node) -> tuple[Node, Node]:
    return (a, b) if a.rank < b.rank or (a.rank == b.rank and a.index <= b.index) else (b, a)


def walk(roots: Iterable[Node], rank: int = CONSTANT) -> list[Node]:
    """The nodes of at least `rank` under `roots`, each after its arguments. Long sums rule out recursion."""
    order: list[Node] = []
    seen: set[Node] = set()
    # A node in a list of its own has had its arguments visited.
    stack: list[Node | list[Node]] = [*reversed(list(roots))]
    while stack:
        node = stack.pop()
        if isinstance(node, list):
            order += node
        elif node.rank >= rank and node not in seen:
            seen.add(node)
            if node.args:
                stack += [node], *node.args
            else:
                order.append(node)
    return order


def rewrite(roots: Sequence[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """`roots` rebuilt from the leaves up, with `rule` applied to each node."""
    new: dict[Node, Node] = {}
    for node in walk(roots):
        args = tuple([new[arg] for arg in node.args])
        new[node] = rule(node if args == node.args else node.graph.apply(node.op, *args))
    return [new[root] for root in roots]


def substitute(roots: Sequence[Node], values: Mapping[Node, Node]) -> list[Node]:
    """`roots` with symbols replaced."""
    new = dict(values)
    for node in walk(roots, UNIFORM):
        if any(arg in new for arg in node.args):
            new[node] = node.graph.apply(node.op, *[new.get(arg, arg) for arg in node.args])
    return [new.get(root, root) for root in roots]


def switch_test(node: Node) -> Node | None:
    """The quantity whose sign decides a node's branch, if it has branches."""
    if node.op in ("sign", "abs"):
        return node.args[0]
    if node.op == "floor":
        return node.graph.apply("sin", math.pi * node.args[0])
    return node.args[0] - node.args[1] if node.op in (*JUMPS, "min", "max") else None


def uses(roots: Iterable[Node], symbols: Iterable[Node]) -> bool:
    return not set(symbols).isdisjoint(walk(roots, UNIFORM))


def degree(roots: Sequence[Node], symbols: Iterable[Node]) -> float:
    """The highest degree of `roots` as polynomials in `symbols`; infinite if one is no polynomial."""
    found: dict[Node, float] = dict.fromkeys(symbols, 1)
    for node in walk(roots, UNIFORM):
        parts = [found.get(arg, 0) for arg in node.args]
        if not any(parts):
            continue
        if node.op == "multiply":
            found[node] = sum(parts)
        elif (
            node.op == "add"
            or (node.op, parts[-1]) == ("divide", 0)
            or (node.op, parts[-1]) == ("quotient", 0)
            or (node.op, parts[0]) == ("where", 0)
        ):
            found[node] = max(parts)
        else:
            found[node] = math.inf
    return max((found.get(root, 0) for root in roots), default=0)

"""Finds the parts of expressions whose zeros matter: under a division, a root or a logarithm, or as a factor."""

from collections.abc import Iterable, Iterator

from proxflow.expressions.graph import CONSTANT, UNIFORM, Node, walk

_PASS_ZEROS = {"multiply": 2, "min": 2, "max": 2, "abs": 1, "sqrt": 1, "power": 1, "divide": 1, "tanh": 1, "expm1": 1}
"""Operations that are zero where one of their first so many arguments is."""


def factors(nodes: Iterable[Node]) -> list[Node]:
    """The simplest parts that can make one of the nodes zero by being zero themselves."""
    found: dict[Node, bool] = {}
    waiting = list(nodes)[::-1]
    while waiting:
        node = waiting.pop()
        if node.rank > CONSTANT and node not in found:
            parts = node.args[1:] if node.op == "where" else node.args[: _PASS_ZEROS.get(node.op, 0)]
            found[node] = not parts
            waiting += parts[::-1]
    return [node for node, simplest in found.items() if simplest]


def pole_factors(roots: Iterable[Node]) -> list[Node]:
    """Those at whose zeros an expression may be infinite."""
    return factors(_under_poles(roots))


def root_factors(roots: Iterable[Node]) -> list[Node]:
    return factors(node.args[0] for node in walk(roots, UNIFORM) if node.op in ("sqrt", "power"))


def _under_poles(roots: Iterable[Node]) -> Iterator[Node]:
    for node in walk(roots, UNIFORM):
        if node.op == "divide":
            yield node.args[1]
        elif node.op == "tan":
            yield node.graph.apply("cos", node.args[0])
        elif node.op == "log1p":
            yield 1 + node.args[0]
        elif node.op in ("log", "lgamma") or (node.op == "power" and not node.args[1].value > 0):
            yield node.args[0]


def conjuncts(node: Node) -> list[Node]:
    """Parts of which none may be zero, if the node is not to be."""
    found = {node: None}
    for part in reversed(walk([node])):
        if part in found and (part.op == "multiply" or (part.op == "where" and part.args[2].is_number(0))):
            del found[part]
            found |= dict.fromkeys(part.args[:2])
    return list(found)

"""Separation of variables: a function of two paths, as a sum of products a(x) b(y) k(x, y).

Polynomials, and sines, cosines and exponentials of sums, leave no k. Their average over y then costs a few sums.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import UNIFORM, VARYING, Node, degree, substitute, walk

_MOST_TERMS = 300
"""A part that would expand into more terms is left whole."""
_MOST_PRODUCTS = 4096
"""So is a product that has more pairs of terms to multiply."""


class Factors(NamedTuple):
    """The factors of one term that read y. They are in the order of the graph, so that equal products are equal."""

    other: tuple[Node, ...] = ()
    """Of b."""
    mixed: tuple[Node, ...] = ()
    """Of k."""

    def times(self, more: "Factors") -> "Factors":
        return Factors(*(tuple(sorted(a + b, key=lambda node: node.index)) for a, b in zip(self, more, strict=True)))


Terms = dict[Factors, Node]
"""Each with its a."""


class Separation:
    """Expands one pair function into `terms`.

    What is linear in y is taken about its mean, which keeps the digits of a narrow cloud far from zero.
    """

    def __init__(self, pair_function: Node, own: Sequence[Node], means: Mapping[Node, Node]) -> None:
        """`means` has a symbol for the mean of each y."""
        self._graph = pair_function.graph
        self._means = means
        # The time counts as x, so that a switch in it stays where the solver can see it.
        self._reads: dict[Node, frozenset[Node]] = {x: frozenset([x]) for x in (*own, *means, pair_function.graph.time)}
        self._own = frozenset(own)
        self._found = dict[Node, Terms]()
        for node in walk([pair_function], UNIFORM):
            if node.args:
                self._reads[node] = frozenset().union(*(self._reads.get(arg, ()) for arg in node.args))
                if self._others(node) and self._reads[node] != self._others(node):
                    terms = self._combined(node)
                    self._found[node] = terms if terms and len(terms) <= _MOST_TERMS else self._whole(node)
        self.terms = self._of(pair_function)

    def _others(self, node: Node) -> frozenset[Node]:
        return self._reads.get(node, frozenset()).intersection(self._means)

    def _of(self, node: Node) -> Terms:
        if node in self._found:
            return self._found[node]
        if not (others := [y for y in self._means if y in self._others(node)]):
            return {Factors(): node}
        if degree([node], others) > 1:
            return self._whole(node)
        slopes = zip(others, gradient(node, others), strict=True)
        return {Factors(): substitute([node], self._means)[0]} | {Factors((y - self._means[y],)): a for y, a in slopes}

    def _whole(self, node: Node) -> Terms:
        return {Factors((), (node,)) if self._reads[node] & self._own else Factors((node,)): self._graph.one}

    def _combined(self, node: Node) -> Terms | None:
        match node.op:
            case "add":
                one, two = map(self._of, node.args)
                return one | {factors: a + one.get(factors, 0) for factors, a in two.items()}
            case "multiply":
                return self._product(node, *map(self._of, node.args))
            case "divide" | "quotient":
                self._reads[inverse := 1 / node.args[1]] = self._reads.get(node.args[1], frozenset())
                below = self._whole(inverse) if self._others(inverse) else {Factors(): inverse}
                return self._product(node, self._of(node.args[0]), below)
            case "sin" | "cos" | "exp":
                return self._of_a_sum(node.op, self._of(node.args[0]))
        return None

    def _product(self, node: Node, one: Terms, two: Terms) -> Terms | None:
        mixed = [self._others(k) for factors in (*one, *two) for k in factors.mixed]
        # Nothing is gained by taking out a factor that reads only what k does, and digits may be lost.
        if len(one) * len(two) > _MOST_PRODUCTS or (mixed and self._others(node) <= frozenset.intersection(*mixed)):
            return None
        found: Terms = {}
        for factors, a in one.items():
            for more, other in two.items():
                both = factors.times(more)
                found[both] = a * other + found.get(both, 0)
        return found

    def _of_a_sum(self, op: str, terms: Terms) -> Terms | None:
        graph = self._graph
        u = terms.get(Factors(), self._graph.zero)
        rest = {factors: a for factors, a in terms.items() if factors != Factors()}
        if any(factors.mixed or a.rank == VARYING for factors, a in rest.items()):
            return None
        v = graph.total(math.prod(factors.other, start=a) for factors, a in rest.items())
        if op == "exp":
            return {Factors((graph.apply(op, v),)): graph.apply(op, u)}
        sine = graph.apply("sin", u)
        cosine = graph.apply("cos", u)
        first, second = (sine, cosine) if op == "sin" else (cosine, -sine)
        return {Factors((graph.apply("cos", v),)): first, Factors((graph.apply("sin", v),)): second}

"""The names that a request declares, and the reading of its expressions."""

from collections.abc import Mapping

from api_schemas.limits import Limits
from proxflow.errors import LimitError, RequestError
from proxflow.expressions.definitions import in_order
from proxflow.expressions.graph import CONSTANT, Graph, Node
from proxflow.expressions.parser import ExpressionError, TooDeepError, parse


class Scope:
    """A graph with a symbol for each state."""

    def __init__(self, names: list[str], parameters: Mapping[str, float], limits: Limits) -> None:
        self.graph, self.names, self._limits = Graph(limits.max_operations), names, limits
        self.states = self.graph.symbols(len(names))
        self._values = {name: self.graph.wrap(value) for name, value in parameters.items()}
        self._values |= zip(names, self.states, strict=True)
        self._read: dict[str, Node] = {}
        self.periods: dict[int, tuple[float, float]] = {}
        """The range of each periodic state."""

    def declare(self, name: str, value: Node) -> None:
        self._values[name] = value

    def knows(self, name: str) -> bool:
        return name in self._values

    def define(self, definitions: Mapping[str, str | float]) -> None:
        # Finding their order reads all of their text once more.
        self.graph.spend(sum(len(text) // 3 for text in definitions.values() if isinstance(text, str)))
        for name in in_order(definitions, {*self._values, *definitions}, self._limits.max_expression_length):
            self.declare(name, self.read(definitions[name], "model", "definitions", name))

    def read(self, expression: str | float, *place: str | int, local: Mapping[str, Node] | None = None) -> Node:
        """The node for the entry at `place` in the request, which may also use the `local` names."""
        if not isinstance(expression, str):
            return self.graph.wrap(expression)
        if len(expression) > (limit := self._limits.max_expression_length):
            raise LimitError.at(f"Has {len(expression):,} characters, and the limit is {limit:,}.", *place)
        if local:
            return self._parse(expression, {**local, **self._values}, place)
        if expression not in self._read:
            self._read[expression] = self._parse(expression, self._values, place)
        return self._read[expression]

    def number(self, expression: str | float, *place: str | int) -> float:
        """The value of an expression of the parameters."""
        node = self.read(expression, *place)
        if node.rank != CONSTANT:
            detail = "Must be a constant. It may use `parameters`, but no state, input or `t`."
            raise RequestError.at(detail, *place)
        return node.value

    def _parse(self, text: str, names: Mapping[str, Node], place: tuple[str | int, ...]) -> Node:
        # Text that folds to a constant makes no nodes, but takes as long to read.
        self.graph.spend(len(text) // 3)
        try:
            return parse(text, self.graph, names, self._limits.max_expression_depth)
        except ExpressionError as error:
            kind = LimitError if isinstance(error, TooDeepError) else RequestError
            raise kind.at(str(error), *place) from None

"""The names that a request declares, and the reading of its expressions."""

from collections.abc import Mapping

from api_schemas.limits import Limits
from api_schemas.models import Model
from proxflow.errors import LimitError, RequestError
from proxflow.expressions.definitions import in_order
from proxflow.expressions.functions import Function
from proxflow.expressions.graph import CONSTANT, Graph, Node, substitute
from proxflow.expressions.parser import ExpressionError, Names, TooDeepError, parse
from proxflow.expressions.tokens import names_in
from proxflow.models.mean_field import MeanField
from proxflow.models.tables import read_table

EXTREME = "is an extreme, which can stand only in `expectations`, `record` and `regions`."


class Scope:
    """Reads a request's expressions into one graph, with a symbol for each state and a value for each other name."""

    def __init__(self, names: list[str], parameters: Mapping[str, float], limits: Limits) -> None:
        self.graph = Graph(limits.max_operations)
        self.names = names
        self._limits = limits
        self.states = self.graph.symbols(len(names))
        self._values: dict[str, Node | Function | str] = {name: self.graph.wrap(x) for name, x in parameters.items()}
        self._values |= zip(names, self.states, strict=True)
        self._read: dict[str, Node] = {}
        self.periods: dict[int, tuple[float, float]] = {}
        """The range of each periodic state."""
        self.field: MeanField | None = None
        self.free: dict[Node, float] = {}
        """Parameters that stand as symbols, with values at which to check what is read."""
        self.needs_energy = False
        self.exceeded: set[str] = set()
        """The tables that were read at a constant beyond their ends."""

    def declare(self, name: str, value: Node) -> None:
        self._values[name] = value

    def knows(self, name: str) -> bool:
        return name in self._values

    def open_field(self) -> MeanField:
        self.field = self.field or MeanField(self.states)
        return self.field

    def define(self, model: Model) -> None:
        """Its tables, and then its definitions and averages, which may use one another."""
        self._values |= {name: read_table(name, table, self.exceeded) for name, table in (model.tables or {}).items()}
        self._values |= dict.fromkeys(model.extremes or (), EXTREME)
        averages = model.averages or {}
        if not (texts := (model.definitions or {}) | averages):
            return
        # Finding their order reads all of their text once more.
        self.graph.spend(sum(len(text) // 3 for text in texts.values() if isinstance(text, str)))
        for name in in_order(texts, {*self._values, *texts}, self._limits.max_expression_length, averages):
            text = texts[name]
            self.declare(
                name, self._average(name, text) if name in averages else self.read(text, "model", "definitions", name)
            )

    def _average(self, name: str, text: str | float) -> Node:
        field = self.open_field()
        place = ("model", "averages", name)
        named = [
            one for one in names_in(str(text)[: self._limits.max_expression_length], ()) if one.startswith("other.")
        ]
        if not named:
            raise RequestError.at(f"Must read the other path, as in other.{self.names[0]}.", *place)
        known = (one for one in (*self.names, *(one.removeprefix("other.") for one in named)))
        values = {f"other.{one}": node for one in known if isinstance(node := self._values.get(one), Node)}
        others = substitute(list(values.values()), dict(zip(self.states, field.others, strict=True)))
        return field.average([self.read(text, *place, local=dict(zip(values, others, strict=True)))])[0]

    def read(self, expression: str | float, *place: str | int, local: Mapping[str, Node] | None = None) -> Node:
        """The node for the entry at `place` in the request, which may also use the `local` names."""
        if not isinstance(expression, str):
            return self.graph.wrap(expression)
        if len(expression) > (limit := self._limits.max_expression_length):
            raise LimitError.at(f"Has {len(expression):,} characters, and the limit is {limit:,}.", *place)
        if local:
            names = {**local, **self._values}
            return self._parse(
                expression, names | {name: local[name] for name in local if names[name] is EXTREME}, place
            )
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

    def _parse(self, text: str, names: Names, place: tuple[str | int, ...]) -> Node:
        # Text that folds to a constant makes no nodes, but takes as long to read.
        self.graph.spend(len(text) // 3)
        try:
            return parse(text, self.graph, names, self._limits.max_expression_depth)
        except ExpressionError as error:
            kind = LimitError if isinstance(error, TooDeepError) else RequestError
            raise kind.at(str(error), *place) from None

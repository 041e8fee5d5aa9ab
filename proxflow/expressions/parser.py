"""Reads the expression language into a graph. The text is never run as Python."""

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import cached_property

from api_schemas.base import suggest
from proxflow.expressions.functions import BUILT_IN, STAIRS, Function, hint_for, modulo
from proxflow.expressions.graph import CONSTANT, Graph, Node
from proxflow.expressions.notation import foreign_notation
from proxflow.expressions.tokens import Token, normal_form, tokens

_CHOICE, _OR, _AND, _NOT, _COMPARISON, _BAR, _AMPERSAND, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 12)
"""How tightly operators bind, as in Python."""
_BINDING = dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON) | dict.fromkeys("*/%", _PRODUCT)
_BINDING |= {"if": _CHOICE, "or": _OR, "and": _AND, "|": _BAR, "&": _AMPERSAND, "+": _SUM, "-": _SUM, "^": _POWER}
_OPERATIONS = {"+": "add", "*": "multiply", "/": "divide", "^": "power", "<": "less", "<=": "less_equal", "==": "equal"}
KEYWORDS = ("and", "or", "not", "if", "else")
CONSTANTS = {"pi": math.pi, "π": math.pi}
CONSTANTS |= {f"{module}.{name}": getattr(math, name) for module in ("np", "numpy", "math") for name in ("pi", "e")}
_HINTS = {
    "=": " Compare with ==.",
    "|": " Write a magnitude as abs(x).",
    "!": " Write a negation with `not`, and a factorial as exp(lgamma(x + 1)).",
    "[": " There are no arrays: give each state its own name, and group with round brackets.",
    "{": " Group with round brackets.",
    "e": " Write exp(x) for powers of e.",
}
_DATE = re.compile(r"(?<![\w.])(1[5-9]|2[01])\d\d-(0[1-9]|1[0-2])-[0-3]\d(?![\d.])", re.ASCII)
Names = Mapping[str, Node | Function | str]
"""A text in place of a value says why the name cannot stand here."""
_NOT_FOR_VALUES = ("np.max", "np.min", "numpy.max", "numpy.min")


class ExpressionError(Exception):
    """A mistake at a place in the text."""


class TooDeepError(ExpressionError):
    """The text nests further than the limit."""


def parse(text: str, graph: Graph, names: Names, max_depth: int = 200) -> Node:
    """The node that `text` stands for. A name in `names` wins over a built-in one."""
    if date := _DATE.search(text):
        raise ExpressionError(
            f"{date[0]} is a date, and an expression takes only numbers. Give it alone as a time of the request, such "
            "as an event's `at` or `from`. If it is a difference, put spaces around its signs."
        )
    parser = _Parser(text, graph, names, max_depth)
    try:
        node = parser.expression(0, 0)
        parser.expect("")
    except TooDeepError:
        raise
    except ExpressionError as error:
        raise ExpressionError(foreign_notation(text, names) or str(error)) from None
    return node


class _Parser:
    """A recursive descent parser by precedence climbing (Pratt, 1973)."""

    def __init__(self, text: str, graph: Graph, names: Names, max_depth: int) -> None:
        self.graph = graph
        self.names = names
        self.max_depth = max_depth
        self.tokens = tokens(text, names)[::-1]
        self._stairs = 0
        self._conditions = set[Node]()

    def expression(self, binding: int, depth: int) -> Node:
        """Reads for as long as operators bind tighter than `binding`."""
        if depth > self.max_depth:
            raise TooDeepError(f"The nesting passes the limit of {self.max_depth} at {self.tokens[-1]}.")
        left = self._operand(depth)
        compared = None
        last = None
        while (strength := self._strength(self.tokens[-1])) > binding:
            operator = self.tokens.pop()
            self._check_clear(operator, binding, last)
            right = self._right(operator, strength, depth)
            last = operator
            if strength == _CHOICE:
                self.expect("else")
                left = self.graph.where(right, left, self.expression(0, depth + 1))
            elif strength == _COMPARISON and compared is not None:
                # a < b < c, as in mathematics
                left = self._condition(
                    self.graph.where(left, self._combine(operator, compared, right), self.graph.zero)
                )
            else:
                left = self._combine(operator, left, right)
            compared = right if strength == _COMPARISON else None
        return left

    def expect(self, text: str) -> None:
        token = self.tokens.pop()
        if token.text == text:
            return
        if (token.kind in ("name", "number") and token.text != "else") or token.text in ("(", "√"):
            raise ExpressionError(f"An operator is missing before {token}. Write 2*x, 2^x or 1.5e-3.")
        wanted = f"'{text}'" if text else "an operator"
        raise ExpressionError(f"Expected {wanted}, but found {token}.{_HINTS.get(token.text, '')}")

    def _strength(self, token: Token) -> int:
        return _POWER if token.kind == "power" else _BINDING.get(token.text, 0)

    def _check_clear(self, operator: Token, binding: int, last: Token | None) -> None:
        """Refuses what Python and MATLAB group in different ways."""
        strength = self._strength(operator)
        bitwise = (_BAR, _AMPERSAND)
        if (binding == _COMPARISON and strength in bitwise) or (
            strength == _COMPARISON and last and self._strength(last) in bitwise
        ):
            raise ExpressionError(
                f"At {operator}: & and | bind tighter than a comparison. Write (x > 0) & (x < 1), or x > 0 and x < 1."
            )
        if strength == _POWER and last and last.kind == "power":
            raise ExpressionError(f"{operator} raises a power to a power. Use brackets.")

    def _right(self, operator: Token, strength: int, depth: int) -> Node:
        if operator.kind == "power":
            return self._finite(self.graph.wrap(float(operator.text)), operator)
        if operator.written == ".^" and [token.text for token in self.tokens[-2:-1]] == ["^"]:
            raise ExpressionError(f"MATLAB and mathematics group a.^b.^c differently. Use brackets at {operator}.")
        # A power groups to the right, and takes a sign in its exponent.
        return self.expression(_SIGN if strength == _POWER else strength, depth + 1)

    def _operand(self, depth: int) -> Node:
        token = self.tokens.pop()
        if token.kind == "number":
            return self._finite(self.graph.wrap(float(token.text)), token)
        if token.text == "~" or (token.text == "not" and "not" not in self.names):
            operand = self.expression(_SIGN if token.text == "~" else _NOT, depth + 1)
            return self._condition(1 - self._truth(operand))
        if token.kind == "name":
            return self._call(token, depth) if self.tokens[-1].text == "(" else self._name(token)
        if token.text in ("+", "-", "√"):
            operand = self.expression(_SIGN, depth + 1)
            return (
                self._finite(operand**0.5, token) if token.text == "√" else -operand if token.text == "-" else operand
            )
        if token.text == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        raise ExpressionError(f"Expected a number, a name or '(', but found {token}.{_HINTS.get(token.text, '')}")

    @cached_property
    def _normal_names(self) -> Names:
        return {normal_form(name): node for name, node in self.names.items()}

    def _name(self, token: Token) -> Node:
        name = normal_form(token.text)
        if isinstance(known := self.names.get(token.text) or self._normal_names.get(name), Node):
            return known
        if known:
            raise ExpressionError(f"{token} {known if isinstance(known, str) else f'is a table: write {name}(x).'}")
        if name == "t":
            return self.graph.time
        if name.startswith("other.") and not any(one.startswith("other.") for one in self.names):
            raise ExpressionError(f"{token} can stand only in `model.averages`. Name the average there, and use that.")
        if name in CONSTANTS:
            return self.graph.wrap(CONSTANTS[name])
        if (bare := name.rpartition(".")[2]) in BUILT_IN:
            advice = "A power goes after the bracket, and an inverse has its own name, such as asin."
            raise ExpressionError(f"{token} is a function: write {bare}(x). {advice}")
        raise ExpressionError(f"Unknown name {token}.{_HINTS.get(name) or self._hint(token.text)}")

    def _hint(self, name: str) -> str:
        if name.startswith("other."):
            return suggest(name, self.names) or " After `other.` comes a state, or a definition."
        if not name.isidentifier() or any(unicodedata.decomposition(letter).startswith("<super>") for letter in name):
            return " It is not part of the language." + " Write a power as x^n." * name.isidentifier()
        known = {*self.names, "t", *CONSTANTS}
        for cut in range(1, min(len(name), 64)):
            if name[:cut] in known and name[cut:] in known:
                return f" If it is a product, write {name[:cut]}*{name[cut:]}."
        return suggest(name, self.names) or " Declare it under `parameters`."

    def _call(self, token: Token, depth: int) -> Node:
        written = normal_form(token.text)
        table = self.names.get(token.text) or self._normal_names.get(written)
        function = table if isinstance(table, Function) else None
        if token.text in self.names and not function:
            raise ExpressionError(
                f"{token} is declared as a value, not a function. Write a product as a*(b), and an input with no (t)."
            )
        if written in _NOT_FOR_VALUES:
            raise ExpressionError(f"{token} takes an array and an axis. For two values, write {written}imum(a, b).")
        name = "" if function else written.rpartition(".")[2].lower()
        if (function := function or BUILT_IN.get(name)) is None:
            tables = [one for one, known in self.names.items() if isinstance(known, Function)]
            raise ExpressionError(f"Unknown function {token}.{hint_for(name) or suggest(written, tables)}")
        self._stairs += name in STAIRS
        args: list[Node] = []
        while not args or self.tokens[-1].text == ",":
            self.tokens.pop()
            args.append(self.expression(0, depth + 1))
        self.expect(")")
        self._stairs -= name in STAIRS
        if not function.fewest <= len(args) <= function.most:
            bases = " Languages put a base in different places: write log10(x), or log(x)/log(b)." * (name == "log")
            raise ExpressionError(f"{token} takes {function.wanted}, not {len(args)}.{bases}")
        return self._finite(function.build(*args), token)

    def _combine(self, operator: Token, a: Node, b: Node) -> Node:
        sign = "^" if operator.kind == "power" else operator.text
        graph = self.graph
        if sign in ("/", "%") and b.is_number(0):
            raise ExpressionError(f"{operator} divides by zero.")
        # The second operand need not exist where the first decides, as in x > 0 and log(x) < 1.
        if sign in ("and", "&"):
            return self._condition(graph.where(a, self._truth(b), graph.zero))
        if sign in ("or", "|"):
            return self._condition(graph.where(a, graph.one, self._truth(b)))
        if sign == "!=":
            return self._condition(1 - graph.apply("equal", a, b))
        if sign == "/" and self._stairs:
            return self._finite(graph.quotient(a, b), operator)
        if sign in ("-", "%"):
            return self._finite(a - b if sign == "-" else modulo(a, b), operator)
        if sign[0] == ">":
            sign = sign.replace(">", "<")
            a, b = b, a
        return self._finite(graph.apply(_OPERATIONS[sign], a, b), operator)

    def _condition(self, node: Node) -> Node:
        """Notes that a node is 0 or 1."""
        self._conditions.add(node)
        return node

    def _truth(self, node: Node) -> Node:
        known = node in self._conditions or node.op in ("less", "less_equal", "equal")
        return node if known else 1 - self.graph.apply("equal", node, 0)

    def _finite(self, node: Node, token: Token) -> Node:
        if node.rank == CONSTANT and not math.isfinite(node.value):
            raise ExpressionError(f"{token} gives a constant that is not finite.")
        return node

"""Reads the expression language into a graph. The text is never run as Python."""

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

from api_schemas.base import shorten, suggest
from proxflow.expressions.graph import CONSTANT, FUNCTIONS, Graph, Node

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<sign>\*\*|<=|>=|==|!=|[-+*/^<>(),−×])"
    r"|(?P<name>[A-Za-z_\x80-\U0010ffff](?:(?![−×\s])[\w\x80-\U0010ffff])*)"
    r"|(?P<other>\S)"
)
_SPELLINGS = {"**": "^", "−": "-", "×": "*"}
_COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 6)
_BINDING = dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON) | {
    "+": _SUM,
    "-": _SUM,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "^": _POWER,
}
_OPERATIONS = {"+": "add", "*": "multiply", "/": "divide", "^": "power"} | {
    "<": "less",
    "<=": "less_equal",
    "==": "equal",
}
_ALIASES = {f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2")}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_ARITY: dict[str, int | None] = dict.fromkeys((*FUNCTIONS, *_RECIPROCALS), 1)
_ARITY |= {"atan2": 2, "where": 3, "min": None, "max": None}
_HINTS = {
    "=": " Compare with ==.",
    "&": " Multiply comparisons for 'and'.",
    "|": " Use max(a, b) for 'or', and abs(x) for a magnitude.",
    "[": " Group with round brackets.",
    "{": " Group with round brackets.",
    "ln": " The natural logarithm is log.",
    "e": " Write exp(x) for powers of e.",
}


class ExpressionError(Exception):
    """A mistake at a place in the text."""


class TooDeepError(ExpressionError):
    """The text nests further than the limit."""


class _Token(NamedTuple):
    kind: str
    text: str
    position: int

    def __str__(self) -> str:
        return "the end" if self.kind == "end" else f"'{shorten(self.text)}' at character {self.position + 1}"


def parse(text: str, graph: Graph, names: Mapping[str, Node], max_depth: int = 200) -> Node:
    """The node that `text` stands for. A name in `names` wins over a built-in one."""
    parser = _Parser(text, graph, {"t": graph.time, "pi": graph.wrap(math.pi), **names}, max_depth)
    node = parser.expression(0, 0)
    parser.expect("")
    return node


def _tokens(text: str) -> list[_Token]:
    spaced = re.sub(r"\s", " ", text)
    found = [
        _Token(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
        for match in _TOKEN.finditer(spaced)
    ]
    return [*found, _Token("end", "", len(text))]


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str, graph: Graph, names: Mapping[str, Node], max_depth: int) -> None:
        self.graph, self.names, self.max_depth = graph, names, max_depth
        self.tokens = _tokens(text)[::-1]

    def expression(self, binding: int, depth: int) -> Node:
        """Reads for as long as operators bind tighter than `binding`."""
        if depth > self.max_depth:
            raise TooDeepError(f"The nesting passes the limit of {self.max_depth} at {self.tokens[-1]}.")
        left, compared = self._operand(depth), None
        while (strength := _BINDING.get(self.tokens[-1].text, 0)) > binding:
            operator = self.tokens.pop()
            # A power groups to the right, and takes a sign in its exponent.
            right = self.expression(_SIGN if strength == _POWER else strength, depth + 1)
            if strength == _COMPARISON and compared is not None:
                left = left * self._combine(operator, compared, right)  # a < b < c, as in mathematics
            else:
                left = self._combine(operator, left, right)
            compared = right if strength == _COMPARISON else None
        return left

    def expect(self, text: str) -> None:
        token = self.tokens.pop()
        if token.text == text:
            return
        if token.kind in ("name", "number") or token.text == "(":
            raise ExpressionError(f"An operator is missing before {token}. Write a product as 2*x.")
        wanted = f"'{text}'" if text else "an operator"
        raise ExpressionError(f"Expected {wanted}, but found {token}.{_HINTS.get(token.text, '')}")

    def _operand(self, depth: int) -> Node:
        token = self.tokens.pop()
        if token.kind == "number":
            return self._finite(self.graph.wrap(float(token.text)), token)
        if token.kind == "name":
            return self._call(token, depth) if self.tokens[-1].text == "(" else self._name(token)
        if token.text in ("+", "-"):
            operand = self.expression(_SIGN, depth + 1)
            return -operand if token.text == "-" else operand
        if token.text == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        raise ExpressionError(f"Expected a number, a name or '(', but found {token}.{_HINTS.get(token.text, '')}")

    def _name(self, token: _Token) -> Node:
        if token.text in self.names:
            return self.names[token.text]
        if token.text in _ARITY:
            raise ExpressionError(f"{token} is a function: write {token.text}(…).")
        if unicodedata.normalize("NFKC", token.text) != token.text and not token.text.isidentifier():
            raise ExpressionError(f"Cannot read {token}. Write a power as x^2.")
        hint = _HINTS.get(token.text) or suggest(token.text, self.names) or " Declare it under `parameters`."
        raise ExpressionError(f"Unknown name {token}.{hint}")

    def _call(self, token: _Token, depth: int) -> Node:
        name = _ALIASES.get(token.text, token.text)
        if token.text in self.names:
            raise ExpressionError(f"{token} is declared as a value, not a function. Write a product as a*(b).")
        if name not in _ARITY:
            raise ExpressionError(f"Unknown function {token}.{_HINTS.get(name) or suggest(name, _ARITY)}")
        self.tokens.pop()
        args = [self.expression(0, depth + 1)]
        while self.tokens[-1].text == ",":
            self.tokens.pop()
            args.append(self.expression(0, depth + 1))
        self.expect(")")
        arity = _ARITY[name]
        if len(args) != arity if arity else len(args) < 2:
            wanted = "1 argument" if arity == 1 else f"{arity or '2 or more'} arguments"
            raise ExpressionError(f"{token} takes {wanted}, not {len(args)}.")
        return self._finite(self._function(name, args), token)

    def _function(self, name: str, args: list[Node]) -> Node:
        if name in _RECIPROCALS:
            return 1 / self.graph.apply(_RECIPROCALS[name], *args)
        if name in ("min", "max"):
            return reduce(lambda a, b: self.graph.apply(name, a, b), args)
        return self.graph.apply(name, *args)

    def _combine(self, operator: _Token, a: Node, b: Node) -> Node:
        sign = operator.text
        if sign == "/" and b.is_number(0):
            raise ExpressionError(f"{operator} divides by zero.")
        if sign == "-":
            return self._finite(a - b, operator)
        if sign == "!=":
            return 1 - self.graph.apply("equal", a, b)
        if sign[0] == ">":
            sign, a, b = sign.replace(">", "<"), b, a
        return self._finite(self.graph.apply(_OPERATIONS[sign], a, b), operator)

    def _finite(self, node: Node, token: _Token) -> Node:
        if node.rank == CONSTANT and not math.isfinite(node.value):
            raise ExpressionError(f"{token} gives a constant that is not finite.")
        return node

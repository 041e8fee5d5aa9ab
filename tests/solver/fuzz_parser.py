"""Coverage-guided fuzzing of the expression language. It needs atheris, and is not part of the suite."""

import sys
from contextlib import suppress

import atheris

import proxflow.kernels.tape  # noqa: F401  Imported first, since Numba cannot compile instrumented code.

with atheris.instrument_imports(include=["proxflow.expressions"]):
    from proxflow.expressions.assembler import Program
    from proxflow.expressions.calculus import gradient
    from proxflow.expressions.functions import BUILT_IN
    from proxflow.expressions.graph import Graph
    from proxflow.expressions.parser import ExpressionError, parse

import numpy as np

# Bytes above ASCII stand for whole tokens, so that mutations reach past the tokeniser.
WORDS = [f"{name}(" for name in BUILT_IN]
WORDS += [*"%&|~√·⁻≤π", " and ", " or ", "not ", " if ", " else ", "np.", ".^"]
WORDS += [*"xyt()+-*/^,<>012θ²−", "**", "<=", "==", "!=", "1e308", "1e-308", "0.5", "64", "pi", "\ud800", "\u00a0"]


def check(data):
    text = "".join(chr(byte) if byte < 128 else WORDS[(byte - 128) % len(WORDS)] for byte in data)
    graph = Graph()
    states = graph.symbols(2)
    with suppress(ExpressionError):
        node = parse(text, graph, dict(zip("xy", states, strict=True)))
        Program(states, [graph.time], [node, *gradient(node, states)])(np.array([[0.5], [2.0]]), np.ones(1))


if __name__ == "__main__":
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()

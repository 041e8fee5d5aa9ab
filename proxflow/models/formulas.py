"""Writes nodes down as a `Formula`, which a result can store and evaluate without a kernel."""

from collections.abc import Sequence

import numpy as np

from proxflow.expressions.graph import CONSTANT, Node, walk
from proxflow.laws.formula import CODES, Formula


def has_formula(nodes: Sequence[Node]) -> bool:
    return all(node.op in ("symbol", "number", *CODES) for node in walk(nodes))


def formula_of(inputs: Sequence[Node], outputs: Sequence[Node]) -> Formula:
    nodes = walk(outputs)
    numbers = [node for node in nodes if node.rank == CONSTANT]
    steps = [node for node in nodes if node.args]
    places = {node: place for place, node in enumerate([*inputs, *numbers, *steps])}
    operands = [[*(places[arg] for arg in node.args), -1, -1][:3] for node in steps]
    reads_tables = any(node.op in ("lookup", "search") for node in steps)
    return Formula(
        np.array([node.value for node in numbers], float),
        np.array([CODES.index(node.op) for node in steps], np.int64),
        np.array(operands, np.int64).reshape(-1, 3),
        np.array([places[node] for node in outputs], np.int64),
        inputs[0].graph.tables if reads_tables else np.empty(0),
    )

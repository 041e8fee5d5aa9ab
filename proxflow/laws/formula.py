"""Expressions as a result stores them, evaluated by NumPy alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from proxflow.common.arrays import Array

_PLAIN = (
    *("add", "multiply", "divide", "power", "abs", "sign", "sqrt", "exp", "log", "log1p", "expm1", "floor", "isnan"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
OPERATIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _PLAIN} | {
    "quotient": np.divide,
    "min": np.minimum,
    "max": np.maximum,
    "less": lambda a, b: 1.0 * (a < b),
    "less_equal": lambda a, b: 1.0 * (a <= b),
    "equal": lambda a, b: 1.0 * (a == b),
    "where": np.where,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "erfc": np.vectorize(math.erfc, otypes=[float]),
}
"""Those that need no table."""
CODES = ("lookup", "search", *OPERATIONS)
"""All that a formula can hold. Their order is part of the stored format, so a new one goes last."""


@dataclass(frozen=True, eq=False)
class Formula:
    """A list of operations on numbered values: first the inputs, then the `numbers`, then the result of each."""

    numbers: Array
    operations: Array
    """Their places in `CODES`."""
    operands: Array
    """Three for each operation, filled up with −1."""
    outputs: Array
    tables: Array

    def __call__(self, inputs: Sequence[Array | float]) -> Array:
        """A row for each output. The first input is a row."""
        values = [*inputs, *self.numbers]
        with np.errstate(all="ignore"):
            for function, operands in self._steps:
                values.append(function(*[values[index] for index in operands]))
        rows = np.empty((len(self.outputs), np.size(inputs[0])))
        for row, index in zip(rows, self.outputs, strict=True):
            row[:] = values[index]
        return rows

    @cached_property
    def _steps(self) -> list[tuple[Callable[..., Any], list[int]]]:
        known: dict[str, Any] = OPERATIONS | {"lookup": self._look_up, "search": self._search}
        lines = zip(self.operations.tolist(), self.operands.tolist(), strict=True)
        return [(known[CODES[code]], [index for index in operands if index >= 0]) for code, operands in lines]

    def _look_up(self, place: Array) -> Array:
        row = np.clip(np.nan_to_num(place), 0, len(self.tables) - 2).astype(np.int64)
        return self.tables[row] + (place - row) * (self.tables[row + 1] - self.tables[row])

    def _search(self, value: Array, first: float, end: float) -> Array:
        return np.maximum(np.searchsorted(self.tables[int(first) : int(end)], value, "right") - 1.0, 0)

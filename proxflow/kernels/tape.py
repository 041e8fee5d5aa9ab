"""An interpreter that runs each instruction of a tape over a block of lanes.

It is compiled once, so a new model costs no compilation, and decoding an instruction is paid once a block.
An instruction is an opcode, a destination and up to five operands, which name registers or scalars.
"""

import math
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import elementary, noise, special, tables
from proxflow.kernels.jit import LANES, aligned_rows, kernel
from proxflow.kernels.vectors import multiply_add

OPCODES = (
    *("add", "multiply", "scale", "shift", "scale_add", "scale_shift", "multiply_add"),
    *("scale_add_twice", "scale_multiply_add", "copy", "fill"),
    *("divide", "sqrt", "abs", "sign", "min", "max", "less", "less_equal", "equal", "where", "isnan", "floor"),
    *("uniform", "lookup", "search", "piecewise", "log1p", "expm1", "exprel", "lgamma", "polygamma"),
    *("exp", "log", "tanh", "erfc", "sin", "cos", "power"),
    *("tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh", "erf", "atan2"),
)
ADD, MULTIPLY, SCALE, SHIFT, SCALE_ADD, SCALE_SHIFT, MULTIPLY_ADD = range(7)
SCALE_ADD_TWICE, SCALE_MULTIPLY_ADD, COPY, FILL = range(7, 11)
DIVIDE, SQRT, ABS, SIGN, MIN, MAX, LESS, LESS_EQUAL, EQUAL, WHERE, ISNAN, FLOOR = range(11, 23)
UNIFORM, LOOKUP, SEARCH, PIECEWISE, LOG1P, EXPM1, EXPREL, LGAMMA, POLYGAMMA = range(23, 32)
EXP, LOG, TANH, ERFC, SIN, COS, POWER = range(32, 39)
TAN, ASIN, ACOS, ATAN, SINH, COSH, ASINH, ACOSH, ATANH, ERF, ATAN2 = range(39, 50)
COSTS = np.repeat([1, 3, 2, 10, 150], np.diff([0, DIVIDE, ABS, UNIFORM, TAN, len(OPCODES)]))
"""The rough cost of each operation, beside an addition."""
WIDTH = 7
"""The numbers in an instruction."""
Numbers = tuple[Array, Array]
"""The scalars that instructions name, and the tables that they read, end to end."""


@kernel(inline=True)
def _selection(op: int, r: Array, o: int, a: int, b: int, c: int) -> None:
    """NaN passes through every one, so that a comparison cannot turn a failure into a number."""
    if op == DIVIDE:
        for k in range(LANES):
            r[o, k] = r[a, k] / r[b, k]
    elif op == SQRT:
        for k in range(LANES):
            r[o, k] = np.sqrt(r[a, k])
    elif op == ABS:
        for k in range(LANES):
            r[o, k] = abs(r[a, k])
    elif op == SIGN:
        for k in range(LANES):
            x = r[a, k]
            r[o, k] = 1.0 if x > 0 else (-1.0 if x < 0 else x)
    elif op <= MAX:
        for k in range(LANES):
            x = r[a, k]
            y = r[b, k]
            r[o, k] = x if ((x < y) == (op == MIN)) & (y == y) | (x != x) else y
    elif op <= EQUAL:
        below = 0.0 if op == EQUAL else 1.0
        level = 0.0 if op == LESS else 1.0
        for k in range(LANES):
            x = r[a, k]
            y = r[b, k]
            r[o, k] = below if x < y else (level if x == y else (0.0 if x > y else np.nan))
    elif op == WHERE:
        for k in range(LANES):
            x = r[a, k]
            y = r[b, k]
            z = r[c, k]
            r[o, k] = z if x == 0 else (y if x == x else x)
    elif op == ISNAN:
        for k in range(LANES):
            r[o, k] = 0.0 if r[a, k] == r[a, k] else 1.0
    else:
        for k in range(LANES):
            r[o, k] = np.floor(r[a, k])


@kernel(inline=True)
def _by_rows(op: int, r: Array, o: int, a: int, b: int, c: int, data: Array) -> None:
    """Operations with kernels of their own. Operands after the first are the same in all lanes, but for `uniform`."""
    if op == UNIFORM:
        for k in range(LANES):
            r[o, k] = noise.uniform(r[a, k], r[b, k])
    elif op == LOOKUP:
        tables.look_up(data, r[a], r[o])
    elif op == SEARCH:
        tables.search(data[int(r[b, 0]) : int(r[c, 0])], r[a], r[o])
    elif op == PIECEWISE:
        tables.piecewise(data[int(r[b, 0]) :], r[a], r[o])
    elif op == LOG1P:
        special.log1p(r[a], r[o])
    elif op == EXPM1:
        special.expm1(r[a], r[o])
    elif op == EXPREL:
        special.exprel(r[a], int(r[b, 0]), r[o])
    elif op == LGAMMA:
        special.lgamma(r[a], r[o])
    else:
        special.polygamma(r[a], int(r[b, 0]), r[o])


@kernel(inline=True)
def _transcendental(op: int, r: Array, o: int, a: int, b: int) -> None:
    """Vectorised, with the C library for the lanes outside a fast formula's range."""
    if op == EXP:
        for k in range(LANES):
            r[o, k] = elementary.exp(r[a, k])
    elif op == LOG:
        for k in range(LANES):
            r[o, k] = elementary.log(r[a, k])
    elif op == TANH:
        for k in range(LANES):
            r[o, k] = elementary.tanh(r[a, k])
    elif op == ERFC:
        for k in range(LANES):
            r[o, k] = elementary.erfc(r[a, k])
    elif op == POWER:
        for k in range(LANES):
            r[o, k] = elementary.exp(r[b, k] * elementary.log(r[a, k]))
        undefined = 0
        for k in range(LANES):
            undefined += r[o, k] != r[o, k]
        for k in range(LANES if undefined else 0):
            if r[o, k] != r[o, k]:
                r[o, k] = r[a, k] ** r[b, k]
    else:
        far = 0
        for k in range(LANES):
            far += abs(r[a, k]) > elementary.LARGEST_ANGLE
            r[o, k] = elementary.sine(r[a, k], np.int64(op) - SIN)
        for k in range(LANES if far else 0):
            if abs(r[a, k]) > elementary.LARGEST_ANGLE:
                r[o, k] = math.sin(r[a, k]) if op == SIN else math.cos(r[a, k])


@kernel(inline=True)
def _rare(op: int, x: float, y: float) -> float:
    if op == TAN:
        return math.tan(x)
    if op == ASIN:
        return math.asin(x)
    if op == ACOS:
        return math.acos(x)
    if op == ATAN:
        return math.atan(x)
    if op == SINH:
        return math.sinh(x)
    if op == COSH:
        return math.cosh(x)
    if op == ASINH:
        return math.asinh(x)
    if op == ACOSH:
        return math.acosh(x)
    if op == ATANH:
        return math.atanh(x)
    return math.erf(x) if op == ERF else math.atan2(x, y)


@kernel(apart=True)
def run(code: Array, r: Array, numbers: Numbers) -> None:
    """Runs `code` (uint32) on the registers `r`. Only arithmetic may write over an operand."""
    scalars, data = numbers
    for line in range(len(code)):
        op = code[line, 0]
        o = code[line, 1]
        a = code[line, 2]
        b = code[line, 3]
        c = code[line, 4]
        if op == SCALE_ADD:
            multiply_add(r, o, scalars[a], b, c)
        elif op == SCALE_ADD_TWICE:
            multiply_add(r, o, scalars[a], b, (scalars[c], code[line, 5], code[line, 6]))
        elif op == SCALE_MULTIPLY_ADD:
            multiply_add(r, o, scalars[a], (b, c), code[line, 5])
        elif op == MULTIPLY:
            multiply_add(r, o, a, b, None)
        elif op == MULTIPLY_ADD:
            multiply_add(r, o, a, b, c)
        elif op == ADD:
            multiply_add(r, o, None, a, b)
        elif op == SCALE:
            multiply_add(r, o, scalars[a], b, None)
        elif op == SHIFT:
            multiply_add(r, o, None, b, scalars[a])
        elif op == SCALE_SHIFT:
            multiply_add(r, o, scalars[a], b, scalars[c])
        elif op == COPY:
            multiply_add(r, o, None, a, None)
        elif op == FILL:
            multiply_add(r, o, None, scalars[a], None)
        elif op <= FLOOR:
            _selection(op, r, o, a, b, c)
        elif op <= POLYGAMMA:
            _by_rows(op, r, o, a, b, c, data)
        elif op <= POWER:
            _transcendental(op, r, o, a, b)
        else:
            for k in range(LANES):
                r[o, k] = _rare(op, r[a, k], r[b, k])


@kernel(allocates=True, apart=True)
def evaluate(code: Array, size: int, numbers: Numbers, inputs: Array, outputs: Array) -> None:
    """Runs a tape of `size` registers on each column of `inputs`. Its outputs follow its inputs."""
    r = aligned_rows(size, outputs)
    first = len(inputs)
    for start in range(0, outputs.shape[1], LANES):
        count = min(LANES, outputs.shape[1] - start)
        for row in range(first):
            source = inputs[row, start:]
            for k in range(count):
                r[row, k] = source[k]
        run(code, r, numbers)
        for row in range(len(outputs)):
            target = outputs[row, start:]
            for k in range(count):
                target[k] = r[first + row, k]


class Routine(NamedTuple):
    """A tape for other kernels to run at each of some steps."""

    code: Array
    registers: int
    numbers: Numbers
    slots: Array
    """The scalars that change."""
    values: Array
    """Their values, with a column for each step."""


@kernel(allocates=True)
def evaluate_at(routine: Routine, step: int, inputs: Array, outputs: Array) -> None:
    for index in range(len(routine.slots)):
        routine.numbers[0][routine.slots[index]] = routine.values[index, step]
    evaluate(routine.code, routine.registers, routine.numbers, inputs, outputs)


@kernel(allocates=True)
def evaluate_along(routine: Routine, inputs: Array, outputs: Array) -> None:
    for step in range(len(inputs)):
        evaluate_at(routine, step, inputs[step], outputs[step])

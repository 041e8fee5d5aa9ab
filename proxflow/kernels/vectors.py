"""Arithmetic on whole registers as straight-line vector code.

A loop would first check its arrays for overlap, which for one short row costs as much as the arithmetic.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from proxflow.kernels.jit import LANES

_WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)
_INDEX = ir.IntType(64)


@intrinsic
def multiply_add(context: Any, registers: Any, out: Any, a: Any, b: Any, c: Any) -> Any:
    """registers[out] = a·b + c.

    An integer operand names a register, a float is itself, and None is left out. A tuple (a, b) or (a, b, c) is
    the same formula again, and never passes through memory.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        base = builder.bitcast(data, _VECTOR.as_pointer())

        def place(kind: Any, value: Any, part: int) -> Any:
            row = context.cast(builder, value, kind, types.uint64)
            return builder.gep(base, [builder.add(builder.mul(row, _INDEX(LANES // _WIDTH)), _INDEX(part))])

        def operand(kind: Any, value: Any, part: int) -> Any:
            if isinstance(kind, types.BaseTuple):
                return formula(list(kind), cgutils.unpack_tuple(builder, value), part)
            if isinstance(kind, types.Integer):
                return builder.load(place(kind, value, part), align=8)
            first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _WIDTH)([0] * _WIDTH))

        def formula(kinds: list[Any], values: list[Any], part: int) -> Any:
            total = operand(kinds[1], values[1], part)
            if kinds[0] != types.none:
                total = builder.fmul(operand(kinds[0], values[0], part), total)
            if kinds[2:] not in ([], [types.none]):
                total = builder.fadd(total, operand(kinds[2], values[2], part))
            return total

        for part in range(LANES // _WIDTH):
            total = formula(list(signature.args[2:]), list(args[2:]), part)
            builder.store(total, place(signature.args[1], args[1], part), align=8)
        return context.get_dummy_value()

    return types.none(registers, out, a, b, c), emit


@intrinsic
def bits_below(context: Any, values: Any, first: Any, bound: Any) -> Any:
    """A bit for each of 64 consecutive doubles from index `first`, which is set where one is under `bound`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.VectorType(ir.DoubleType(), 64)
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        loaded = builder.load(builder.bitcast(builder.gep(data, [args[1]]), wide.as_pointer()), align=8)
        one = builder.insert_element(wide(ir.Undefined), args[2], _INDEX(0))
        bounds = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), 64)([0] * 64))
        return builder.bitcast(builder.fcmp_ordered("<", loaded, bounds), _INDEX)

    return types.uint64(values, types.int64, types.float64), emit

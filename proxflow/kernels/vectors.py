"""Arithmetic on whole registers as straight-line vector code.

A loop would first check its arrays for overlap, which for one short row costs as much as the arithmetic.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from proxflow.kernels.jit import LANES

_WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)
_INDEX = ir.IntType(64)


@intrinsic
def multiply_add(context: Any, registers: Any, out: Any, a: Any, b: Any, c: Any) -> Any:
    """registers[out] = a·b + c. An integer operand names a register, a float is itself, and None is left out."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        base = builder.bitcast(data, _VECTOR.as_pointer())

        def place(position: int, part: int) -> Any:
            row = context.cast(builder, args[position], signature.args[position], types.uint64)
            return builder.gep(base, [builder.add(builder.mul(row, _INDEX(LANES // _WIDTH)), _INDEX(part))])

        def operand(position: int, part: int) -> Any:
            if isinstance(signature.args[position], types.Integer):
                return builder.load(place(position, part), align=8)
            first = builder.insert_element(_VECTOR(ir.Undefined), args[position], _INDEX(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _WIDTH)([0] * _WIDTH))

        for part in range(LANES // _WIDTH):
            value = operand(3, part)
            if signature.args[2] != types.none:
                value = builder.fmul(operand(2, part), value)
            if signature.args[4] != types.none:
                value = builder.fadd(value, operand(4, part))
            builder.store(value, place(1, part), align=8)
        return context.get_dummy_value()

    return types.none(registers, out, a, b, c), emit

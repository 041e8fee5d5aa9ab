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
"""The float64 numbers in a cache line."""
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)
_INDEX = ir.IntType(64)


def spread(builder: Any, value: Any, width: int = _WIDTH) -> Any:
    """Emits a vector with `value` in every place."""
    first = builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)([0] * width))


def _vectors(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return builder.bitcast(context.make_array(kind)(context, builder, array).data, _VECTOR.as_pointer())


@intrinsic
def multiply_add(context: Any, registers: Any, out: Any, a: Any, b: Any, c: Any) -> Any:
    """registers[out] = a·b + c.

    An integer operand names a register, a float is itself, and None is left out. A tuple (a, b) or (a, b, c) is
    the same formula again, and never passes through memory.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        base = _vectors(context, builder, signature.args[0], args[0])

        def place(kind: Any, value: Any, part: int) -> Any:
            row = context.cast(builder, value, kind, types.uint64)
            return builder.gep(base, [builder.add(builder.mul(row, _INDEX(LANES // _WIDTH)), _INDEX(part))])

        def operand(kind: Any, value: Any, part: int) -> Any:
            if isinstance(kind, types.BaseTuple):
                return formula(list(kind), cgutils.unpack_tuple(builder, value), part)
            if isinstance(kind, types.Integer):
                return builder.load(place(kind, value, part), align=8)
            return spread(builder, value)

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
        return builder.bitcast(builder.fcmp_ordered("<", loaded, spread(builder, args[2], 64)), _INDEX)

    return types.uint64(values, types.int64, types.float64), emit


@intrinsic
def choose(context: Any, out: Any, marks: Any, level: Any, equal: Any, other: Any) -> Any:
    """out = equal if marks = level else other, for whole rows. As a loop, it would become a gather from the two."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, tested, one, two = (_vectors(context, builder, signature.args[i], args[i]) for i in (0, 1, 3, 4))
        for part in map(_INDEX, range(LANES // _WIDTH)):
            a, b, c = (builder.load(builder.gep(row, [part]), align=8) for row in (tested, one, two))
            same = builder.fcmp_ordered("==", a, spread(builder, args[2]))
            builder.store(builder.select(same, b, c), builder.gep(target, [part]), align=8)
        return context.get_dummy_value()

    return types.none(out, marks, types.float64, equal, other), emit


@intrinsic
def all_within(context: Any, row: Any, bound: Any) -> Any:
    """Whether each entry of a row is a number whose size is under `bound`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        base = _vectors(context, builder, signature.args[0], args[0])
        whole = ir.VectorType(_INDEX, _WIDTH)
        # The bits of sizes are in the order of the sizes themselves, with NaN last.
        largest = whole([0] * _WIDTH)
        unsigned = whole([2**63 - 1] * _WIDTH)
        for part in map(_INDEX, range(LANES // _WIDTH)):
            bits = builder.and_(builder.bitcast(builder.load(builder.gep(base, [part]), align=8), whole), unsigned)
            largest = builder.select(builder.icmp_signed(">", bits, largest), bits, largest)
        beyond = builder.icmp_signed(">=", largest, spread(builder, builder.bitcast(args[1], _INDEX)))
        return builder.icmp_unsigned("==", builder.bitcast(beyond, ir.IntType(_WIDTH)), ir.IntType(_WIDTH)(0))

    return types.boolean(row, types.float64), emit

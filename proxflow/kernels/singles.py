"""Short rows of float32 as values, with `+`, `-` and `*`, for sums of exponentials.

A loop over arrays would pass each result through memory, and check the arrays for overlap first. These stay in the
processor's registers, and LLVM cuts them to the width that it has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from proxflow.kernels.vectors import spread

_INDEX = ir.IntType(32)
_ROUND = 1.5 * 2.0**23  # Adding this leaves the nearest integer in a number's low bits.
_EXP2 = np.polynomial.Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5]).convert(kind=np.polynomial.Polynomial).coef[::-1]
"""2^r on [−½, ½] to 2e-7."""
_LEAST_POWER = -56.0
"""A product of two such powers is still a normal float32."""


class Singles(types.Type):
    """Numba's type for a vector of float32."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Singles{width}")


@register_model(Singles)
class _Model(models.PrimitiveModel):
    """It holds that type as one LLVM vector."""

    def __init__(self, manager: Any, kind: Singles) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.width))


def _filled(context: Any, builder: Any, value: Any, kind: Any, target: Singles) -> Any:
    """A number stands for a row of itself."""
    if isinstance(kind, Singles):
        return value
    return spread(builder, context.cast(builder, value, kind, types.float32), target.width)


def _define(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Singles) else b if isinstance(b, Singles) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_filled(context, builder, *pair, signature.return_type) for pair in pairs))

    for kinds in ((Singles, Singles), (Singles, types.Number), (types.Number, Singles)):
        lower_builtin(function, *kinds)(lower)


def greater(a: Any, b: Any) -> Any:
    """Entry by entry. Only for kernels."""


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_define(greater, _greater)


def _place(context: Any, builder: Any, signature: Any, args: Any, kind: Singles) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(kind).as_pointer())


def _is_plain(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


@intrinsic(prefer_literal=True)
def load(context: Any, array: Any, first: Any, width: Any) -> Any:
    """A constant number of entries, counted through the whole array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_place(context, builder, signature, args, signature.return_type), align=4)

    return (Singles(width.literal_value)(array, types.int64, width), emit) if _is_plain(array) else None


@intrinsic
def store(context: Any, array: Any, first: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _place(context, builder, signature, args, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, types.int64, values), emit) if _is_plain(array) else None


@intrinsic(prefer_literal=True)
def filled(context: Any, value: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _filled(context, builder, args[0], types.float32, signature.return_type)

    return Singles(width.literal_value)(types.float32, width), emit


@intrinsic
def total(context: Any, values: Any) -> Any:
    """By halves, and so in the same order on any processor."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        width = values.width
        while width := width // 2:
            halves = (ir.VectorType(_INDEX, width)(list(range(first, first + width))) for first in (0, width))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(values), emit


@intrinsic
def exp2(context: Any, powers: Any) -> Any:
    """2^x for x up to 0. It stops at 2^−56, so that no product turns subnormal."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats = args[0].type
        whole = ir.VectorType(_INDEX, powers.width)
        least, rounder, *terms = (floats([float(np.float32(c))] * powers.width) for c in (_LEAST_POWER, _ROUND, *_EXP2))
        x = _greater(builder, args[0], least)
        rounded = builder.fadd(x, rounder)
        rest = builder.fsub(x, builder.fsub(rounded, rounder))
        value = terms[0]
        for term in terms[1:]:
            value = builder.fadd(builder.fmul(value, rest, flags=["contract"]), term, flags=["contract"])
        exponent = builder.shl(builder.bitcast(rounded, whole), whole([23] * powers.width))
        return builder.bitcast(builder.add(builder.bitcast(value, whole), exponent), floats)

    return powers(powers), emit

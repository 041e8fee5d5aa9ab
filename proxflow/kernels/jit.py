"""How kernels are compiled: without the GIL, once, into a cache on disk."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from proxflow.common.arrays import Array
from proxflow.kernels.cache import KernelCache
from proxflow.kernels.calls import Kernel

LANES = 128
"""Paths in a block. A few dozen rows of this length fit in the first-level cache."""
FUSED = {"contract"}
REORDERED = {"contract", "reassoc", "nsz"}
"""Lets a sum vectorise. Neither set assumes that values are finite."""
KERNELS: list[Kernel] = []


def kernel(
    fastmath: set[str] | bool = False, inline: bool = False, allocates: bool = False, apart: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """A kernel that `allocates` no array counts no references, which would cost more than a short loop.

    One that is long, or that few jobs reach, stands `apart` from its callers. It returns a number, a flag or nothing.
    """

    def compile_lazily(function: Callable[..., Any]) -> Any:
        options = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        own = {"fastmath": fastmath, "forceinline": inline, "_nrt": allocates}
        KERNELS.append(Kernel(function, options | own, apart, KernelCache(function)))
        return KERNELS[-1]

    return compile_lazily


def _reinterpret(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), emit

    typed.__name__ = f"{source}_as_{target}"
    return intrinsic(typed)


bits_of_double = _reinterpret(types.float64, types.int64)
double_of_bits = _reinterpret(types.int64, types.float64)
bits_of_single = _reinterpret(types.float32, types.int32)
single_of_bits = _reinterpret(types.int32, types.float32)


@kernel(allocates=True)
def aligned_rows(rows: int, like: Array) -> Array:
    """Zeroed rows of LANES entries, each starting on a cache line."""
    raw = np.zeros(rows * LANES + 16, like.dtype)
    skip = (-np.int64(raw.ctypes.data) % 64) // raw.itemsize
    return raw[skip : skip + rows * LANES].reshape(rows, LANES)

"""Hands a task of some microseconds to a second thread, which would take far longer to wake. So that thread spins.

A task that it has not taken when the first thread is free is taken back, so nothing waits for a thread to start.
Without it, the paper's double well takes a sixth to a half as long again on two idle cores.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from proxflow.common.arrays import Array
from proxflow.kernels.jit import kernel

IDLE, OFFERED, TAKEN, CLOSED = range(4)
_SPINS = 2**13
"""After which other threads get a turn, in case there are fewer cores than threads."""
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


def new_signal() -> Array:
    """Its first entry is the state, and the second a number that goes with the task. It has a cache line to itself."""
    return np.zeros(24, np.int64)[8:10]


def _state(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, args[0]).data


@intrinsic
def _read(context: Any, signal: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_state(context, builder, signature, args), "acquire", 8, typ=ir.IntType(64))

    return types.int64(signal), emit


@intrinsic
def _change(context: Any, signal: Any, old: Any, new: Any) -> Any:
    """Whether the state was `old`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = builder.cmpxchg(_state(context, builder, signature, args), args[1], args[2], "seq_cst")
        return builder.extract_value(found, 1)

    return types.boolean(signal, types.int64, types.int64), emit


@intrinsic
def _yield(context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), _YIELD)
        return builder.call(function, [])

    return types.int32(), emit


@kernel()
def _wait_while(signal: Array, state: int) -> int:
    spins = 0
    now = _read(signal)
    while now == state:
        spins = spins + 1
        now = _read(signal)
        if spins % _SPINS == 0:
            _yield()
    return now


@kernel(inline=True)
def offer(signal: Array, number: int) -> None:
    signal[1] = number
    _change(signal, IDLE, OFFERED)


@kernel(inline=True)
def take_back(signal: Array) -> bool:
    """True if the task is still to be done. Otherwise the second thread has done it by now."""
    if _change(signal, OFFERED, IDLE):
        return True
    _wait_while(signal, TAKEN)
    return False


@kernel(inline=True)
def take(signal: Array) -> bool:
    """For the second thread. False once the signal is closed."""
    while _wait_while(signal, IDLE) != CLOSED:
        if _change(signal, OFFERED, TAKEN):
            return True
    return False


@kernel(inline=True)
def give_back(signal: Array) -> None:
    _change(signal, TAKEN, IDLE)

"""Special functions for the tape. The families are closed under differentiation, so any derivative can be run."""

import math

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import elementary
from proxflow.kernels.elementary import horner
from proxflow.kernels.jit import FUSED, LANES, kernel

_SERIES = 24
"""The terms of a power series."""
_SHIFT = 12
"""How far an argument is moved up before Stirling's series is read."""
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_STIRLING = tuple(b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(_BERNOULLI))[::-1]
_LONGEST_WALK = 1e5
"""The most unit shifts from a negative argument up to the positive ones."""


@kernel(FUSED, apart=True)
def log1p(x: Array, out: Array) -> None:
    for k in range(LANES):
        whole = 1 + x[k]
        # The second term puts back what rounding took from the sum.
        out[k] = elementary.log(whole) + ((x[k] - (whole - 1)) / whole if 0 < whole < np.inf else 0.0)


@kernel(FUSED, apart=True)
def expm1(x: Array, out: Array) -> None:
    for k in range(LANES):
        out[k] = elementary.expm1(x[k])


@kernel(FUSED, apart=True)
def exprel(x: Array, order: int, out: Array) -> None:
    """∫ sⁿ exp(sx) ds over [0, 1], which is the nth derivative of (exp(x) − 1)/x."""
    for k in range(LANES):
        out[k] = 1.0 if x[k] == 0 else (x[k] if x[k] == np.inf else elementary.expm1(x[k]) / x[k])
    for n in range(1, order + 1):
        for k in range(LANES):
            out[k] = 0.0 if abs(x[k]) < 2 else (elementary.exp(x[k]) - n * out[k]) / x[k]
    for term in range(_SERIES if order else -1, -1, -1):  # Near zero, that recurrence would lose its digits.
        for k in range(LANES):
            out[k] = 1 / (order + term + 1) + out[k] * x[k] * (1 / (term + 1)) if abs(x[k]) < 2 else out[k]


@kernel(FUSED, apart=True)
def lgamma(x: Array, out: Array) -> None:
    """log|Γ(x)| by Stirling's series, after Γ(x + 1) = xΓ(x) has moved a small argument up."""
    others = 0
    for k in range(LANES):
        low = x[k] < _SHIFT
        z = x[k] + _SHIFT if low else x[k]
        product = 1.0
        for step in range(_SHIFT):
            product *= x[k] + step
        series = 0.5 * math.log(2 * math.pi) + horner(_STIRLING, 1 / (z * z)) / z
        out[k] = (z - 0.5) * elementary.log(z) - z + series - elementary.log(product if low else 1.0)
        others += not 0 < x[k] < 1e300
    for k in range(LANES if others else 0):
        if not 0 < x[k] < 1e300:
            out[k] = math.lgamma(x[k])


@kernel(FUSED, apart=True)
def polygamma(x: Array, order: int, out: Array) -> None:
    """The derivative of lgamma of this order plus one, by the same shift and the derivative of the same series."""
    shift = _SHIFT
    factorial = 1.0
    for k in range(LANES):
        shift = max(shift, _SHIFT + 1 - int(x[k])) if -_LONGEST_WALK < x[k] < 0 else shift
        out[k] = 0.0 if x[k] > -_LONGEST_WALK else np.nan
    for step in range(shift):
        for k in range(LANES):
            out[k] += _inverse_power(x[k] + step, order + 1) if x[k] + step < _SHIFT else 0.0
    for n in range(2, order + 1):
        factorial *= n
    for k in range(LANES):
        at = x[k] + np.ceil(_SHIFT - x[k]) if x[k] < _SHIFT else x[k]
        series = 0.0
        weight = 1.0
        for term in range(len(_BERNOULLI)):
            weight *= (
                (2 * term + order + 1)
                * (2 * term + order if term else 1)
                / ((2 * term + 2) * (2 * term + 1))
                / (at * at)
            )
            series += _BERNOULLI[term] * weight
        rest = (series + 0.5 / at + (1 / order if order else -elementary.log(at))) * _inverse_power(at, order)
        out[k] = (out[k] + rest) * (factorial if order % 2 else -factorial)


@kernel(FUSED, inline=True)
def _inverse_power(x: float, power: int) -> float:
    """x to the power −power, which is under 8, with no loop to keep the lanes from vectorising."""
    return 1 / ((x if power & 1 else 1.0) * (x * x if power & 2 else 1.0) * (x * x * (x * x) if power & 4 else 1.0))

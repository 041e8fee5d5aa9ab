"""Elementary functions without calls or branches, so that loops over them vectorise.

Each reduces its argument, with log 2 or π/2 split into parts as in Cody and Waite (1980), and then sums a Taylor
series. They are good to a few units in the last place. `erfc` is a Chebyshev fit.
"""

import math

import numpy as np

from proxflow.kernels.jit import (
    FUSED,
    bits_of_double,
    double_of_bits,
    kernel,
)

LOG2_E = 1 / math.log(2)
LARGEST_ANGLE = 1e6
"""Past this, `sine` loses digits."""
_ROUND = 1.5 * 2.0**52  # Adding this leaves the nearest integer in a number's low bits.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_EXP = tuple(1 / math.factorial(n) for n in range(13, 0, -1))
_LOG = tuple(2 / n for n in range(21, 0, -2))
_SIN = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(15, 0, -2))
_COS = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(16, -1, -2))
_LARGEST_ERFC = 26.5
"""Past this, erfc is no longer a normal number."""
f32 = np.float32


def _erfc_exponent(y: float) -> float:
    """p with erfc(x) = t exp(p − x²), where t = 2/(2 + x) = (y + 1)/2. It is smooth in y."""
    t = (y + 1) / 2
    x = 2 / t - 2
    return math.log(math.erfc(x) / t) + x * x


_ERFC = tuple(
    float(c)
    for c in np.polynomial.Chebyshev.interpolate(np.vectorize(_erfc_exponent), 23, [4 / (2 + _LARGEST_ERFC) - 1, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)
# One loop over all would not be unrolled, nor vectorise.
_ERFC_EVEN = _ERFC[1::2]
_ERFC_ODD = _ERFC[::2]


@kernel(FUSED, inline=True)
def horner(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for index in range(1, len(coefficients)):
        total = total * x + coefficients[index]
    return total


@kernel(FUSED, inline=True)
def _reduce(x: float) -> tuple[int, float]:
    """n and m with exp(x) = 2^n (1 + m)."""
    rounded = x * LOG2_E + _ROUND
    n = rounded - _ROUND
    r = x - n * _LN2[0] - n * _LN2[1]
    return bits_of_double(rounded) - bits_of_double(_ROUND), r * horner(_EXP, r)


@kernel(FUSED, inline=True)
def exp(x: float) -> float:
    x = 710.0 if x > 710 else x
    x = -746.0 if x < -746 else x
    n, m = _reduce(x)
    half = n >> 1  # Two factors reach both the subnormal numbers and infinity.
    return (1 + m) * double_of_bits((half + 1023) << 52) * double_of_bits((n - half + 1023) << 52)


@kernel(FUSED, inline=True)
def expm1(x: float) -> float:
    n, m = _reduce(x if abs(x) < 1 else 0.0)
    scale = double_of_bits((n + 1023) << 52)
    return scale * m + (scale - 1) if abs(x) < 1 else exp(x) - 1


@kernel(FUSED, inline=True)
def tanh(x: float) -> float:
    size = abs(x)
    n, m = _reduce(40.0 if size > 20 else 2 * size)
    scale = double_of_bits((n + 1023) << 52)
    grown = scale * m + (scale - 1)
    return math.copysign(grown / (grown + 2), x)


@kernel(FUSED, inline=True)
def log(x: float) -> float:
    tiny = x < 1e-300
    bits = bits_of_double(x * 2.0**100 if tiny else x)
    n = (bits - 0x3FE6A09E667F3BCD) >> 52  # Leaves a mantissa between √½ and √2.
    mantissa = double_of_bits(bits - (n << 52))
    s = (mantissa - 1) / (mantissa + 1)
    exponent = float(np.int32(n)) - (100.0 if tiny else 0.0)
    value = exponent * _LN2[0] + (s * horner(_LOG, s * s) + exponent * _LN2[1])
    value = x if x == np.inf else value
    return value if x > 0 else (-np.inf if x == 0 else np.nan)


@kernel(FUSED, inline=True)
def erfc(x: float) -> float:
    """The complementary error function, good to 1e-12 of its value."""
    t = 2 / (2 + (_LARGEST_ERFC if abs(x) > _LARGEST_ERFC else abs(x)))
    y = 2 * t - 1
    tail = t * exp(horner(_ERFC_EVEN, y * y) + y * horner(_ERFC_ODD, y * y) - x * x)
    return 2 - tail if x < 0 else tail


@kernel(FUSED, inline=True)
def sine(x: float, quarter_turns: int) -> float:
    """sin(x + quarter_turns·π/2)."""
    rounded = x * (2 / math.pi) + _ROUND
    n = rounded - _ROUND
    r = x - n * _HALF_PI[0] - n * _HALF_PI[1] - n * _HALF_PI[2]
    quadrant = bits_of_double(rounded) + quarter_turns
    even = horner(_COS, r * r)
    odd = r * horner(_SIN, r * r)
    value = even if quadrant & 1 else odd
    return -value if quadrant & 2 else value

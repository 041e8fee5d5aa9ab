"""A counter-based generator: random numbers as a pure function of key, step, channel and path.

With no state to carry, any block of paths can be run on any thread, or run again, with the same result.
Bits come from SplitMix64 (Steele, Lea and Flood, 2014). Box and Muller's (1958) method in float32 makes two normals
of each word, √(−2 log u)·(cos 2πv, sin 2πv). None passes 6.8.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from proxflow.common.arrays import Array
from proxflow.kernels.elementary import f32, horner
from proxflow.kernels.jit import FUSED, LANES, bits_of_double, bits_of_single, double_of_bits, kernel, single_of_bits
from proxflow.kernels.vectors import bits_below

u64 = np.uint64
_PAIRS = LANES // 2
GOLDEN = u64(0x9E3779B97F4A7C15)
_LARGEST_EXPONENTIAL = 23.0
"""No word gives more than −log 2⁻³³, which is 22.9."""
_LOG = tuple(f32(-4 / n) for n in (7, 5, 3, 1))
_SIN = tuple(f32((-1) ** (n // 2) / math.factorial(n)) for n in (9, 7, 5, 3, 1))
_COS = tuple(f32((-1) ** (n // 2) / math.factorial(n)) for n in (10, 8, 6, 4, 2, 0))


@kernel(inline=True)
def mix(z: np.uint64) -> np.uint64:
    """SplitMix64's hash of one word."""
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@kernel(FUSED, inline=True)
def _squared_radius(word: np.uint32) -> np.float32:
    """−2 log u for the uniform number u that `word` stands for."""
    bits = bits_of_single((f32(word) + f32(0.5)) * f32(2.0**-32))
    n = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # Leaves a mantissa between √½ and √2.
    mantissa = single_of_bits(np.int32(bits - (n << 23)))
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    return abs(s * horner(_LOG, s * s) - f32(2 * math.log(2)) * f32(n))


@kernel(inline=True)
def _stream(key: np.uint64, step: int, channel: int, block: int) -> np.uint64:
    return mix(mix(key + u64(step) * GOLDEN) + u64(channel) * GOLDEN) + u64(block * _PAIRS) * GOLDEN


@kernel(inline=True)
def _fill_words(key: np.uint64, step: int, channel: int, block: int, words: Array) -> None:
    stream = _stream(key, step, channel, block)
    for pair in range(_PAIRS):
        word = mix(stream + u64(pair) * GOLDEN)
        words[pair] = np.uint32(word >> u64(32))
        words[_PAIRS + pair] = np.uint32(word)


@kernel(FUSED, inline=True)
def draw(key: np.uint64, step: int, channel: int, block: int, words: Array, normals: Array) -> None:
    """Fills `normals` for one block. `words` (uint32) is scratch space."""
    _fill_words(key, step, channel, block, words)
    for pair in range(_PAIRS):
        radius = np.sqrt(_squared_radius(words[pair]))
        turn = np.int32(words[_PAIRS + pair])
        # The angle covers half of the circle, and the lowest bit picks the half.
        angle = f32(turn) * f32(math.pi / 2**32)
        radius = -radius if turn & 1 else radius
        normals[pair] = radius * horner(_COS, angle * angle)
        normals[_PAIRS + pair] = radius * angle * horner(_SIN, angle * angle)


@kernel(FUSED)
def draw_exponentials(key: np.uint64, step: int, channel: int, block: int, words: Array, numbers: Array) -> None:
    """The same for numbers with the standard exponential law."""
    _fill_words(key, step, channel, block, words)
    for k in range(LANES):
        numbers[k] = f32(0.5) * _squared_radius(words[k])


@kernel(FUSED)
def may_exceed(key: np.uint64, step: int, channel: int, block: int, bounds: Array) -> bool:
    """False only if none of those numbers exceeds its lane's bound. Most bounds are out of reach, and need no draw."""
    stream = _stream(key, step, channel, block)
    for half in range(2):
        near = bits_below(bounds, half * _PAIRS, _LARGEST_EXPONENTIAL)
        while near:
            lane = trailing_zeros(near)
            near &= near - u64(1)
            word = mix(stream + lane * GOLDEN) >> u64(32 - 32 * half) & u64(0xFFFFFFFF)
            bound = bounds[u64(half * _PAIRS) + lane]
            # Each leading zero of the word adds log 2 at most, which rules out most lanes with no logarithm.
            if 0.7 * (leading_zeros(word) - 31) > bound and 0.50001 * _squared_radius(np.uint32(word)) + 1e-6 > bound:
                return True
    return False


@kernel(inline=True)
def uniform(seed: float, counter: float) -> float:
    """A uniform number in (0, 1), from the bits of any number and a whole number under 2^52."""
    word = mix(u64(bits_of_double(seed)) + u64(bits_of_double(counter + 2.0**52)) * GOLDEN)
    return double_of_bits(np.int64(word >> u64(12) | u64(0x3FF << 52))) - (1 - 2.0**-53)


@kernel(apart=True)
def reseed(state: Array, key: np.uint64, rows: Array) -> None:
    """Gives each path a seed and an exponential clock of its own, in these two rows. One that is −1 is left out.

    A clock has no memory, so a new one is as good as the old.
    """
    seed = float(mix(key) >> np.uint64(11))
    count = state.shape[1]
    for n in range(count if rows[0] >= 0 else 0):
        state[rows[0], n] = uniform(seed, n)
    for n in range(count if rows[1] >= 0 else 0):
        state[rows[1], n] = -np.log(uniform(seed, count + n))

"""Random numbers, all at double precision.

Philox4x64-10 (Salmon et al. 2011) is counter-based and gives the consistent streams. xoshiro256++ (Blackman and Vigna
2021), started from Philox, serves where no stream need be replayed. Both pass BigCrush. Logarithms are our own, made of
IEEE additions, multiplications and one division, so they vectorise and are the same on every machine.
"""

from typing import Any

import numpy as np
from numba import float64, int64, uint64

from rdmepar.fine.intrinsics import bits_of_float, float_from_bits, multiply_wide
from rdmepar.jit import kernel, step

Words = tuple[int, int, int, int]
_MULTIPLIERS = np.uint64(0xD2E7470EE14C6C93), np.uint64(0xCA5A826395121157)
_KEY_STEPS: Any = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBB67AE8584CAA73B)
_BITS_OF_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_LOG_2 = 0.6931471805599453


@step
def philox(key0: int, key1: int, a: int, b: int, c: int, d: int) -> Words:
    """256 random bits for the counter (a, b, c, d)."""
    w, x, y, z = uint64(a), uint64(b), uint64(c), uint64(d)
    for _ in range(10):
        high0, low0 = multiply_wide(_MULTIPLIERS[0], w)
        high1, low1 = multiply_wide(_MULTIPLIERS[1], y)
        w, x, y, z = high1 ^ x ^ key0, low1, high0 ^ z ^ key1, low0
        key0, key1 = key0 + _KEY_STEPS[0], key1 + _KEY_STEPS[1]
    return w, x, y, z


@step
def _rotate(word: int, places: int) -> int:
    return (word << uint64(places)) | (word >> uint64(64 - places))


@step
def next_word(states: np.ndarray, lane: int) -> int:
    """The next output of one of the xoshiro generators in `states`, whose shape is (4, lanes)."""
    a, b, c, d = states[0, lane], states[1, lane], states[2, lane], states[3, lane]
    word = _rotate(a + d, 23) + a
    c ^= a
    d ^= b
    states[0, lane], states[1, lane], states[2, lane], states[3, lane] = (
        a ^ d,
        b ^ c,
        c ^ (b << uint64(17)),
        _rotate(d, 45),
    )
    return word


@kernel
def seed_lanes(states: np.ndarray, key0: int, key1: int, epoch: int) -> None:
    for lane in range(states.shape[1]):
        states[0, lane], states[1, lane], states[2, lane], states[3, lane] = philox(key0, key1, lane, epoch, 0, 0)


@step
def uniform(word: int) -> float:
    """Strictly between 0 and 1."""
    return (float64(int64(word >> uint64(12))) + 0.5) * 2.0**-52


@step
def exponential(word: int) -> float:
    """-log(uniform), by the series of 2 atanh((m - 1) / (m + 1)) on a mantissa m near 1."""
    bits = bits_of_float(uniform(word))
    exponent = int64(bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = float_from_bits(bits - uint64(exponent << 52))
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = (2 + s2 * (2 / 3)) + s4 * (2 / 5 + s2 * (2 / 7))
    middle = (2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13 + s2 * (2 / 15))
    return float64(-exponent) * _LOG_2 - s * (low + s8 * (middle + s8 * (2 / 17 + s2 * (2 / 19))))

"""Random numbers, all at double precision.

Philox2x64-10 (Salmon et al. 2011) is counter-based and gives the consistent streams. xoshiro256++ (Blackman and Vigna
2021), started from Philox, serves where no stream need be replayed. Both pass BigCrush. Logarithms are our own, made of
IEEE additions, multiplications and one division, so they vectorise and are the same on every machine.
"""

from typing import Any

import numpy as np
from numba import float64, int64, uint64

from rdmepar.kernels.intrinsics import bits_of_float, float_from_bits, multiply_wide
from rdmepar.kernels.jit import inlined, kernel

State = tuple[int, int, int, int]
_MULTIPLIER = np.uint64(0xD2B74407B1CE6E93)
_KEY_STEP: Any = np.uint64(0x9E3779B97F4A7C15)
_BITS_OF_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_LOG_2 = 0.6931471805599453


@inlined
def philox(key: int, a: int, b: int) -> tuple[int, int]:
    """128 random bits for the counter (a, b)."""
    x = uint64(a)
    y = uint64(b)
    for _ in range(10):
        high, low = multiply_wide(_MULTIPLIER, x)
        x = high ^ (y ^ key)
        y = low
        key = key + _KEY_STEP
    return x, y


@inlined
def rotate(bits: int, places: int) -> int:
    return (bits << uint64(places & 63)) | (bits >> uint64(-places & 63))


@inlined
def xoshiro(state: State) -> tuple[int, State]:
    """A bits, and the next state."""
    a, b, c, d = state
    bits = rotate(a + d, 23) + a
    c ^= a
    d ^= b
    return bits, (a ^ d, b ^ c, c ^ (b << uint64(17)), rotate(d, 45))


@inlined
def state_of(states: np.ndarray, lane: int) -> State:
    """Of one of the generators in `states`, whose shape is (4, lanes)."""
    return states[0, lane], states[1, lane], states[2, lane], states[3, lane]


@inlined
def store_state(states: np.ndarray, lane: int, state: State) -> None:
    states[0, lane], states[1, lane], states[2, lane], states[3, lane] = state


@inlined
def next_bits(states: np.ndarray, lane: int) -> int:
    bits, state = xoshiro(state_of(states, lane))
    store_state(states, lane, state)
    return bits


@kernel
def seed_lanes(states: np.ndarray, key0: int, key1: int, epoch: int) -> None:
    for lane in range(states.shape[1]):
        states[0, lane], states[1, lane] = philox(key0, lane, epoch)
        states[2, lane], states[3, lane] = philox(key1, lane, epoch)


@inlined
def uniform(bits: int) -> float:
    """Strictly between 0 and 1."""
    return (float64(int64(bits >> uint64(12))) + 0.5) * 2.0**-52


@inlined
def minus_log(x: float) -> float:
    """By the series of 2 atanh((m - 1) / (m + 1)) on a mantissa m near 1."""
    bits = bits_of_float(x)
    exponent = int64(bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = float_from_bits(bits - uint64(exponent << 52))
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = (2 + s2 * (2 / 3)) + s4 * (2 / 5 + s2 * (2 / 7))
    middle = (2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13 + s2 * (2 / 15))
    return float64(-exponent) * _LOG_2 - s * (low + s8 * (middle + s8 * (2 / 17 + s2 * (2 / 19))))


@inlined
def exponential(bits: int) -> float:
    return minus_log(uniform(bits))

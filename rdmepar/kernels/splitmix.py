"""Random numbers by counter (SplitMix64; Steele et al. 2014), so that no thread's work depends on another's."""

import math

import numpy as np
from numba import float32, float64, int32, uint32, uint64

from rdmepar.kernels.intrinsics import bits_of_single, float_from_bits, ones_in, single_from_bits
from rdmepar.kernels.jit import inlined, subroutine

_ONE = np.uint64(0x3FF0000000000000)
_ROOT_HALF = np.int32(0x3F3504F3)
_NEARLY_NORMAL = 25  # the mean from which a Poisson variate is taken from its first three moments


@inlined
def splitmix64(key: int, counter: int) -> int:
    z = uint64(key) + uint64(counter) * uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@inlined
def fraction(bits: int) -> float:
    """Strictly between 0 and 1, from the top bits. It needs no conversion of an integer, and so vectorises."""
    return float_from_bits(_ONE | (bits >> uint64(12))) - (1 - 2.0**-53)


@inlined
def single_fraction(bits: int) -> float:
    """From 0 to 1, and finest near 0."""
    return (float32(int32(uint32(bits) >> uint32(1))) + float32(0.5)) * float32(2.0**-31)


@inlined
def single_exponential(bits: int) -> float:
    """As `minus_log`, in single precision."""
    u = single_fraction(bits)
    raw = int32(bits_of_single(max(float32(1) - u, float32(2.0**-26))) - _ROOT_HALF)
    mantissa = single_from_bits(int32(int32(raw & int32(0x7FFFFF)) + _ROOT_HALF))
    s = (mantissa - float32(1)) / (mantissa + float32(1))
    q = s * s
    series = s * (float32(2) + q * (float32(2 / 3) + q * float32(0.4)))
    return u if u < float32(1e-4) else float32(int32(raw >> int32(23))) * float32(-math.log(2)) - series


@inlined
def _bell(bits: int) -> float:
    """Forty coins and a uniform variate, with variance 1."""
    return (float64(ones_in(bits & uint64(2**40 - 1))) + fraction(bits) - 20.5) / math.sqrt(10 + 1 / 12)


@subroutine
def poisson(mean: float, bits: int) -> float:
    """For the same bits it grows with the mean, so that a part of a leap fires a part of its reactions."""
    if mean > _NEARLY_NORMAL:
        z = _bell(bits)
        return max(np.floor(mean + math.sqrt(mean - 5 / 36) * z + (z * z + 2) / 6), 0.0)
    count = 0.0
    chance = math.exp(-mean)
    rest = fraction(bits) - chance
    while rest > 0 and chance > 1e-18:
        count += 1
        chance *= mean / count
        rest -= chance
    return count

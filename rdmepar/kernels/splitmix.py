"""Random numbers by counter (SplitMix64; Steele et al. 2014), so that no thread's work depends on another's."""

import math

import numpy as np
from numba import float32, float64, int32, uint32, uint64

from rdmepar.kernels.intrinsics import bits_of_single, float_from_bits, ones_in, single_from_bits
from rdmepar.kernels.jit import inlined

# These belong to SplitMix64: its increment, which is 2^64 over the golden ratio, and the two factors of its mixer.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)

# These follow from the floating-point formats of IEEE 754.
_BITS_OF_ONE = np.uint64(0x3FF0000000000000)  # 1.0 in double precision
_SIGN_AND_EXPONENT_BITS = 12  # in double precision
_BITS_OF_ROOT_HALF = np.int32(0x3F3504F3)  # sqrt(1/2) in single precision
_MANTISSA_BITS = 23  # in single precision
_MANTISSA_MASK = 2**_MANTISSA_BITS - 1

# 1 - u may round to zero in single precision. It is raised to this, a quarter of the gap below 1.
_LEAST_COMPLEMENT = 2.0**-26
# Below this round number, u itself is closer to -log(1 - u) than single precision can compute that.
_SMALL_FRACTION = 1e-4
# So many of 64 random bits are tossed as coins. It is a round number that leaves 24 for a uniform variate.
_COINS = 40
# From this mean on, a Poisson variate is taken from its first three moments. It is a round number.
_NEARLY_NORMAL = 25
# A chance this small is lost in the rounding of double precision, so the search for a Poisson variate ends there.
_NEGLIGIBLE_CHANCE = 1e-18


@inlined
def splitmix64(key: int, counter: int) -> int:
    """Return the 64 random bits at position `counter` of the stream `key`."""
    bits = uint64(key) + uint64(counter) * _INCREMENT
    bits = (bits ^ (bits >> uint64(30))) * _FIRST_FACTOR
    bits = (bits ^ (bits >> uint64(27))) * _SECOND_FACTOR
    return bits ^ (bits >> uint64(31))


@inlined
def fraction(bits: int) -> float:
    """Return a uniform variate strictly between 0 and 1, from the top 52 of 64 bits.

    The bits become the mantissa of a number from 1 to 2. That needs no conversion of an integer, and so vectorises.
    """
    mantissa = bits >> uint64(_SIGN_AND_EXPONENT_BITS)
    from_one_to_two = float_from_bits(_BITS_OF_ONE | mantissa)
    return from_one_to_two - (1 - 2.0**-53)


@inlined
def single_fraction(bits: int) -> float:
    """Return a uniform variate from 0 to 1 in single precision, from the top 31 of 32 bits. It is finest near 0."""
    top_bits = int32(uint32(bits) >> uint32(1))
    return (float32(top_bits) + float32(0.5)) * float32(2.0**-31)


@inlined
def single_exponential(bits: int) -> float:
    """Return an exponential variate of mean 1 in single precision, from 32 bits.

    It is -log(1 - u). As in `random.minus_log`, 1 - u is split into a power of two and a mantissa m near 1, and log(m)
    is the series of 2 atanh((m - 1) / (m + 1)).
    """
    uniform = single_fraction(bits)
    complement = max(float32(1) - uniform, float32(_LEAST_COMPLEMENT))
    shifted = int32(bits_of_single(complement) - _BITS_OF_ROOT_HALF)
    exponent = int32(shifted >> int32(_MANTISSA_BITS))
    mantissa_bits = int32(shifted & int32(_MANTISSA_MASK))
    mantissa = single_from_bits(int32(mantissa_bits + _BITS_OF_ROOT_HALF))
    ratio = (mantissa - float32(1)) / (mantissa + float32(1))
    square = ratio * ratio
    log_of_mantissa = ratio * (float32(2) + square * (float32(2 / 3) + square * float32(2 / 5)))
    if uniform < float32(_SMALL_FRACTION):
        return uniform
    return float32(exponent) * float32(-math.log(2)) - log_of_mantissa


@inlined
def _nearly_normal(bits: int) -> float:
    """Return a sum of coin tosses and a uniform variate, scaled to mean 0 and variance 1."""
    heads = float64(ones_in(bits & uint64(2**_COINS - 1)))
    mean = _COINS / 2 + 1 / 2
    variance = _COINS / 4 + 1 / 12
    return (heads + fraction(bits) - mean) / math.sqrt(variance)


@inlined
def _poisson_by_moments(mean: float, bits: int) -> float:
    """Return a whole number with the mean, variance and skew of a Poisson variate (the Cornish-Fisher expansion)."""
    normal = _nearly_normal(bits)
    # The term for the skew adds 1/18 to the variance, and rounding adds 1/12.
    deviation = math.sqrt(mean - 5 / 36)
    # This is (normal^2 - 1) / 6 for the skew, and 1/2 so that the floor rounds to the nearest.
    correction = (normal * normal + 2) / 6
    return max(np.floor(mean + deviation * normal + correction), 0.0)


@inlined
def _poisson_by_inversion(mean: float, bits: int) -> float:
    """Return the first count at which the summed chances reach a uniform variate."""
    count = 0.0
    chance = math.exp(-mean)
    rest = fraction(bits) - chance
    while rest > 0 and chance > _NEGLIGIBLE_CHANCE:
        count += 1
        chance *= mean / count
        rest -= chance
    return count


@inlined
def poisson(mean: float, bits: int) -> float:
    """Return a Poisson variate, from 64 bits.

    For the same bits it grows with the mean, so that a part of a tau-leap fires a part of its reactions.
    """
    if mean > _NEARLY_NORMAL:
        return _poisson_by_moments(mean, bits)
    return _poisson_by_inversion(mean, bits)

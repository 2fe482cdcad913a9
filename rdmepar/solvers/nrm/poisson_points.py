"""Each channel has its own Poisson points in the plane of time and height. They are generated as they are needed.

Heights are counted in the channel's unit of rate, which for a jump is the rate of one molecule. The plane is cut into
bands at the heights 1, 2, 4, 8 and on, and each band into tiles of time. A tile's points follow from the seed, the
channel and the tile alone, and come in order of time. So the next point of a band can be found from any moment.

A point has a time, a label and a mark. The mark is 64 random bits. The label has three fields:

    bits 32 to 63   the channel
    bits 16 to 31   the band
    bits  0 to 15   the number of the point within its tile
"""

from typing import Any

import numpy as np
from numba import int64, uint64

from rdmepar.kernels.heap import Point, precedes
from rdmepar.kernels.intrinsics import bits_of_float, float_from_bits
from rdmepar.kernels.jit import inlined
from rdmepar.kernels.random import philox, rotate, uniform
from rdmepar.kernels.ziggurat import quick_exponential

# A channel has this many bands, one for each bit of its mask of armed bands.
BANDS = 64
# Band b reaches up to the height 2^b.
TOPS = 2.0 ** np.arange(BANDS)
# Each band starts at the top of the one below.
BOTTOMS = np.append(0, TOPS[:-1])
# A band's points come at its thickness times the channel's unit of rate.
_THICKNESSES = TOPS - BOTTOMS
# These save a division. They are exact, since each thickness is a power of two.
_INVERSE_THICKNESSES = 1 / _THICKNESSES
# A tile holds on average at most this many points, and at least half as many. Low bands get fewer, since they are often
# entered afresh, which means walking through a tile. The 2 and the 8 are rules of thumb, but every path rests on them.
_POINTS_PER_TILE = np.minimum(2 * _THICKNESSES, 8)

# These give the fields of a label, as drawn above.
_CHANNEL_SHIFT = 32
_BAND_SHIFT = 16
_NUMBER_MASK = 2**_BAND_SHIFT - 1

# An IEEE 754 double has this many bits of mantissa, below its exponent.
_MANTISSA_BITS = 52
# Its exponent is stored with this bias added.
_BIAS = 1023
# This mask keeps the 11 bits of that exponent.
_EXPONENT_MASK = np.uint64((2**11 - 1) << _MANTISSA_BITS)
# The bits of a power of two and the bits of its inverse add up to this.
_TWICE_THE_BIAS = np.uint64((2 * _BIAS) << _MANTISSA_BITS)


@inlined
def label_of(channel: int, band: int) -> int:
    """Return the label of the first point in a tile. Those of the later points count up from it."""
    return (uint64(channel) << uint64(_CHANNEL_SHIFT)) | (uint64(band) << uint64(_BAND_SHIFT))


@inlined
def channel_of(label: int) -> int:
    return label >> uint64(_CHANNEL_SHIFT)


@inlined
def band_of(label: int) -> int:
    return (label >> uint64(_BAND_SHIFT)) & uint64(BANDS - 1)


@inlined
def _first_in_tile(label: int) -> int:
    """Return the label of the first point in the same tile."""
    return label & ~uint64(_NUMBER_MASK)


@inlined
def bands_under(level: float) -> int:
    """Return how many bands reach below a positive level. That is 1 + ceil(log2(max(level, 1)))."""
    # The double just below x has the exponent ceil(log2(x)) - 1.
    just_below = bits_of_float(max(level, 1.0)) - uint64(1)
    biased_exponent = just_below >> uint64(_MANTISSA_BITS)
    return biased_exponent - uint64(_BIAS - 2)


@inlined
def height_of(label: int, mark: int) -> float:
    """Return the height of a point, which is uniform within its band."""
    band = band_of(label)
    return BOTTOMS[band] + uniform(mark) * _THICKNESSES[band]


@inlined
def spare_bits(label: int, mark: int) -> int:
    """Return random bits for a jump's destination.

    Whether the point fires hangs only on the top bits of its mark, which say which molecule of the band it is. Those
    are rotated out of the way.
    """
    return rotate(mark, int64(band_of(label)))


@inlined
def _power_of_two_below(value: float) -> tuple[float, float]:
    """Return the largest power of two that is no more than the value, and its inverse."""
    bits = bits_of_float(value) & _EXPONENT_MASK
    return float_from_bits(bits), float_from_bits(_TWICE_THE_BIAS - bits)


@inlined
def next_point(key: Any, wait: float, now: float, now_label: int, label: int) -> Point:
    """Return the first point of a band that comes after now. `wait` is the inverse of the channel's unit, in seconds.

    `label` is that of the first point in a tile of the band. If now is itself a point of the band, it may instead be
    the label after `now_label`, which saves walking through the tile again.
    """
    band = band_of(label)
    mean_wait = wait * _INVERSE_THICKNESSES[band]
    # A tile's length is a power of two, so that its ends are exact.
    tile_length, tiles_per_second = _power_of_two_below(mean_wait * _POINTS_PER_TILE[band])
    tile_start = np.floor(now * tiles_per_second) * tile_length
    first_label = _first_in_tile(label)
    time = tile_start if label == first_label else now
    while True:
        gap_bits, mark = philox(key, label, bits_of_float(tile_start))
        time += quick_exponential(gap_bits, key) * mean_wait
        if time >= tile_start + tile_length:
            tile_start += tile_length
            time = tile_start
            label = first_label
        elif precedes(now, now_label, time, label):
            return time, label, mark
        else:
            label += uint64(1)
